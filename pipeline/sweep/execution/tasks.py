"""What a worker does: simulate events or scenarios, or run filters, and write the results
itself.
"""

import errno
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridsweep.estimators.variables import Status
from numerics.arrays import Array
from pipeline.config.schema import Experiment, Filter
from pipeline.experiment.job import Job
from pipeline.experiment.scenario import lead_in, simulate_scenario
from pipeline.experiment.scores import Scorer, finding_scores
from pipeline.experiment.systems import System, Timing
from pipeline.experiment.truths.base import Truth
from pipeline.experiment.truths.catalogue import truth_of
from pipeline.experiment.truths.event import NoTruth, failure_bytes
from pipeline.runtime.errors import RunError
from pipeline.store import journal, lock
from pipeline.store.files import flush_to_disk, replace_file
from pipeline.store.folder import OutputFolder
from pipeline.store.layout import Index, Layout
from pipeline.store.trajectories import mean_by_type
from pipeline.store.variables import VARIABLES
from pipeline.sweep.execution.batches import Batch, Outcome, indices_of
from pipeline.sweep.system_plan import Plan

_COMMIT_EVERY = 1.0  # seconds
_WARM_UP_FRAMES = 3


@dataclass(frozen=True)
class _Setting:
    """One system at one point of the axes, and where its labels lie among the store's."""

    system: System
    experiment: Experiment
    timing: Timing
    positions: dict[str, list[int]]  # only for dimensions that it does not fill


# Bulk arrays to write, small values for the journal, and where they belong.
Output = tuple[dict[str, Array], dict[str, Any], _Setting]


@dataclass
class Assignment:
    """A plan bound to a store. It is sent with every batch, and unpacked once on each worker."""

    plan: Plan
    folder: OutputFolder
    layouts: dict[str, Layout]
    store_id: str
    lock_token: str
    _settings: dict[Any, _Setting] = field(default_factory=dict)
    _warm: set[tuple[str, str, str, type]] = field(default_factory=set)

    def run(self, batch: Batch) -> list[Outcome]:
        outcomes: list[Outcome] = []
        records: list[journal.Record] = []
        written: list[Path] = []
        run_job = partial(self._run_job, trial=batch.trial)
        work = {"event": self._keep_event, "scenario": self._simulate}.get(batch.stage, run_job)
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
                if values:
                    records.append(journal.Record(batch.system, index, values))
                outcomes.append(Outcome(index, None, values if batch.trial else None))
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
                records = []
                written = []
                committed = time.monotonic()
        return outcomes

    def simulators(self) -> dict[str, Truth[Any]]:
        """The truths whose events are tasks of their own, by name."""
        variations = self.plan.variations
        points = [{"truth": name} for name in variations.axes.get("truth", [])] or [{}]
        truths = (truth_of(variations.at(point)) for point in points)
        return {truth.simulator: truth for truth in truths if truth.simulator}

    def missing_events(self, name: str, scenarios: NDArray[np.bool_]) -> list[list[Index]]:
        """Return the scenarios that wait for each event that has yet to be simulated."""
        waiting: dict[Path, list[Index]] = {}
        for index in indices_of(scenarios) if self.simulators() else ():
            system, experiment, fault, seed = self._scenario(name, index)[1]
            if (truth := truth_of(experiment)).simulator:
                path = truth.event_path(system, fault, seed, self.folder.events)
                waiting.setdefault(path, []).append(index)
        return [group for path, group in waiting.items() if not path.exists()]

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
            of_scenario: dict[str, list[Any]] = {
                "time": times,
                "snapshot": [
                    times[frame] for frame in timing.snapshot_frames(experiment.store.snapshots)
                ],
                "channel": system.channels.labels(system.case),
            }
            positions = {
                dim: layout.positions(dim, of_scenario[dim])
                for dim in of_scenario
                if of_scenario[dim] != layout.inner[dim]
            }
            self._settings[key] = _Setting(system, experiment, timing, positions)
        return self._settings[key]

    def _scenario(
        self, name: str, index: Index
    ) -> tuple[_Setting, tuple[System, Experiment, str, int]]:
        labels = self.layouts[name].labels_at(index, per_job=False)
        setting = self._setting(name, labels)
        return setting, (setting.system, setting.experiment, labels["fault"], labels["seed"])

    def _keep_event(self, name: str, index: Index) -> Output:
        setting, (system, experiment, fault, seed) = self._scenario(name, index)
        truth = truth_of(experiment)
        try:
            data = truth.simulate(system, fault, seed).to_bytes()
        except NoTruth as failure:
            data = failure_bytes(failure)
        self._check_lock()
        replace_file(
            self.folder.events / truth.event_file(system, fault, seed), data, self.folder.staging
        )
        return {}, {}, setting

    def _simulate(self, name: str, index: Index) -> Output:
        setting, chosen = self._scenario(name, index)
        try:
            scenario = vars(simulate_scenario(*chosen, self.folder.events, self._has_bounds(name)))
        except NoTruth as failure:
            blank = np.full(self.layouts[name].entry_shape("truth"), np.nan)
            values = {"truth_notes": str(failure), "scenario_status": Status.no_truth}
            values |= {
                "older_truth": failure.is_older,
                "lost_synchronism": failure.lost_synchronism,
            }
            return {"truth": blank}, values, setting
        given = {key: value for key, value in scenario.items() if value is not None}
        arrays = {key: value for key, value in given.items() if VARIABLES[key].bulk}
        small = {key: value for key, value in given.items() if key not in arrays}
        if "bound" in arrays:
            bound = mean_by_type(arrays["bound"], setting.system.state_labels)
            small["bound_index"] = np.sqrt(bound).tolist()
        return arrays, small | {"scenario_status": Status.ok}, setting

    def _has_bounds(self, name: str) -> bool:
        return self.plan.keeps_trajectories and name not in self.plan.without_covariances

    def _run_job(self, name: str, index: Index, trial: Filter | None) -> Output:
        layout = self.layouts[name]
        labels = layout.labels_at(index, per_job=True)
        scenario = layout.scenario_of(index)
        setting = self._setting(name, labels)
        experiment, timing = setting.experiment, setting.timing
        if trial:
            experiment = experiment.model_copy(update={"filters": {labels["filter"]: trial}})
        if np.isnan(truth := self._read(name, "truth", scenario, setting)).all():
            return {}, {"status": Status.no_truth}, setting
        measurement = self._read(name, "measurement", scenario, setting)
        step_variance = None
        if truth_of(experiment).is_filters_model:
            step_variance = self._read(name, "process_variance", scenario, setting)
        system = setting.system
        fault = labels["fault"]
        seed = labels["seed"]
        job = Job(system, experiment, fault, labels["filter"], seed)
        method = self.plan.methods[experiment.filters[job.filter].method]
        estimator = job.estimator(method, step_variance)
        earlier = measurement[:0]
        if estimator.takes_lead_in:
            earlier = lead_in(system, experiment, fault, seed, self.folder.events)
        phasors = system.channels.to_phasors(np.vstack([earlier, measurement]))
        kind = name, job.filter, estimator.inputs.fidelity.name, type(estimator)
        is_whole = self.plan.keeps_trajectories
        if is_whole and kind not in self._warm:
            self._warm.add(kind)  # so that no timed run compiles or loads a kernel
            job.estimator(method, step_variance).run(phasors[:_WARM_UP_FRAMES])
        dense = name not in self.plan.without_covariances
        snapshots = timing.snapshot_frames(experiment.store.snapshots) if dense else []
        scorer = Scorer(system, truth, snapshots, estimator)
        run = estimator.run(phasors, len(earlier), scorer.observe if is_whole else None)
        result = run.estimates
        kept = ("message", "seconds", "repairs", "restarts", "repaired_frames")
        values = {key: getattr(run, key) for key in kept} | {
            "status": Status[run.status],
            "stop_frame": -1 if run.stop_frame is None else run.stop_frame,
            "frames": run.stop_frame or timing.frames - 1,
            "frame_period": estimator.inputs.period,
            "substeps": estimator.substeps,
            "downweighted": int(result.suspect.sum()),
        }
        if run.status == "ok":
            values |= scorer.scores(result, experiment.store.converged_below)
        if estimator.inputs.finds_event:
            source = truth_of(experiment)
            tripped = source.tripped_branch(system, fault)
            cleared = len(earlier) * estimator.inputs.period
            values |= finding_scores(
                estimator.events, system, tripped, cleared, source.knows_event(fault)
            )
        if not is_whole:
            return {}, values, setting
        arrays = {
            "estimate": scorer.stored(result.mean),
            "variance": scorer.stored(result.variance),
            "consistency": scorer.consistency(result),
        }
        return arrays | ({"covariance": scorer.covariance} if dense else {}), values, setting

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
        if (selection := _selection(name, layout, setting)) is not ...:
            values, given = np.full(layout.entry_shape(name), np.nan), values
            values[selection] = given
        return self.folder.chunks(system, layout).write(name, index, values)


def _selection(name: str, layout: Layout, setting: _Setting) -> Any:
    """The part of a stored entry that this setting fills."""
    dims = VARIABLES[name].inner
    if not setting.positions.keys() & dims:
        return ...
    return np.ix_(*(setting.positions.get(dim, range(len(layout.labels[dim]))) for dim in dims))
