"""A sweep from request to report."""

import shutil
import signal
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.config.sweep import SweepRequest
from pipeline.experiment.systems import describe
from pipeline.experiment.truths.event import is_older_event
from pipeline.runtime.signals import WALL_TIME, stop_signals
from pipeline.store import journal, older
from pipeline.store.files import replace_file
from pipeline.store.folder import OutputFolder
from pipeline.store.lock import Lock
from pipeline.store.manifest import Manifest, read_attributes
from pipeline.store.metadata import empty_group
from pipeline.store.migration import migrate
from pipeline.store.variables import FORMAT_VERSION, Status
from pipeline.sweep.execution.batches import SystemWork
from pipeline.sweep.execution.clusters import open_pool
from pipeline.sweep.execution.driver import Driver
from pipeline.sweep.execution.slurm.commands import check_available, is_spare_task
from pipeline.sweep.execution.tasks import Assignment
from pipeline.sweep.plan import make_plan
from pipeline.sweep.system_plan import Plan
from textfiles.errors import InputError, first_few

TRY_AGAIN = 75  # sysexits.h's EX_TEMPFAIL: stopped by the wall-time signal


def run_sweep(request: SweepRequest) -> int:
    """Run whatever the store lacks, and return the exit status."""
    if is_spare_task(request.settings.cluster):
        return 0
    # The wall-time signal leaves time to finish a report, and must not kill the driver in one.
    with stop_signals(("SIGUSR1",)) as early:
        return _run(request, early)


def _run(request: SweepRequest, early_signals: list[int]) -> int:
    settings, folder = request.settings, OutputFolder(request.output.absolute())
    request = _as_long_as_stored(request, folder.existing())
    if not settings.dry_run:
        check_available(settings.cluster)
    plan, wanted, events = make_plan(request)
    for name, details in wanted.details["systems"].items():
        print(describe(name, details))
    if settings.dry_run or not folder.store.exists():
        manifest, stored = _merge(folder, wanted, settings.overwrite)
        work = _missing_work(folder, manifest, stored, wanted, plan)
        if settings.dry_run:
            _announce(request, manifest, wanted, work)
        _check_disk(folder, work, False)
        if settings.dry_run:
            return 0

    with folder.locked() as lock:
        manifest, stored = _merge(folder, wanted, settings.overwrite)
        if stored and (unfolded := folder.journal(stored.store_id)).exists():
            journal.fold(
                unfolded,
                {name: folder.chunks(name, layout) for name, layout in stored.layouts.items()},
            )
        if stored:
            _bring_up_to_date(folder, stored, wanted, settings.rerun_older)
        work = _missing_work(folder, manifest, stored, wanted, plan)
        _announce(request, manifest, wanted, work)
        _check_disk(folder, work, settings.overwrite)
        if settings.overwrite and folder.store.exists():
            folder.discard()
        about = manifest.details["systems"]
        groups = {
            name: empty_group(name, layout, about[name])
            for name, layout in manifest.layouts.items()
        }
        folder.publish(manifest.to_attributes(), groups)
        folder.events.mkdir(exist_ok=True)
        for name, event in events.items():
            replace_file(folder.events / name, event.to_bytes(), folder.staging)
        if stopped_by := _execute(request, plan, manifest, work, folder, lock, early_signals):
            print(
                f"Stopped by {stopped_by.name}. Finished jobs are stored; the same command "
                "carries on."
            )
            return TRY_AGAIN if stopped_by == WALL_TIME else 128 + stopped_by
        from pipeline.report.files import write_report

        write_report(request.output, settings.report)
        return 1 if _list_errors(folder, work) or _has_no_truth(folder, work) else 0


def _as_long_as_stored(request: SweepRequest, stored: dict[str, Any] | None) -> SweepRequest:
    """A store whose events from files were cut at the default duration resumes as it is."""
    if not stored or request.settings.overwrite:
        return request
    was_cut = stored.get("settings", {}).get("simulation.duration")
    if was_cut != request.settings.simulation.duration:
        return request
    return replace(request, states_duration=True)


def _bring_up_to_date(
    folder: OutputFolder, stored: Manifest, wanted: Manifest, rerun_older: bool
) -> None:
    """Migrate the store. With `rerun_older`, clear the requested faults that have older truths."""
    version = read_attributes(folder.store)["format_version"]
    for name, layout in stored.layouts.items():
        chunks = folder.chunks(name, layout)
        if version < FORMAT_VERSION:
            migrate(chunks, name, stored, version)
        if rerun_older and name in wanted.layouts:
            scenarios = chunks.read_whole("older_truth")
            scenarios[~np.isin(layout.outer["fault"], wanted.layouts[name].outer["fault"])] = False
            older.clear(chunks, scenarios)
    for path in folder.events.glob("*.npz") if rerun_older else ():
        if is_older_event(path):
            path.unlink()


def _execute(
    request: SweepRequest,
    plan: Plan,
    manifest: Manifest,
    work: dict[str, SystemWork],
    folder: OutputFolder,
    lock: Lock,
    early_signals: list[int],
) -> signal.Signals | None:
    if not (jobs := sum(system.jobs for system in work.values())):
        return None
    folder.journal(manifest.store_id).mkdir(exist_ok=True)
    assignment = Assignment(plan, folder, manifest.layouts, manifest.store_id, lock.token)
    driver = Driver(assignment, work, lock)
    if driver.events:
        simulators = assignment.simulators()
        print(
            f"{driver.events:,} faults to simulate with {', '.join(simulators)} first.", flush=True
        )
        for truth in simulators.values():
            truth.prepare_simulator()
    with stop_signals() as stop:
        stop += early_signals
        try:
            with open_pool(request.settings.cluster, folder, jobs) as pool:
                driver.run(pool, stop)
        finally:
            driver.fold()
    return signal.Signals(stop[0]) if stop else None


def _merge(
    folder: OutputFolder, wanted: Manifest, overwrite: bool
) -> tuple[Manifest, Manifest | None]:
    """The manifest of the store as it will be, and as it is if it is kept."""
    if (attributes := folder.existing()) is None or overwrite:
        return wanted, None
    if attributes["kind"] != "sweep":
        raise InputError(
            f"{folder.store} holds a recording's estimate; choose another output=, or add "
            "overwrite=true"
        )
    stored = Manifest.from_attributes(attributes)
    return stored.extended(wanted, folder.store), stored


def _missing_work(
    folder: OutputFolder, manifest: Manifest, stored: Manifest | None, wanted: Manifest, plan: Plan
) -> dict[str, SystemWork]:
    work = {}
    for name, requested in wanted.layouts.items():
        layout = manifest.layouts[name]
        statuses = [
            folder.chunks(name, layout).read_whole(variable)
            if stored
            else np.zeros(layout.shape(variable), np.int8)
            for variable in ("status", "scenario_status")
        ]
        work[name] = SystemWork(
            layout, requested.outer, statuses[0], statuses[1], name in plan.without_covariances
        )
    return work


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def _announce(
    request: SweepRequest, manifest: Manifest, wanted: Manifest, work: dict[str, SystemWork]
) -> None:
    total, missing = (
        sum(getattr(system, count) for system in work.values()) for count in ("requested", "jobs")
    )
    for name, layout in wanted.layouts.items():
        print(
            f"{name}: "
            + " x ".join(f"{dim} ({len(labels):,})" for dim, labels in layout.outer.items())
        )
        for dim, labels in layout.outer.items() if request.settings.dry_run else ():
            print(f"  {dim}: {first_few(labels, 100)}")
    files = 1 + sum(layout.file_count() for layout in manifest.layouts.values())
    size = _size(sum(system.expected_bytes() for system in work.values()))
    print(
        f"{total:,} jobs, {missing:,} to run. Expect up to {size} more, and {files:,} files in "
        f"all, in {request.output}",
        flush=True,
    )


def _check_disk(folder: OutputFolder, work: dict[str, SystemWork], reclaims_store: bool) -> None:
    needed = sum(system.expected_bytes() for system in work.values())
    free = shutil.disk_usage(
        next(path for path in (folder.path, *folder.path.parents) if path.exists())
    ).free
    if needed > free and reclaims_store:
        free += sum(path.stat().st_size for path in Path(folder.store).rglob("c.*"))
    if needed > free:
        raise InputError(
            f"output: the results need up to {_size(needed)}, and {folder.path} has {_size(free)} "
            "free"
        )


def _has_no_truth(folder: OutputFolder, work: dict[str, SystemWork]) -> bool:
    """Whether some system could not be simulated at all; the report says why."""
    statuses = (
        folder.chunks(name, w.layout).read_whole("scenario_status") for name, w in work.items()
    )
    return any(
        (status == Status.no_truth).any() and not (status == Status.ok).any() for status in statuses
    )


def _list_errors(folder: OutputFolder, work: dict[str, SystemWork]) -> int:
    count = 0
    for name, system in work.items():
        chunks = folder.chunks(name, system.layout)
        if (failed := system.missing & (chunks.read_whole("status") == Status.error)).any():
            messages = chunks.read_whole("message")
            for index in map(tuple, np.argwhere(failed).tolist()):
                labels = " ".join(
                    f"{dim}={label}" for dim, label in system.layout.labels_at(index, True).items()
                )
                print(f"error: {name} {labels}: {messages[index]}", file=sys.stderr)
            count += int(failed.sum())
    if count:
        print(
            f"{count:,} jobs raised an error; the same command tries them again.", file=sys.stderr
        )
    return count
