"""A run on a recording or a stream, put in a store and reported."""

import shlex
from typing import Any

import numpy as np
import xarray as xr

from models.operating_point import Array
from models.pmu_noise import noise_levels
from pipeline.config.estimate import EstimateRequest
from pipeline.estimators.base import Estimator, Run
from pipeline.report.files import write_report
from pipeline.runtime.versions import all_versions
from pipeline.store.folder import OutputFolder
from pipeline.store.metadata import coordinate, coordinate_attributes
from pipeline.store.variables import FORMAT_VERSION, VARIABLES, Status

_MOST_NOISE_FRAMES = 20_000


def stored_config(request: EstimateRequest) -> dict[str, Any]:
    return request.settings.model_dump(exclude={"output", "overwrite", "report"})


def publish(
    request: EstimateRequest, estimator: Estimator, time: Array, run: Run, about: dict[str, Any]
) -> None:
    """Into a locked folder. `about` has the system's `details` and the data's `findings`."""
    settings, folder = request.settings, OutputFolder(request.output)
    group = _dataset(estimator, time, run)
    group.attrs = {
        "creator": "gridsweep",
        "system": settings.system,
        "filter": settings.filter,
        "uses_later_data": estimator.uses_later_data,
        "only_at_pmus": not estimator.needs_network,
        "message": run.message,
        "events": [event.as_record() for event in estimator.events],
    }
    attributes = about | {
        "creator": "gridsweep",
        "kind": "recording",
        "format_version": FORMAT_VERSION,
        "config": stored_config(request),
        "versions": all_versions(),
        "details": {"systems": {settings.system: about["details"]}},
        "findings": about["findings"] + estimator.notes + estimator.findings,
        "events": [*map(str, estimator.events)] if estimator.inputs.finds_event else None,
        "warnings": about.get("warnings", []) + estimator.warnings,
        "commands": [shlex.join(["python", "-m", request.module, *request.arguments])],
        "arrays": {settings.system: list(group.variables)},
    }
    if folder.store.exists():
        folder.discard()
    folder.publish(attributes, {settings.system: group})
    write_report(request.output, settings.report)


def _dataset(estimator: Estimator, time: Array, run: Run) -> xr.Dataset:
    def known(name: str, dims: tuple[str, ...], values: Any) -> tuple[Any, ...]:
        return dims, values, VARIABLES[name].attributes

    def other(dims: tuple[str, ...], values: Any, units: str, long_name: str) -> tuple[Any, ...]:
        return dims, values, {"units": units, "long_name": long_name}

    case, channels, rows = estimator.grid.case, estimator.channels, run.estimates
    by_channel, counts = ("time", "channel"), np.isfinite(rows.innovation).sum(axis=1)
    levels = noise_levels(channels.to_phasors(rows.measurement[:_MOST_NOISE_FRAMES]))
    levels = np.column_stack([levels, np.full(2, np.nan)])  # for a phasor that a machine lacks
    noise = [
        levels[:, own] for own in np.array([*channels.terminals().values()], int).reshape(-1, 2).T
    ]
    variables = {
        "estimate": known("estimate", ("time", "state"), rows.mean),
        "variance": known("variance", ("time", "state"), rows.variance),
        "measurement": known("measurement", by_channel, rows.measurement),
        "innovation": other(by_channel, rows.innovation, "pu", "measurement less its prediction"),
        "innovation_variance": other(
            by_channel, rows.innovation_variance, "pu^2", "predicted variance of the innovation"
        ),
        "suspect": other(by_channel, rows.suspect, "1", "down-weighted as bad data"),
        "nis": other(
            ("time",), rows.nis / np.where(counts, counts, np.nan), "1", "NIS per channel"
        ),
        "widening": other(
            ("time", "machine"), rows.widening, "1", "factor that poor fit put on the process noise"
        ),
        "noise_found": other(
            ("part", "machine"),
            np.vstack(noise),
            "pu",
            "standard deviation of the noise in the data",
        ),
        "status": known("status", (), np.int8(Status[run.status])),
        "stop_frame": known("stop_frame", (), -1 if run.stop_frame is None else run.stop_frame),
        "repairs": known("repairs", (), run.repairs),
    }
    names: dict[str, list[Any]] = {
        "time": time.tolist(),
        "state": estimator.state_labels,
        "channel": channels.labels(case),
        "machine": [case.machines[pmu].number for pmu in channels.terminals()],
        "part": [
            f"{phasor}_{way}" for phasor in ("voltage", "current") for way in ("along", "across")
        ],
    }
    coordinates = {
        dim: (dim, coordinate(values), coordinate_attributes(dim)) for dim, values in names.items()
    }
    buses = [str(c.bus) if c.machine is None else c.site(case) for c in channels.members]
    sites = coordinate([buses[channel] for channel in channels.of_row])
    return xr.Dataset(
        variables, coordinates | {"site": other(("channel",), sites, "1", "bus of the PMU")}
    )
