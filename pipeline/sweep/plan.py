"""A request expanded into a grid of jobs, with everything checked that can be beforehand."""

import math
import shlex
import uuid
from dataclasses import dataclass, replace
from typing import Any

from pipeline.config.limits import MAX_CHUNK_BYTES
from pipeline.config.sweep import SweepRequest, Variations, check_job_count
from pipeline.experiment.methods import find_method
from pipeline.experiment.truths.catalogue import truth_of
from pipeline.experiment.truths.event import Event
from pipeline.runtime.versions import all_versions
from pipeline.store.layout import Layout
from pipeline.store.manifest import Manifest
from pipeline.store.variables import VARIABLES
from pipeline.sweep.system_plan import Plan, SystemPlanner
from textfiles.errors import InputError


@dataclass(frozen=True)
class Planned:
    request: SweepRequest
    plan: Plan
    wanted: Manifest  # of a store that would hold just this request
    events: dict[str, Event]  # that were read and not simulated, by the names of their files
    filters: list[str] | None = None  # that are to run now, if not all that it has room for

    def requested(self, system: str) -> dict[str, list[Any]]:
        outer = self.wanted.layouts[system].outer
        return outer | {"filter": self.filters or outer["filter"]}


def make_plan(request: SweepRequest) -> Planned:
    variations, events = truth_of(request.settings).fitted(request)
    request, variations = _without_idle_filters(request, variations)
    sweep = request.settings.sweep
    plan = Plan(variations, {}, {})
    layouts: dict[str, Layout] = {}
    settings: dict[str, Any] = {}
    details: dict[str, Any] = {"systems": {}}
    jobs = 0
    files = {}
    for name in sweep.systems:
        planner = SystemPlanner(name, plan, request, list(events))
        for point in variations.points():
            planner.visit(point)
        jobs += len(planner.faults) * request.settings.runs_for_each_fault
        check_job_count(jobs)
        seeds = list(range(sweep.seeds)) if isinstance(sweep.seeds, int) else sweep.seeds
        outer: dict[str, list[Any]] = {"fault": planner.faults, "filter": sweep.filters}
        layouts[name] = Layout(outer | {"seed": seeds} | sweep.axes, planner.inner_labels())
        _check_chunks(name, layouts[name], name in plan.without_covariances)
        settings |= planner.settings
        details["systems"][name] = planner.details | {"filters": planner.filters}
        for label, event in events.items():
            experiment = variations.at(next(variations.points()))
            files[truth_of(experiment).event_file(plan.system(name, experiment), label, 0)] = event
            settings[f"the digest of {name}'s event {label}"] = event.digest()
    command = shlex.join(["python", "-m", request.module, *request.arguments])
    config = request.settings.model_dump()
    manifest = Manifest(
        uuid.uuid4().hex, layouts, settings, details, config, all_versions(), [command]
    )
    return Planned(request, plan, manifest, files)


def _without_idle_filters(
    request: SweepRequest, variations: Variations
) -> tuple[SweepRequest, Variations]:
    """Where no machine has a PMU, a filter for each machine is left out, unless all are such."""
    systems = (variations.at(point).systems.values() for point in variations.points())
    if any(system.pmus for at_point in systems for system in at_point):
        return request, variations
    chosen, folder = request.settings.filters, request.module_folder
    idle = [n for n in chosen if find_method(n, chosen[n], folder).kind.only_at_pmus]
    if not idle or len(idle) == len(chosen):
        return request, variations
    print(f"No machine has a PMU, so these are left out: {', '.join(idle)}.")
    entries = {
        name: entry for name, entry in variations.base["filters"].items() if name not in idle
    }
    kept = [name for name in request.settings.sweep.filters if name not in idle]
    return request.with_sweep(filters=kept), replace(
        variations, base=variations.base | {"filters": entries}
    )


def _check_chunks(system: str, layout: Layout, omits_covariances: bool) -> None:
    """A job's array is one chunk, which must be small enough to compress."""
    for name, variable in VARIABLES.items():
        has_snapshots = "snapshot" in variable.inner
        size = 8 * math.prod(layout.chunk(name))
        if size > MAX_CHUNK_BYTES and not (omits_covariances and has_snapshots):
            key = "store.snapshots" if has_snapshots else "simulation.duration"
            raise InputError(
                f"{key}: one job's {name} on {system} would be {size / 1e9:.2f} GB, and the store "
                f"takes {MAX_CHUNK_BYTES / 1e9:.2f} GB; ask for less"
            )
