"""The machines that an output folder still lacks, as Dask tasks. Each result is kept in a file."""

import hashlib
import io
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from gridsweep.calibration.entries import Entries
from gridsweep.calibration.job import PlantJob
from gridsweep.calibration.variables import PLANT_VARIABLES
from pipeline.runtime.versions import source_digest
from pipeline.store import journal
from pipeline.store.files import replace_file
from pipeline.store.folder import OutputFolder
from pipeline.store.layout import Layout
from pipeline.sweep.execution.batches import Batch, Outcome
from pipeline.sweep.execution.progress import Progress

_DEPENDS_ON = ("numerics", "models", "filters", "gridsweep/calibration", "gridsweep/oscillations")


@dataclass(frozen=True)
class PlantAssignment:
    """A job goes by way of the folder, since every task is sent the whole assignment."""

    folder: OutputFolder
    store_id: str = "plants"
    layouts: dict[str, Layout] = field(default_factory=dict)

    def job_file(self, number: int) -> Path:
        return self.folder.staging / f"plant-{number}"

    def run(self, batch: Batch) -> list[Outcome]:
        (index,) = batch.indices
        job: PlantJob = pickle.loads(self.job_file(index[0]).read_bytes())
        replace_file(kept_file(self.folder, job), _packed(job.run()), self.folder.staging)
        return [Outcome(index, None)]


class PlantBacklog:
    """The largest plants come first, so that no worker is left with one at the end."""

    def __init__(self, assignment: PlantAssignment, jobs: Sequence[PlantJob]) -> None:
        self._assignment = assignment
        self._jobs = jobs
        self._costs = [
            len(job.parameters.parameters) * sum(len(e.voltage) for e in job.events) for job in jobs
        ]
        missing = (
            k for k, job in enumerate(jobs) if not kept_file(assignment.folder, job).exists()
        )
        self.waiting = sorted(missing, key=self._costs.__getitem__)
        self.progress = Progress(
            len(self.waiting), 0, sum(self._costs[k] for k in self.waiting), "plants"
        )
        self.errors: dict[int, str] = {}

    def next(self, workers: int) -> Batch | None:
        if not self.waiting:
            return None
        number = self.waiting.pop()
        staging = self._assignment.folder.staging
        replace_file(self._assignment.job_file(number), pickle.dumps(self._jobs[number]), staging)
        return Batch("plants", "job", [(number,)])

    def account(self, batch: Batch, outcomes: list[Outcome]) -> list[journal.Record]:
        for (number,), error, _ in outcomes:
            self.progress.advance(1, self._costs[number])
            if error:
                self.errors[number] = error
        return []


def kept_file(folder: OutputFolder, job: PlantJob) -> Path:
    return folder.fits / f"{_digest(job)}.npz"


def _digest(job: PlantJob) -> str:
    """Return a digest of all that the job's result depends on, but for where its files are."""
    plant, prior = job.parameters, job.prior
    parts = [
        plant.layout,
        None if plant.layout.transfers is None else plant.layout.transfers.round(12).tolist(),
        [replace(parameter, place="") for parameter in plant.parameters],
        source_digest(_DEPENDS_ON),
        prior.spreads.tolist(),
        prior.chosen.tolist(),
        prior.pmu_error,
        job.unmodelled,
        job.frequency,
        job.tolerance,
        job.calibrates,
    ]
    digest = hashlib.sha256(repr(parts).encode())
    digest.update(repr([(o.start, o.until, o.events) for o in job.oscillating]).encode())
    for event in (*job.events, *(stretch.terminals for stretch in job.oscillating)):
        digest.update(repr((event.period, event.quiet_frames)).encode())
        digest.update(b"" if event.frequency is None else event.frequency.tobytes())
        digest.update(np.column_stack([event.voltage, event.current, event.field]).tobytes())
    return digest.hexdigest()[:24]


def _has_frames(name: str) -> bool:
    return "frame" in PLANT_VARIABLES[name].dims


def _packed(entries: Entries) -> bytes:
    """Events differ in length, so their courses are laid end to end."""
    arrays = {name: values for name, values in entries.items() if not _has_frames(name)}
    for name in filter(_has_frames, entries):
        with np.errstate(over="ignore"):  # a playback that runs away becomes infinite
            arrays[name] = np.concatenate(entries[name], dtype=np.float32)
        arrays[f"{name} ends"] = np.cumsum([len(course) for course in entries[name]])[:-1]
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def read_kept(path: Path) -> Entries:
    with np.load(path) as saved:
        return {
            name: np.split(saved[name], saved[f"{name} ends"])
            if _has_frames(name)
            else saved[name][()]
            for name in saved.keys() & PLANT_VARIABLES.keys()
        }
