"""An estimate from request to report."""

import shlex
from typing import Any

import numpy as np
import xarray as xr

import filters
from models.errors import InputError
from pipeline.config.estimate import EstimateRequest
from pipeline.estimate.problem import Setup, set_up
from pipeline.methods import find_method
from pipeline.recordings.frames import MAX_VALUES
from pipeline.recordings.reading import Recording, read_recording
from pipeline.store.folder import OutputFolder
from pipeline.store.metadata import coordinate, coordinate_attributes
from pipeline.store.variables import FORMAT_VERSION, VARIABLES, Status
from pipeline.systems import build_system, check_covariances_fit, describe
from pipeline.versions import all_versions


def run_estimate(request: EstimateRequest) -> int:
    """Run the filter and write its results; the exit status is 1 if it failed."""
    settings, folder = request.settings, OutputFolder(request.output)
    config = settings.model_dump(exclude={"output", "overwrite"})
    if (existing := folder.existing()) and existing["config"] != config and not settings.overwrite:
        raise InputError(
            f"{folder.store} holds other results; choose another output=, or add overwrite=true"
        )
    system = build_system(
        settings.system, settings.systems[settings.system].model_copy(update={"pmus": "all"})
    )
    branch = None
    if settings.event.branch.lower() != "none":
        branch = system.case.find_branch(settings.event.branch, "event.branch")[0]
    recording = read_recording(settings.recording, system.point, branch is not None)
    setup, chosen = set_up(settings, system, branch, recording), settings.filters[settings.filter]
    method = find_method(settings.filter, chosen, setup.model, request.module_folder)
    frames, states = len(setup.measurements), len(setup.model.equilibrium)
    if frames * states > MAX_VALUES:
        raise InputError(
            f"{frames:,} frames of {states:,} states is over the limit of {MAX_VALUES:,.0f} "
            "values; set recording.stop"
        )
    if method.uses_later_data:
        check_covariances_fit(frames, states, f"filter={settings.filter}")
    details = system.details(settings.systems[settings.system].path, recording.pmus)
    findings = recording.findings + setup.findings
    print(
        describe(system.name, details),
        "\n  ".join([f"{settings.recording.path}:", *findings]),
        sep="\n",
        flush=True,
    )

    with folder.locked():
        result = filters.estimate(
            method.factory,
            setup.model,
            setup.measurements,
            **setup.known,
            **chosen.options,
            divergence_limit=settings.estimator.divergence_limit,
        )
        group = _dataset(recording, setup, result)
        group.attrs = {
            "creator": "gridsweep",
            "system": system.name,
            "filter": settings.filter,
            "uses_later_data": method.uses_later_data,
            "message": result.message,
        }
        attributes = {
            "creator": "gridsweep",
            "kind": "recording",
            "format_version": FORMAT_VERSION,
            "config": config,
            "versions": all_versions(),
            "details": {"systems": {system.name: details}},
            "findings": findings,
            "commands": [shlex.join(["python", "-m", "pipeline.estimate", *request.arguments])],
            "arrays": {system.name: list(group.variables)},
        }
        if folder.store.exists():
            folder.discard()
        folder.publish(attributes, {system.name: group})
        from pipeline.report.files import write_report

        write_report(request.output)
    return int(result.status != "ok")


def _dataset(recording: Recording, setup: Setup, result: filters.Result) -> xr.Dataset:
    model, kept = setup.model, slice(setup.lead, None)
    channels = np.isfinite(result.innovation).sum(axis=1)

    def known(name: str, dims: tuple[str, ...], values: Any) -> tuple[Any, ...]:
        return dims, values, VARIABLES[name].attributes

    def per_channel(values: Any, units: str, long_name: str) -> tuple[Any, ...]:
        return ("time", "channel"), values[kept], {"units": units, "long_name": long_name}

    variables = {
        "estimate": known("estimate", ("time", "state"), result.mean[kept]),
        "variance": known("variance", ("time", "state"), result.variance[kept]),
        "measurement": known("measurement", ("time", "channel"), setup.measurements[kept]),
        "innovation": per_channel(result.innovation, "pu", "measurement less its prediction"),
        "innovation_variance": per_channel(
            result.innovation_variance, "pu^2", "predicted variance of the innovation"
        ),
        "suspect": per_channel(result.suspect, "1", "down-weighted as bad data"),
        "nis": (
            "time",
            (result.nis / np.where(channels, channels, np.nan))[kept],
            {"units": "1", "long_name": "NIS per channel"},
        ),
        "status": known("status", (), np.int8(Status[result.status])),
        "stop_frame": known(
            "stop_frame",
            (),
            -1 if result.stop_frame is None else max(result.stop_frame - setup.lead, 0),
        ),
        "repairs": known("repairs", (), result.repairs),
    }
    names: dict[str, list[Any]] = {
        "time": recording.time.tolist(),
        "state": model.state_labels,
        "channel": model.channel_labels,
    }
    coordinates = {
        dim: (dim, coordinate(values), coordinate_attributes(dim)) for dim, values in names.items()
    }
    sites = coordinate([model.point.case.sites[pmu] for pmu in model.pmus] * 4)
    return xr.Dataset(
        variables,
        coordinates | {"site": ("channel", sites, {"units": "1", "long_name": "bus of the PMU"})},
    )
