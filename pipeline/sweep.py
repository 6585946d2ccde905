"""A sweep from request to report."""

import shutil
import signal
import sys
from pathlib import Path

import numpy as np

from models.errors import InputError
from pipeline.config.sweep import SweepRequest
from pipeline.execution.batches import SystemWork
from pipeline.execution.clusters import open_pool
from pipeline.execution.driver import Driver, stop_signals
from pipeline.execution.slurm import check_available
from pipeline.execution.tasks import Assignment
from pipeline.plan import Plan, make_plan
from pipeline.store import journal
from pipeline.store.folder import OutputFolder
from pipeline.store.lock import Lock
from pipeline.store.manifest import Manifest
from pipeline.store.metadata import empty_group
from pipeline.store.variables import Status
from pipeline.systems import describe

TRY_AGAIN = 75  # sysexits.h's EX_TEMPFAIL: stopped by the wall-time signal


def run_sweep(request: SweepRequest) -> int:
    """Run whatever the store lacks, and return the exit status."""
    settings, folder = request.settings, OutputFolder(request.output.absolute())
    folder.existing()
    if not settings.dry_run:
        check_available(settings.cluster)
    plan, wanted = make_plan(request)
    for name, details in wanted.details["systems"].items():
        print(describe(name, details))
    if settings.dry_run or not folder.store.exists():
        manifest, stored = _merge(folder, wanted, settings.overwrite)
        work = _survey(folder, manifest, stored, wanted)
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
        work = _survey(folder, manifest, stored, wanted)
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
        if stopped_by := _execute(request, plan, manifest, work, folder, lock):
            print(
                f"Stopped by {stopped_by.name}. Finished jobs are stored; the same command "
                "carries on."
            )
            return TRY_AGAIN if stopped_by == signal.SIGUSR1 else 128 + stopped_by
        from pipeline.report.files import write_report

        write_report(request.output)
        return 1 if _list_errors(folder, work) else 0


def _execute(
    request: SweepRequest,
    plan: Plan,
    manifest: Manifest,
    work: dict[str, SystemWork],
    folder: OutputFolder,
    lock: Lock,
) -> signal.Signals | None:
    if not (jobs := sum(system.jobs for system in work.values())):
        return None
    folder.journal(manifest.store_id).mkdir(exist_ok=True)
    driver = Driver(
        Assignment(plan, folder, manifest.layouts, manifest.store_id, lock.token), work, lock
    )
    with stop_signals() as stop:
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


def _survey(
    folder: OutputFolder, manifest: Manifest, stored: Manifest | None, wanted: Manifest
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
        work[name] = SystemWork(layout, requested.outer, *statuses)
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
            print(f"  {dim}: {', '.join(map(str, labels[:100]))}{', ...' * (len(labels) > 100)}")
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
