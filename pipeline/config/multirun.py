"""Hydra's sweep syntax, `key=a,b` and `key=range(3)`, as the axes of one store."""

import itertools
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import QuotedString
from hydra.errors import HydraException

from pipeline.config.limits import MAX_JOBS
from textfiles.errors import InputError

# The store has these dimensions in any case.
DIMENSIONS = ("sweep.systems", "sweep.filters", "sweep.seeds", "sweep.faults.branches")


def swept_values(key: str, value: str, is_text: bool) -> list[Any] | None:
    """Return the values that an argument sweeps over; None if it gives just one."""
    if is_text:
        is_list = "," in value and not value.startswith(("'", '"')) and "${" not in value
        return value.split(",") if is_list else None
    try:
        override = OverridesParser.create().parse_override(f"{key}={value}")
    except HydraException:
        return None  # composing says what is wrong with it
    if not override.is_sweep_override():
        return None
    if not (override.is_choice_sweep() or override.is_range_sweep()):
        raise InputError(f"{key}={value}: list the values, or give a range()")
    values = [*itertools.islice(override.sweep_iterator(), MAX_JOBS // 100 + 1)]
    if not 0 < len(values) <= MAX_JOBS // 100:
        raise InputError(
            f"{key}={value}: a sweep takes from 1 to {MAX_JOBS // 100:,} values of a key"
        )
    return [_plain(value) for value in values]


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.12g}")  # a range's steps leave rounding in the last digits
    return value.text if isinstance(value, QuotedString) else value
