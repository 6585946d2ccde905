"""A request expanded into a grid of jobs, with everything checked that can be beforehand."""

import math
import shlex
import uuid
from typing import Any

from pipeline.config.limits import MAX_CHUNK_BYTES
from pipeline.config.sweep import SweepRequest, check_job_count
from pipeline.experiment.scenario import event_file
from pipeline.experiment.truths.event import Event
from pipeline.runtime.versions import all_versions
from pipeline.store.layout import Layout
from pipeline.store.manifest import Manifest
from pipeline.store.variables import VARIABLES
from pipeline.sweep.file_events import fitted_to_files
from pipeline.sweep.survey import Plan, Survey
from textfiles.errors import InputError


def make_plan(request: SweepRequest) -> tuple[Plan, Manifest, dict[str, Event]]:
    """The plan, the manifest of a store that would hold just this request, and by the names
    of their files, any events that were read and not simulated.
    """
    sweep = request.settings.sweep
    variations, events = fitted_to_files(request)
    plan = Plan(variations, {}, {})
    layouts: dict[str, Layout] = {}
    settings: dict[str, Any] = {}
    details: dict[str, Any] = {"systems": {}}
    jobs, files = 0, {}
    for name in sweep.systems:
        survey = Survey(name, plan, request, list(events))
        for point in variations.points():
            survey.visit(point)
        jobs += len(survey.faults) * request.settings.runs_for_each_fault
        check_job_count(jobs)
        seeds = list(range(sweep.seeds)) if isinstance(sweep.seeds, int) else sweep.seeds
        outer: dict[str, list[Any]] = {"fault": survey.faults, "filter": sweep.filters}
        layouts[name] = Layout(outer | {"seed": seeds} | sweep.axes, survey.inner_labels())
        _check_chunks(name, layouts[name], name in plan.lean)
        settings |= survey.settings
        details["systems"][name] = survey.details | {"filters": survey.filters}
        for label, event in events.items():
            experiment = variations.at(next(variations.points()))
            files[str(event_file(plan.system(name, experiment), experiment, label, 0))] = event
            settings[f"the digest of {name}'s event {label}"] = event.digest()
    command = shlex.join(["python", "-m", "pipeline", *request.arguments])
    config = request.settings.model_dump()
    manifest = Manifest(
        uuid.uuid4().hex, layouts, settings, details, config, all_versions(), [command]
    )
    return plan, manifest, files


def _check_chunks(system: str, layout: Layout, is_lean: bool) -> None:
    """A job's array is one chunk, which must be small enough to compress."""
    for name, variable in VARIABLES.items():
        has_snapshots = "snapshot" in variable.inner
        size = 8 * math.prod(layout.chunk(name))
        if size > MAX_CHUNK_BYTES and not (is_lean and has_snapshots):
            key = "store.snapshots" if has_snapshots else "simulation.duration"
            raise InputError(
                f"{key}: one job's {name} on {system} would be {size / 1e9:.2f} GB, and the store "
                f"takes {MAX_CHUNK_BYTES / 1e9:.2f} GB; ask for less"
            )
