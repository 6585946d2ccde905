"""What a worker does: simulate scenarios or run filters, and write the results itself."""

import errno
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from models.dynamics import GridModel
from models.operating_point import Array
from pipeline.config.schema import Experiment
from pipeline.errors import RunError
from pipeline.execution.batches import Batch, Outcome
from pipeline.job import Job
from pipeline.plan import Plan
from pipeline.scenario import simulate_scenario
from pipeline.scores import Scorer, root_mean_by_type
from pipeline.store import journal, lock
from pipeline.store.files import flush_to_disk
from pipeline.store.folder import OutputFolder
from pipeline.store.layout import Index, Layout
from pipeline.store.variables import VARIABLES, Status
from pipeline.systems import System, Timing

_COMMIT_EVERY = 1.0  # seconds
_WARM_UP_FRAMES = 3


@dataclass(frozen=True)
class _Setting:
    """One system at one point of the axes, and where its labels lie among the store's."""

    system: System
    experiment: Experiment
    timing: Timing
    positions: dict[str, list[int]]  # only for dimensions that it does not fill


@dataclass
class Assignment:
    """A plan bound to a store. It is sent with every batch, and unpacked once on each worker."""

    plan: Plan
    folder: OutputFolder
    layouts: dict[str, Layout]
    store_id: str
    lock_token: str
    _settings: dict[Any, _Setting] = field(default_factory=dict)
    _warm: set[tuple[str, str]] = field(default_factory=set)

    def run(self, batch: Batch) -> list[Outcome]:
        outcomes, records, written = [], [], []
        work = self._run_job if batch.per_job else self._simulate
        committed = time.monotonic()
        self._check_lock()
        for position, index in enumerate(batch.indices, 1):
            try:
                arrays, values, setting = work(batch.system, index)
                self._check_lock()
                written += [
                    self._write(batch.system, name, index, array, setting)
                    for name, array in arrays.items()
                ]
                records.append(journal.Record(batch.system, index, values))
                outcomes.append(Outcome(index, None))
            except RunError:
                raise
            except (Exception, SystemExit) as error:
                if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise RunError(f"{error.filename}: {error.strerror}") from None
                outcomes.append(Outcome(index, f"{type(error).__name__}: {error}"))
            if records and (
                position == len(batch.indices) or time.monotonic() > committed + _COMMIT_EVERY
            ):
                flush_to_disk(written)
                journal.append(self.folder.journal(self.store_id), records, self.folder.staging)
                records, written, committed = [], [], time.monotonic()
        return outcomes

    def _check_lock(self) -> None:
        """A worker can outlive its driver, and must not write into another driver's store."""
        if not lock.holds(self.folder.work, self.lock_token):
            raise RunError(f"{self.folder.path}: the lock was removed, or taken by another driver")

    def _setting(self, name: str, labels: dict[str, Any]) -> _Setting:
        layout = self.layouts[name]
        # A scenario does not depend on the other axes, so any of their values will do.
        point = {
            axis: labels.get(axis, values[0]) for axis, values in self.plan.variations.axes.items()
        }
        if (key := (name, repr(point))) not in self._settings:
            experiment = self.plan.variations.at(point)
            system = self.plan.system(name, experiment)
            timing = Timing.of(system.case, experiment)
            times = timing.times
            own: dict[str, list[Any]] = {
                "time": times,
                "snapshot": [
                    times[frame] for frame in timing.snapshot_frames(experiment.store.snapshots)
                ],
                "channel": _bare_model(system).channel_labels,
            }
            positions = {
                dim: layout.positions(dim, own[dim]) for dim in own if own[dim] != layout.inner[dim]
            }
            self._settings[key] = _Setting(system, experiment, timing, positions)
        return self._settings[key]

    def _simulate(
        self, name: str, index: Index
    ) -> tuple[dict[str, Array], dict[str, Any], _Setting]:
        labels = self.layouts[name].labels_at(index, per_job=False)
        setting = self._setting(name, labels)
        scenario = vars(
            simulate_scenario(setting.system, setting.experiment, labels["fault"], labels["seed"])
        )
        arrays = {key: value for key, value in scenario.items() if VARIABLES[key].bulk}
        values = {key: value for key, value in scenario.items() if key not in arrays}
        values["bound_index"] = root_mean_by_type(arrays["bound"], _bare_model(setting.system))
        return arrays, values | {"scenario_status": Status.ok}, setting

    def _run_job(
        self, name: str, index: Index
    ) -> tuple[dict[str, Array], dict[str, Any], _Setting]:
        layout = self.layouts[name]
        labels = layout.labels_at(index, per_job=True)
        setting = self._setting(name, labels)
        experiment, timing = setting.experiment, setting.timing
        truth, measurement, step_variance = (
            self._read(name, variable, layout.scenario_of(index), setting)
            for variable in ("truth", "measurement", "process_variance")
        )
        job = Job(setting.system, experiment, labels["fault"], labels["filter"], labels["seed"])
        factory = self.plan.methods[experiment.filters[job.filter].method].factory
        if (name, job.filter) not in self._warm:  # so that no timed run compiles or loads a kernel
            job.run(factory, measurement[:_WARM_UP_FRAMES], step_variance)
            self._warm.add((name, job.filter))

        scorer = Scorer(truth, timing.snapshot_frames(experiment.store.snapshots))
        result = job.run(factory, measurement, step_variance, scorer.observe)
        model = job.model()
        values = {
            "status": Status[result.status],
            "message": result.message,
            "stop_frame": -1 if result.stop_frame is None else result.stop_frame,
            "frames": result.stop_frame or timing.frames - 1,
            "frame_period": model.period,
            "substeps": model.substeps,
            "seconds": result.seconds,
            "repairs": result.repairs,
            "repaired_frames": result.repaired_frames,
            "downweighted": int(result.suspect.sum()),
        }
        if result.status == "ok":
            values |= scorer.scores(result, model, experiment.store.converged_below)
        arrays = {
            "estimate": result.mean,
            "variance": result.variance,
            "covariance": scorer.covariance,
            "consistency": scorer.consistency(result),
        }
        return arrays, values, setting

    def _read(self, system: str, name: str, index: Index, setting: _Setting) -> Array:
        layout = self.layouts[system]
        entry = (
            self.folder.chunks(system, layout).read(name, index).reshape(layout.entry_shape(name))
        )
        return entry[_selection(name, layout, setting)]

    def _write(
        self, system: str, name: str, index: Index, values: Array, setting: _Setting
    ) -> Path:
        layout = self.layouts[system]
        if values.shape != layout.entry_shape(name):
            values, own = np.full(layout.entry_shape(name), np.nan), values
            values[_selection(name, layout, setting)] = own
        return self.folder.chunks(system, layout).write(name, index, values)


def _selection(name: str, layout: Layout, setting: _Setting) -> Any:
    """The part of a stored entry that this setting fills."""
    dims = VARIABLES[name].inner
    if not setting.positions.keys() & dims:
        return ...
    return np.ix_(*(setting.positions.get(dim, range(len(layout.labels[dim]))) for dim in dims))


def _bare_model(system: System) -> GridModel:
    """A model that is good for its labels only."""
    return GridModel(system.point, np.zeros((len(system.case.machines),) * 2, complex), system.pmus)
