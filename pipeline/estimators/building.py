"""An estimator for real data, from a command's settings or from a few arguments."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from models.case import Case
from models.channels import Channel, Channels
from pipeline.config.estimate import EstimateSettings, read_estimate
from pipeline.estimators.base import Estimator
from pipeline.estimators.calibrated import calibrated_case
from pipeline.estimators.grid import Grid, read_area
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
    grid = Grid(case, area=read_area(case, chosen.systems[chosen.system].area, "system.area"))
    return estimator_for(chosen, method, grid, Channels(tuple(listed)), **data)


def told_event(settings: EstimateSettings, method: Method, grid: Grid) -> dict[str, Any]:
    """The `FilterInputs` that say which branch tripped, or that the event is to be found."""
    label = settings.event.branch or "auto"
    if not method.needs_network or label.lower() in ("auto", "none"):
        return {"branch": None, "finds_event": method.needs_network and label.lower() == "auto"}
    return {"branch": grid.case.find_branch(label, "event.branch")[0], "finds_event": False}


def estimator_for(
    settings: EstimateSettings, method: Method, grid: Grid, channels: Channels, **data: Any
) -> Estimator:
    """`data` are the fields of `FilterInputs` that describe the frames."""
    data |= settings.pmu.model_dump() | told_event(settings, method, grid)
    inputs, findings = FilterInputs.of(settings.filter, settings, **data), list[str]()
    if settings.estimator.calibration:
        case, spread, findings = calibrated_case(grid.case, Path(settings.estimator.calibration))
        if inputs.parameter_uncertainty == 0:
            raise InputError("estimator.calibration: with parameter_uncertainty=0 it is not used")
        grid = replace(grid, case=case)
        inputs = replace(inputs, parameter_uncertainty=inputs.parameter_uncertainty or spread)
    estimator = method.build(grid, channels, inputs)
    estimator.findings += findings
    estimator.check()
    return estimator
