"""A store made ready for a plan: merged with what is there, migrated, and its missing work."""

import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridsweep.estimators.variables import Status
from pipeline.experiment.truths.event import is_older_event
from pipeline.store import journal, older
from pipeline.store.files import replace_file
from pipeline.store.folder import OutputFolder
from pipeline.store.lock import Lock
from pipeline.store.manifest import Manifest
from pipeline.store.metadata import empty_group
from pipeline.store.migration import migrate
from pipeline.store.variables import FORMAT_VERSION
from pipeline.sweep.execution.batches import Backlog, SystemWork
from pipeline.sweep.execution.tasks import Assignment
from pipeline.sweep.execution.workers import Workers
from pipeline.sweep.plan import Planned
from textfiles.errors import InputError, first_few

Work = dict[str, SystemWork]


def rehearse(planned: Planned, folder: OutputFolder) -> None:
    """Make the checks that need no lock, and for a dry run say what would be done."""
    manifest, stored = _merge(folder, planned)
    work = _missing_work(folder, manifest, stored, planned)
    if planned.request.settings.dry_run:
        _announce(planned, manifest, work)
    _check_disk(folder, work, False)


@dataclass(frozen=True)
class OpenStore:
    planned: Planned
    folder: OutputFolder
    manifest: Manifest
    work: Work
    lock: Lock

    @classmethod
    def of(
        cls, planned: Planned, folder: OutputFolder, lock: Lock, replaceable: Sequence[str] = ()
    ) -> "OpenStore":
        """A `replaceable` filter whose settings have changed is run again, and not refused."""
        settings = planned.request.settings
        manifest, stored = _merge(folder, planned, replaceable)
        if stored and (unfolded := folder.journal(stored.store_id)).exists():
            groups = {name: folder.chunks(name, layout) for name, layout in stored.layouts.items()}
            journal.fold(unfolded, groups)
        if stored:
            changed = stored.changed_filters(planned.wanted, replaceable)
            _bring_up_to_date(folder, stored, planned, changed)
        work = _missing_work(folder, manifest, stored, planned)
        _announce(planned, manifest, work)
        _check_disk(folder, work, settings.overwrite)
        if settings.overwrite and folder.store.exists():
            folder.discard()
        about = manifest.details["systems"]
        empty = {
            name: empty_group(name, layout, about[name])
            for name, layout in manifest.layouts.items()
        }
        folder.publish(manifest.to_attributes(), empty)
        folder.events.mkdir(exist_ok=True)
        for name, event in planned.events.items():
            replace_file(folder.events / name, event.to_bytes(), folder.staging)
        return cls(planned, folder, manifest, work, lock)

    @property
    def jobs(self) -> int:
        return sum(system.jobs for system in self.work.values())

    @property
    def assignment(self) -> Assignment:
        layouts, store_id = self.manifest.layouts, self.manifest.store_id
        return Assignment(self.planned.plan, self.folder, layouts, store_id, self.lock.token)

    def run_jobs(self, workers: Workers) -> None:
        if not self.jobs:
            return
        assignment = self.assignment
        replays = any(assignment.plan.needs_lead_in)  # the frames before the stored ones
        waiting = {
            name: assignment.missing_events(name, w.needed if replays else w.to_simulate)
            for name, w in self.work.items()
        }
        if events := sum(map(len, waiting.values())):
            simulators = assignment.simulators()
            print(f"{events:,} faults to simulate with {', '.join(simulators)} first.", flush=True)
            for truth in simulators.values():
                truth.prepare_simulator()
        workers.drive(assignment, Backlog(self.work, waiting), self.lock)

    def has_no_truth(self) -> bool:
        """Whether some system could not be simulated at all; the report says why."""
        statuses = (
            self.folder.chunks(name, w.layout).read_whole("scenario_status")
            for name, w in self.work.items()
        )
        return any(
            (status == Status.no_truth).any() and not (status == Status.ok).any()
            for status in statuses
        )

    def list_errors(self) -> int:
        count = 0
        for name, system in self.work.items():
            chunks = self.folder.chunks(name, system.layout)
            if (failed := system.missing & (chunks.read_whole("status") == Status.error)).any():
                messages = chunks.read_whole("message")
                for index in map(tuple, np.argwhere(failed).tolist()):
                    labels = " ".join(
                        f"{dim}={label}"
                        for dim, label in system.layout.labels_at(index, True).items()
                    )
                    print(f"error: {name} {labels}: {messages[index]}", file=sys.stderr)
                count += int(failed.sum())
        if count:
            print(
                f"{count:,} jobs raised an error; the same command tries them again.",
                file=sys.stderr,
            )
        return count


def _bring_up_to_date(
    folder: OutputFolder, stored: Manifest, planned: Planned, changed: list[str]
) -> None:
    """Migrate the store, and clear the jobs of the `changed` filters.

    With `rerun_older`, clear the requested faults that have older truths too, and the requested
    jobs of older estimators.
    """
    wanted, rerun_older = planned.wanted, planned.request.settings.rerun_older
    for name, layout in stored.layouts.items():
        chunks = folder.chunks(name, layout)
        if stored.format_version < FORMAT_VERSION:
            migrate(chunks, name, stored)
        if changed:
            jobs = np.zeros(layout.shape("status"), bool)
            jobs[:, np.isin(layout.outer["filter"], changed)] = True
            older.clear_entries(chunks, jobs, per_job=True)
        if rerun_older and name in wanted.layouts:
            scenarios = chunks.read_whole("older_truth")
            scenarios[~np.isin(layout.outer["fault"], wanted.layouts[name].outer["fault"])] = False
            older.clear(chunks, scenarios)
            jobs = chunks.read_whole("older_estimator") & layout.among(planned.requested(name))
            older.clear_entries(chunks, jobs, per_job=True)
    for path in folder.events.glob("*.npz") if rerun_older else ():
        if is_older_event(path):
            path.unlink()


def _merge(
    folder: OutputFolder, planned: Planned, replaceable: Sequence[str] = ()
) -> tuple[Manifest, Manifest | None]:
    """The manifest of the store as it will be, and as it is if it is kept."""
    if (attributes := folder.existing()) is None or planned.request.settings.overwrite:
        return planned.wanted, None
    if attributes["kind"] != "sweep":
        raise InputError(
            f"{folder.store} holds a recording's estimate; choose another output=, or add "
            "overwrite=true"
        )
    stored = Manifest.from_attributes(attributes)
    freed = {key for name in replaceable for key in stored.filter_settings(name)}
    binding = replace(stored, settings={k: v for k, v in stored.settings.items() if k not in freed})
    return binding.extended(planned.wanted, folder.store), stored


def _missing_work(
    folder: OutputFolder, manifest: Manifest, stored: Manifest | None, planned: Planned
) -> Work:
    work = {}
    plan = planned.plan
    for name in planned.wanted.layouts:
        layout = manifest.layouts[name]
        status, scenario_status = (
            folder.chunks(name, layout).read_whole(variable)
            if stored
            else np.zeros(layout.shape(variable), np.int8)
            for variable in ("status", "scenario_status")
        )
        omits_covariances = name in plan.without_covariances
        work[name] = SystemWork(
            layout, planned.requested(name), status, scenario_status, omits_covariances
        )
    return work


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def _announce(planned: Planned, manifest: Manifest, work: Work) -> None:
    request = planned.request
    total, missing = (
        sum(getattr(system, count) for system in work.values()) for count in ("requested", "jobs")
    )
    for name in work:
        outer = planned.requested(name)
        print(f"{name}: " + " x ".join(f"{dim} ({len(labels):,})" for dim, labels in outer.items()))
        for dim, labels in outer.items() if request.settings.dry_run else ():
            print(f"  {dim}: {first_few(labels, 100)}")
    files = 1 + sum(layout.file_count() for layout in manifest.layouts.values())
    size = _size(sum(system.expected_bytes() for system in work.values()))
    print(
        f"{total:,} jobs, {missing:,} to run. Expect up to {size} more, and {files:,} files in "
        f"all, in {request.output}",
        flush=True,
    )


def _check_disk(folder: OutputFolder, work: Work, reclaims_store: bool) -> None:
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
