"""A validation or a calibration, from request to report."""

import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from models.case import Case
from models.playback.figures import PlantFigures
from models.readers.dynamics_file import DynamicsFile
from models.readers.dyr_accounts import sources_without_model, unmodelled
from models.readers.reduction import INFINITE_INERTIA
from pipeline.calibration import results
from pipeline.calibration.events import Event, events_in, names_of, refuse_repeats
from pipeline.calibration.job import Entries, PlantJob
from pipeline.calibration.priors import check_names, prior_of
from pipeline.calibration.tasks import PlantAssignment, PlantBacklog, kept_file, read_kept
from pipeline.config.calibration import PlantRequest
from pipeline.config.sweep import telling
from pipeline.estimators.grid import model_notes
from pipeline.experiment.systems import read_case
from pipeline.recordings.reading import read_recording
from pipeline.runtime.versions import all_versions
from pipeline.store.folder import OutputFolder
from pipeline.store.lock import Lock
from pipeline.store.plants import Verdict
from pipeline.store.variables import FORMAT_VERSION
from pipeline.sweep.execution.slurm.commands import check_available, is_spare_task
from pipeline.sweep.execution.workers import Workers, ends_cleanly
from textfiles.errors import InputError, first_few


@dataclass(frozen=True)
class _Inputs:
    case: Case
    file: DynamicsFile | None
    events: list[Event]
    plants: dict[int, PlantFigures]  # by their places in the case
    findings: list[str]


def run_plants(request: PlantRequest) -> int:
    """The exit status is 1 if a task raised an error. A model that fails is a result."""
    if is_spare_task(request.settings.cluster):
        return 0
    return ends_cleanly(lambda early_signals: _run(request, early_signals))


def _run(request: PlantRequest, early_signals: list[int]) -> int:
    settings, folder = request.settings, OutputFolder(request.output.absolute())
    if (existing := folder.existing()) and not (settings.overwrite or _is_same(existing, request)):
        raise InputError(
            f"{folder.store} holds other results; choose another output=, or add overwrite=true"
        )
    check_available(settings.cluster)
    inputs = _read(request)
    _keep_users_files(request, folder, results.calibrated_name(inputs.file))
    print(*inputs.case.notes, *inputs.findings, sep="\n", flush=True)
    jobs = [
        PlantJob(
            plant,
            inputs.case.frequency,
            [event.terminals[index][1] for event in inputs.events if index in event.terminals],
            prior_of(plant, settings),
            settings.tolerance,
            request.calibrates,
            tuple((r.kind, r.model) for r in unmodelled(inputs.case.records, plant.machine)),
        )
        for index, plant in inputs.plants.items()
    ]
    with folder.locked() as lock:
        found = _results(request, folder, jobs, lock, early_signals)
        _publish(request, folder, inputs, found)
    return int(any(entries["verdict"] == Verdict.error for entries in found))


def _read(request: PlantRequest) -> _Inputs:
    settings = request.settings
    system = settings.systems[settings.system]
    case = read_case(settings.system, system, needs_network=False)
    wanted = {case.find_machine(site, "machines") for site in settings.machines or ()}
    names = names_of([Path(own.path) for own in request.recordings])
    events, findings = [], []
    for own, name in zip(request.recordings, names, strict=True):
        recording = read_recording(own, case, has_event=False, plays_back=True)
        if recording.frequency and not case.states_frequency:
            stated = system.model_copy(update={"frequency": recording.frequency})
            case = read_case(settings.system, stated, needs_network=False)
        events += (found := events_in(recording, name, case, settings.events))
        findings.append("; ".join([f"{name}: {recording.findings[0]}", *recording.findings[1:]]))
        findings += [f"  {_described(event)}" for event in found]
    refuse_repeats(events)

    recorded = {machine for event in events for machine in event.terminals}
    if lacking := [case.sites[machine] for machine in sorted(wanted - recorded)]:
        raise InputError(f"machines: no recording has enough whole frames of {first_few(lacking)}")
    file = DynamicsFile(Path(system.dynamics).expanduser()) if system.dynamics else None
    plants = {
        index: PlantFigures(
            m,
            [c for c in case.controllers if c.machine == m.number],
            file.listings if file else None,
        )
        for index in sorted(wanted or recorded)
        if (m := case.machines[index]).h < INFINITE_INERTIA
    }
    if not plants:
        raise InputError("recordings: no machine with a model has enough whole frames in a row")
    check_names(settings, [*plants.values()])
    if others := [site for k, site in enumerate(case.sites) if not wanted and k not in plants]:
        findings.append(
            f"not tested, for want of a recording or an inertia: bus {first_few(others)}"
        )
    if units := sources_without_model(case):
        findings.append(f"not tested, for want of a model here: {first_few(units, 4, '; ')}")
    findings += model_notes([plant.machine for plant in plants.values()], detailed=True)
    return _Inputs(case, file, events, plants, findings)


def _described(event: Event) -> str:
    start = (
        "at rest"
        if event.at_rest
        else "with no frames at rest, so its first half second is not judged"
    )
    return f"an event from {event.time[0]:.6g} to {event.time[-1]:.6g} s, which begins {start}"


def _keep_users_files(request: PlantRequest, folder: OutputFolder, calibrated: str) -> None:
    system = request.settings.systems[request.settings.system]
    for given in filter(None, (system.path, system.dynamics)):
        path = Path(given).expanduser().resolve()
        if path.parent == folder.path.resolve() and path.stem == "calibrated":
            raise InputError(f"output: {given} would be replaced there; choose another folder")
    folder.refuse_to_replace(
        ["validation.csv", *(["parameters.csv", calibrated] if request.calibrates else [])]
    )


def _results(
    request: PlantRequest,
    folder: OutputFolder,
    jobs: list[PlantJob],
    lock: Lock,
    early_signals: list[int],
) -> list[Entries]:
    if request.settings.overwrite:
        shutil.rmtree(folder.fits, ignore_errors=True)
    folder.fits.mkdir(exist_ok=True)
    backlog = PlantBacklog(assignment := PlantAssignment(folder), jobs)
    missing = len(backlog.waiting)
    print(
        f"Machines to {request.command}: {missing:,}; already stored: {len(jobs) - missing:,}",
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
    own = request.settings.model_dump(exclude={"output", "overwrite", "report", "cluster"})
    return own | {"recordings": [recording.path for recording in request.recordings]}


def _is_same(stored: dict[str, Any], request: PlantRequest) -> bool:
    _, _, module, *earlier = shlex.split(stored["commands"][-1])
    return module == f"pipeline.{request.command}" and (
        stored["config"] == _config(request) or telling(earlier) == telling(request.arguments)
    )


def _publish(
    request: PlantRequest, folder: OutputFolder, inputs: _Inputs, found: list[Entries]
) -> None:
    from pipeline.report.files import write_report

    case, system, name = inputs.case, request.settings.system, results.calibrated_name(inputs.file)
    group = results.dataset_of(case, inputs.plants, inputs.events, found, request.calibrates)
    group.attrs = {"creator": "gridsweep", "system": system}
    attributes = {
        "creator": "gridsweep",
        "kind": "calibration" if request.calibrates else "validation",
        "format_version": FORMAT_VERSION,
        "config": _config(request),
        "versions": all_versions(),
        "details": {"systems": {system: {"notes": [*case.notes]}}},
        "findings": [finding.strip() for finding in inputs.findings],
        "commands": [
            shlex.join(["python", "-m", f"pipeline.{request.command}", *request.arguments])
        ],
        "arrays": {system: list(group.variables)},
    } | ({"appended": [name]} if request.calibrates else {})
    if folder.store.exists():
        folder.discard()
    folder.publish(attributes, {system: group})
    if request.calibrates:
        folder.replace_calibrated(
            {name: results.calibrated_text(case, inputs.file, inputs.plants, found)}
        )
    write_report(request.output, request.settings.report)
    if request.calibrates and group["determined"].any():
        setting = shlex.quote(f"estimator.calibration={request.output}")
        print(f"To estimate with these figures and their covariance, add {setting}")
