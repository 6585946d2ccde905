"""An estimator for real data, from a command's settings or from a few arguments."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from models.case import Case
from models.channels import Channel, Channels
from pipeline.config.estimate import EstimateSettings, read_estimate
from pipeline.estimators.base import Estimator
from pipeline.estimators.grid import Grid
from pipeline.estimators.inputs import FilterInputs
from pipeline.estimators.methods import Method, find_method
from textfiles.errors import InputError


def build_estimator(
    case: Case,
    channels: Iterable[str],
    name: str = "recommended",
    *settings: str,
    frame_rate: float = 60.0,
    start_time: float = 0.0,
    config_dir: str | Path | None = None,
) -> Estimator:
    """The estimator that `pipeline.estimate filter=NAME` runs.

    Args:
        channels: in the order of a frame's phasors, such as `3_v`, `3_i` and `4-5_i`.
        settings: as on the command line, such as `event.branch=5-6` or `pmu.noise_std=auto`.
        start_time: of the first frame, in seconds from the clearing.
        config_dir: the folder with your own filters, as for `--config-dir`.
    """
    folder = Path(config_dir) if config_dir else None
    chosen = read_estimate([f"filter={name}", "recording.path=none", *settings], folder).settings
    method, listed = (
        find_method(name, chosen.chosen, folder),
        [Channel.named(case, c) for c in channels],
    )
    if len({*listed}) < len(listed) or not listed:
        raise InputError("channels: give at least one, and none twice")
    data = {"frame_rate": frame_rate, "start_time": start_time}
    return estimator_for(chosen, method, Grid(case), Channels(tuple(listed)), **data)


def tripped_branch(settings: EstimateSettings, method: Method, case: Case) -> int | None:
    if not method.needs_network:
        return None
    if (label := settings.event.branch) is None:
        raise InputError(
            "event.branch: this key is needed; give the branch that tripped, or none, or use "
            "filter=local, which needs no event"
        )
    return None if label.lower() == "none" else case.find_branch(label, "event.branch")[0]


def estimator_for(
    settings: EstimateSettings, method: Method, grid: Grid, channels: Channels, **data: Any
) -> Estimator:
    """`data` are the fields of `FilterInputs` that describe the frames."""
    data |= settings.pmu.model_dump() | {"branch": tripped_branch(settings, method, grid.case)}
    estimator = method.build(grid, channels, FilterInputs.of(settings.filter, settings, **data))
    estimator.check()
    return estimator
