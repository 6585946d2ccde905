"""An estimate from request to report."""

import shlex
from typing import Any

from gridsweep.recordings.reading import read_file
from pipeline.config.estimate import EstimateRequest
from pipeline.config.sweep import telling
from pipeline.estimate.results import publish, stored_config
from pipeline.estimate.setup import Setup
from pipeline.experiment.systems import describe
from pipeline.store.folder import OutputFolder
from textfiles.errors import InputError


def run_estimate(request: EstimateRequest) -> int:
    """Run the filter and write its results; the exit status is 1 if it failed."""
    settings = request.settings
    folder = OutputFolder(request.output)
    if (existing := folder.existing()) and not (settings.overwrite or _is_same(existing, request)):
        raise InputError(
            f"{folder.store} holds other results; choose another output=, or add overwrite=true"
        )
    setup = Setup.of(request)
    recording = read_file(settings.recording, setup.grid.case, setup.has_event)
    setup = setup.at_frequency(recording.frequency)
    estimator = setup.estimator_of(recording)
    details = setup.details(recording.channels)
    print(describe(settings.system, details))
    print(
        f"{settings.recording.name}:", *recording.findings, *estimator.notes, sep="\n  ", flush=True
    )
    with folder.locked():
        run = estimator.run(recording)
        print(*(f"  {finding}\n" for finding in estimator.findings), sep="", end="")
        about = {"details": details, "findings": recording.findings}
        publish(request, estimator, run, about)
    return int(run.status != "ok")


def _is_same(stored: dict[str, Any], request: EstimateRequest) -> bool:
    """Equal settings, or the same command, whose defaults a later release may have changed."""
    _, _, module, *earlier = shlex.split(stored["commands"][-1])
    return module == request.module and (
        stored["config"] == stored_config(request) or telling(earlier) == telling(request.arguments)
    )
