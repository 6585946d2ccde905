"""A validation or a calibration, from request to report."""

import shlex
import shutil
from pathlib import Path
from typing import Any

from gridsweep.calibration.entries import Entries
from gridsweep.calibration.events import names_of
from gridsweep.calibration.job import PlantJob
from gridsweep.calibration.study import Study
from gridsweep.calibration.variables import Verdict
from gridsweep.recordings.reading import read_file
from pipeline.calibration.tasks import PlantAssignment, PlantBacklog, kept_file, read_kept
from pipeline.config.calibration import PlantRequest
from pipeline.config.sweep import telling
from pipeline.experiment.systems import read_case
from pipeline.runtime.versions import all_versions
from pipeline.store.folder import OutputFolder
from pipeline.store.lock import Lock
from pipeline.store.plants import plant_group
from pipeline.store.variables import FORMAT_VERSION
from pipeline.sweep.execution.slurm.commands import check_available, is_spare_task
from pipeline.sweep.execution.workers import Workers, ends_cleanly
from textfiles.errors import InputError


def run_plants(request: PlantRequest) -> int:
    """The exit status is 1 if a task raised an error. A model that fails is a result."""
    if is_spare_task(request.settings.cluster):
        return 0
    return ends_cleanly(lambda early_signals: _run(request, early_signals))


def _run(request: PlantRequest, early_signals: list[int]) -> int:
    settings = request.settings
    folder = OutputFolder(request.output.absolute())
    if (existing := folder.existing()) and not (settings.overwrite or _is_same(existing, request)):
        raise InputError(
            f"{folder.store} holds other results; choose another output=, or add overwrite=true"
        )
    check_available(settings.cluster)
    study = _study(request)
    _keep_users_files(request, folder, study.calibrated_name)
    print(*study.case.notes, *study.findings, sep="\n", flush=True)
    with folder.locked() as lock:
        outcomes = _outcomes(request, folder, study.jobs(), lock, early_signals)
        _publish(request, folder, study, outcomes)
    return int(any(entries["verdict"] == Verdict.error for entries in outcomes))


def _study(request: PlantRequest) -> Study:
    settings, files = request.settings, request.recordings
    case = read_case(settings.system, settings.systems[settings.system], needs_network=False)
    names = names_of([Path(file.name) for file in files])
    # One at a time, since only their events are kept.
    recordings = (read_file(file, case, has_event=False, needs_angles=False) for file in files)
    return Study.of(case, zip(names, recordings, strict=True), settings.options, request.calibrates)


def _keep_users_files(request: PlantRequest, folder: OutputFolder, calibrated: str) -> None:
    system = request.settings.systems[request.settings.system]
    for given in filter(None, (system.path, system.dynamics)):
        path = Path(given).expanduser().resolve()
        if path.parent == folder.path.resolve() and path.stem == "calibrated":
            raise InputError(f"output: {given} would be replaced there; choose another folder")
    folder.refuse_to_replace(
        [
            "validation.csv",
            "units.csv",
            *(["parameters.csv", "means.csv", calibrated] if request.calibrates else []),
        ]
    )


def _outcomes(
    request: PlantRequest,
    folder: OutputFolder,
    jobs: list[PlantJob],
    lock: Lock,
    early_signals: list[int],
) -> list[Entries]:
    if request.settings.overwrite:
        shutil.rmtree(folder.fits, ignore_errors=True)
    folder.fits.mkdir(exist_ok=True)
    assignment = PlantAssignment(folder)
    backlog = PlantBacklog(assignment, jobs)
    missing = len(backlog.waiting)
    print(
        f"Plants to {request.command}: {missing:,}; already stored: {len(jobs) - missing:,}",
        flush=True,
    )
    if missing:
        with Workers(request.settings.cluster, folder, missing, early_signals) as workers:
            workers.drive(assignment, backlog, lock)
    files = [kept_file(folder, job) for job in jobs]
    for stale in {*folder.fits.glob("*.npz")} - {*files}:
        stale.unlink()
    return [
        {"verdict": Verdict.error, "notes": backlog.errors[k]}
        if k in backlog.errors
        else read_kept(path)
        for k, path in enumerate(files)
    ]


def _config(request: PlantRequest) -> dict[str, Any]:
    config = request.settings.model_dump(exclude={"output", "overwrite", "report", "cluster"})
    return config | {"recordings": [recording.name for recording in request.recordings]}


def _is_same(stored: dict[str, Any], request: PlantRequest) -> bool:
    _, _, module, *earlier = shlex.split(stored["commands"][-1])
    return module == f"pipeline.{request.command}" and (
        stored["config"] == _config(request) or telling(earlier) == telling(request.arguments)
    )


def _publish(
    request: PlantRequest, folder: OutputFolder, study: Study, outcomes: list[Entries]
) -> None:
    from pipeline.report.files import write_report

    system, name = request.settings.system, study.calibrated_name
    group = plant_group(study.results(outcomes), system)
    attributes = {
        "creator": "gridsweep",
        "kind": "calibration" if request.calibrates else "validation",
        "format_version": FORMAT_VERSION,
        "config": _config(request),
        "versions": all_versions(),
        "details": {"systems": {system: {"notes": [*study.case.notes]}}},
        "findings": [finding.strip() for finding in study.findings],
        "commands": [
            shlex.join(["python", "-m", f"pipeline.{request.command}", *request.arguments])
        ],
        "arrays": {system: list(group.variables)},
    } | ({"appended": [name]} if request.calibrates else {})
    if folder.store.exists():
        folder.discard()
    folder.publish(attributes, {system: group})
    if request.calibrates:
        folder.replace_calibrated({name: study.calibrated_file(outcomes)})
    write_report(request.output, request.settings.report)
    if request.calibrates and group["determined"].any():
        setting = shlex.quote(f"estimator.calibration={request.output}")
        print(f"To estimate with these figures and their covariance, add {setting}")
