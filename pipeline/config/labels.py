"""How labels and settings are compared and shown, and which axes a scenario has."""

import json
from typing import Any

# An axis under one of these changes the truth or the measurements, and not just the filters.
SCENARIO_SECTIONS = ("systems", "truth", "fault", "simulation", "pmu")


def shapes_scenario(axis: str) -> bool:
    return axis.partition(".")[0] in SCENARIO_SECTIONS


def canonical(value: Any) -> str:
    """Text that is equal for equal axis values, such as 1 and 1.0."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value)
