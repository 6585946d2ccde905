"""A sweep from request to report."""

from dataclasses import replace
from typing import Any

from pipeline.config.sweep import SweepRequest
from pipeline.experiment.systems import describe
from pipeline.store.folder import OutputFolder
from pipeline.sweep.execution.slurm.commands import check_available, is_spare_task
from pipeline.sweep.execution.workers import Workers, ends_cleanly
from pipeline.sweep.open_store import OpenStore, rehearse
from pipeline.sweep.plan import make_plan


def run_sweep(request: SweepRequest) -> int:
    """Run whatever the store lacks, and return the exit status."""
    if is_spare_task(request.settings.cluster):
        return 0
    return ends_cleanly(lambda early_signals: _run(request, early_signals))


def _run(request: SweepRequest, early_signals: list[int]) -> int:
    settings = request.settings
    folder = OutputFolder(request.output.absolute())
    request = _as_long_as_stored(request, folder.existing())
    if not settings.dry_run:
        check_available(settings.cluster)
    planned = make_plan(request)
    for name, details in planned.wanted.details["systems"].items():
        print(describe(name, details))
    if settings.dry_run or not folder.store.exists():
        rehearse(planned, folder)
        if settings.dry_run:
            return 0
    with folder.locked() as lock:
        store = OpenStore.of(planned, folder, lock)
        with Workers(settings.cluster, folder, store.jobs, early_signals) as workers:
            store.run_jobs(workers)
        return report_on(store)


def report_on(store: OpenStore) -> int:
    """Write the report, and return the command's exit status."""
    from pipeline.report.files import write_report

    request = store.planned.request
    write_report(request.output, request.settings.report)
    return 1 if store.list_errors() or store.has_no_truth() else 0


def _as_long_as_stored(request: SweepRequest, stored: dict[str, Any] | None) -> SweepRequest:
    """A store whose events from files were cut at the default duration resumes as it is."""
    if not stored or request.settings.overwrite:
        return request
    was_cut = stored.get("settings", {}).get("simulation.duration")
    if was_cut != request.settings.simulation.duration:
        return request
    return replace(request, states_duration=True)
