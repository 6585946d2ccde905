"""A tuning run: the filters as they stand, their trials, and a verdict on the other faults."""

import sys
from dataclasses import replace
from typing import Any

from pipeline.config.sweep import SweepRequest
from pipeline.config.tune import TuneRequest
from pipeline.runtime.errors import RunError
from pipeline.store.folder import OutputFolder
from pipeline.store.layout import Layout
from pipeline.store.variables import SEARCH_NAME
from pipeline.sweep.execution.slurm.commands import check_available, is_spare_task
from pipeline.sweep.execution.workers import Workers, ends_cleanly
from pipeline.sweep.open_store import OpenStore, rehearse
from pipeline.sweep.plan import Planned, make_plan
from pipeline.sweep.run import report_on
from pipeline.tune.search import trial_labels
from pipeline.tune.space import Space
from pipeline.tune.split import split_faults
from pipeline.tune.trials import TrialBacklog
from pipeline.tune.tuned_folder import tuned_files, twins
from textfiles.errors import InputError, first_few

Faults = dict[str, list[str]]  # by system


def run_tune(request: TuneRequest) -> int:
    if is_spare_task(request.sweep.settings.cluster):
        return 0
    return ends_cleanly(lambda early_signals: _run(request, early_signals))


def _run(request: TuneRequest, early_signals: list[int]) -> int:
    sweep, settings = request.sweep, request.sweep.settings
    folder = OutputFolder(sweep.output.absolute())
    search_folder = replace(folder, store_name=SEARCH_NAME)
    _check_folder(folder, search_folder, settings.overwrite)
    if not settings.dry_run:
        check_available(settings.cluster)
    searching, spaces, held_out = _plan_search(request)
    sweep = sweep.with_sweep(filters=[space.name for space in spaces])
    if settings.dry_run or not search_folder.store.exists():
        rehearse(searching, search_folder)
        if settings.dry_run:
            return 0

    jobs = len(spaces) * request.tune.trials
    with folder.locked() as lock, Workers(settings.cluster, folder, jobs, early_signals) as workers:
        if settings.overwrite and folder.store.exists():
            folder.discard()
        print("First, the filters as they stand.")
        store = OpenStore.of(searching, search_folder, lock)
        store.run_jobs(workers)
        if store.list_errors():
            return 1
        if store.has_no_truth():
            raise RunError("none of the faults to tune on could be simulated; a sweep says why")
        trials = TrialBacklog(request, spaces, store)
        print(f"{jobs:,} trials, {trials.left:,} to run.", flush=True)
        if trials.has_work:
            workers.drive(store.assignment, trials, lock)
        if trials.errors:
            print(
                f"{len(trials.errors):,} jobs raised an error, which counts against their trials; "
                f"the first was {trials.errors[0]}",
                file=sys.stderr,
            )
        entries = twins(trials.searches)
        folder.replace_tuned(tuned_files(entries, request.catalogue))
        print("Then each filter and its twin, on the other faults.")
        judging = _plan_verdict(sweep, entries, held_out, _record(request, searching, trials))
        verdict = OpenStore.of(judging, folder, lock, replaceable=[*entries])
        verdict.run_jobs(workers)
        workers.close()
        status = report_on(verdict)
    print(f"To use the tuned filters, add --config-dir {sweep.output / 'tuned'}")
    return status


def _check_folder(folder: OutputFolder, search: OutputFolder, overwrite: bool) -> None:
    if folder.existing() and not search.existing() and not overwrite:
        raise InputError(
            f"{folder.store} is not from a tuning run; choose another output=, or add "
            "overwrite=true"
        )
    if folder.tuned.exists() and not folder.work.exists():
        raise InputError(f"output: {folder.tuned} is not gridsweep's; choose another folder")


def _plan_search(request: TuneRequest) -> tuple[Planned, list[Space], Faults]:
    """A store with a column for each trial, of which only the filters as they stand are wanted."""
    sweep, tune = request.sweep, request.tune
    axes = {k: v for k, v in sweep.variations.axes.items() if not k.startswith("filters.")}
    planned = make_plan(sweep.with_sweep(axes=axes))
    names = next(iter(planned.wanted.layouts.values())).outer["filter"]  # some may be left out
    spaces = [Space.of(name, request, planned.plan) for name in names]
    columns = [label for space in spaces for label in trial_labels(space)]
    layouts, held_out = {}, {}
    depends_on = {f"tune.{key}": getattr(tune, key) for key in ("score", "seed", "parallel")}
    for system, layout in planned.wanted.layouts.items():
        faults, held_out[system] = split_faults(
            system, layout.outer["fault"], planned.plan, tune.faults
        )
        first = max(layout.outer["seed"]) + 1
        scenarios = layout.outer | {"fault": faults, "seed": [*range(first, first + tune.seeds)]}
        layouts[system] = Layout(scenarios | {"filter": columns}, layout.inner)
        depends_on |= {
            f"what {system} is tuned on, by {dim}": labels
            for dim, labels in scenarios.items()
            if dim != "filter"
        }
        print(
            f"{system}: tuning on {first_few(faults)}; judging on {len(held_out[system])} others."
        )
    for space in spaces:
        print(f"{space.name}: searching {', '.join(space.ranges)}.")
        depends_on[f"the search space of {space.name}"] = repr(space.ranges)
    depends_on |= {"the systems": [*layouts], "tune.second_trial": tune.second_trial}
    wanted = replace(planned.wanted, layouts=layouts, settings=planned.wanted.settings | depends_on)
    plan = replace(planned.plan, keeps_trajectories=False)
    return replace(planned, plan=plan, wanted=wanted, filters=names), spaces, held_out


def _plan_verdict(
    sweep: SweepRequest, entries: dict[str, Any], faults: Faults, record: dict[str, Any]
) -> Planned:
    names = sweep.settings.sweep.filters
    paired = [name for pair in zip(names, entries, strict=True) for name in pair]
    planned = make_plan(sweep.with_filters(entries).with_sweep(filters=paired))
    layouts = {
        system: Layout(layout.outer | {"fault": faults[system]}, layout.inner)
        for system, layout in planned.wanted.layouts.items()
    }
    details = planned.wanted.details | {"tuning": record}
    return replace(planned, wanted=replace(planned.wanted, layouts=layouts, details=details))


def _record(request: TuneRequest, searching: Planned, trials: TrialBacklog) -> dict[str, Any]:
    layouts = searching.wanted.layouts
    return {
        "score": request.tune.score,
        "faults": {system: layout.outer["fault"] for system, layout in layouts.items()},
        "seeds": next(iter(layouts.values())).outer["seed"],
        "searches": {name: search.record() for name, search in trials.searches.items()},
    }
