"""A run on a recording or a stream, put in a store and reported."""

import shlex
from typing import Any

from gridsweep.estimators.base import Estimator
from gridsweep.estimators.run import Run, dataset_of
from pipeline.config.estimate import EstimateRequest
from pipeline.report.files import write_report
from pipeline.runtime.versions import all_versions
from pipeline.store.folder import OutputFolder
from pipeline.store.variables import FORMAT_VERSION


def stored_config(request: EstimateRequest) -> dict[str, Any]:
    return request.settings.model_dump(exclude={"output", "overwrite", "report"})


def publish(
    request: EstimateRequest, estimator: Estimator, run: Run, about: dict[str, Any]
) -> None:
    """Write into a locked folder. `about` has the system's `details` and the data's `findings`."""
    settings = request.settings
    folder = OutputFolder(request.output)
    group = dataset_of(run)
    kept = (
        "filter",
        "uses_later_data",
        "only_at_pmus",
        "message",
        "events",
        "oscillations",
        "plants",
    )
    group.attrs = {"creator": "gridsweep", "system": settings.system} | {
        key: group.attrs[key] for key in kept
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
