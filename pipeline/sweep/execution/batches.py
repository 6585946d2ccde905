"""The work that a store still lacks, handed out in batches of about a second."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.config import schema
from pipeline.store import journal
from pipeline.store.layout import Index, Layout
from pipeline.store.variables import FINISHED
from pipeline.sweep.execution.progress import Progress

_BATCH_SECONDS = 1.0
_LARGEST_BATCH = 200


Stage = Literal["event", "scenario", "job"]
# For each system, the scenarios that wait for each event.
Waiting = dict[str, list[list[Index]]]


class Batch(NamedTuple):
    system: str
    stage: Stage
    indices: list[Index]  # of jobs or scenarios; an event goes by its first scenario
    trial: schema.Filter | None = None  # the settings of a filter that the plan does not have


class Outcome(NamedTuple):
    index: Index  # type: ignore[assignment]
    error: str | None
    values: dict[str, Any] | None = None  # a trial's scores


class SystemWork:
    """Which of one system's requested jobs are unfinished, at a byte for each."""

    def __init__(
        self,
        layout: Layout,
        requested: dict[str, list[Any]],
        status: NDArray[Any],
        scenario_status: NDArray[Any],
        omits_covariances: bool,
    ) -> None:
        self.layout = layout
        wanted = layout.among(requested)
        self.missing = wanted & ~np.isin(status, FINISHED)
        self.requested, self.jobs = int(wanted.sum()), int(self.missing.sum())
        self._job_axes = tuple(
            i for i, dim in enumerate(layout.outer) if dim not in layout.scenario_dims
        )
        needed = self.missing.any(axis=self._job_axes)
        simulated = np.isin(scenario_status, FINISHED)
        self._omits_covariances = omits_covariances
        self.needed = np.asarray(needed)
        self.to_simulate = needed & ~simulated
        self.ready = needed & simulated
        # A rough cost, good enough for batching and for sharing out the time remaining.
        size = len(layout.inner["state"]) + len(layout.inner["channel"])
        self.job_seconds = 0.003 + len(layout.inner["time"]) * (
            5e-5 + (1e-6 * size if omits_covariances else 4e-11 * size**3)
        )
        self.batch_size = max(1, min(int(_BATCH_SECONDS / self.job_seconds), _LARGEST_BATCH))
        self.event_seconds = 2.0 * self.job_seconds + len(layout.inner["time"]) * 5e-3

    def expected_bytes(self) -> int:
        each = self.layout.bytes_for_each
        scenarios = int(self.to_simulate.sum())
        unwritten = 8 * math.prod(self.layout.entry_shape("covariance")) * self._omits_covariances
        return self.jobs * (each(True) - unwritten) + scenarios * each(False)

    def jobs_of(self, scenario: Index) -> Iterator[Index]:
        fixed = dict(zip(self.layout.scenario_dims, scenario, strict=True))
        ranges = (
            [fixed[dim]] if dim in fixed else range(len(labels))
            for dim, labels in self.layout.outer.items()
        )
        return (job for job in itertools.product(*ranges) if self.missing[job])


def indices_of(mask: NDArray[np.bool_]) -> Iterator[Index]:
    return (index for index in np.ndindex(mask.shape) if mask[index])


class Backlog:
    """Hands out jobs whose scenario is stored, then more scenarios, and then more events."""

    def __init__(self, work: dict[str, SystemWork], waiting: Waiting) -> None:
        self._work = work
        self._waiting = {
            (name, group[0]): group for name, groups in waiting.items() for group in groups
        }
        self._queues: dict[Stage, deque[tuple[str, Iterator[Index]]]] = {
            "job": deque(),
            "scenario": deque(),
            "event": deque((name, iter([first])) for name, first in self._waiting),
        }
        cost = sum(w.jobs * w.job_seconds for w in work.values())
        cost += sum(len(waiting[name]) * w.event_seconds for name, w in work.items())
        self.progress = Progress(sum(w.jobs for w in work.values()), len(self._waiting), cost)
        self._counts: dict[tuple[str, Stage], int] = {}
        for name, system in work.items():
            free = np.ones_like(system.ready)
            for scenario in itertools.chain.from_iterable(waiting.get(name, [])):
                free[scenario] = False
            self._add_jobs(name, indices_of(system.ready & free))
            self._add_scenarios(name, indices_of(system.to_simulate & free))
            self._counts[name, "job"] = system.jobs
            self._counts[name, "scenario"] = int(system.to_simulate.sum())

    def _add_scenarios(self, system: str, scenarios: Iterator[Index]) -> None:
        self._queues["scenario"].append((system, scenarios))

    def _add_jobs(self, system: str, scenarios: Iterator[Index]) -> None:
        jobs = itertools.chain.from_iterable(map(self._work[system].jobs_of, scenarios))
        self._queues["job"].append((system, jobs))

    def next(self, workers: int) -> Batch | None:
        for stage, queue in self._queues.items():
            while queue:
                system, pending = queue[0]
                share = math.ceil(self._counts.get((system, stage), 1) / (4 * workers))
                size = max(1, min(self._work[system].batch_size, share))
                if indices := list(itertools.islice(pending, size)):
                    return Batch(system, stage, indices)
                queue.popleft()
        return None

    def account(self, batch: Batch, outcomes: list[Outcome]) -> list[journal.Record]:
        work = self._work[batch.system]
        errors = [(outcome.index, outcome.error) for outcome in outcomes if outcome.error]
        done = (outcome.index for outcome in outcomes if not outcome.error)
        if batch.stage == "event":
            self.progress.advance_event(work.event_seconds)
            waiting = self._waiting[batch.system, batch.indices[0]]
            errors = [(scenario, error) for _, error in errors for scenario in waiting]
            self._add_scenarios(batch.system, iter([] if errors else waiting))
        elif batch.stage == "scenario":
            self._add_jobs(batch.system, done)
        if batch.stage != "job":
            errors = [
                (job, f"in the simulation: {error}")
                for at, error in errors
                for job in work.jobs_of(at)
            ]
        if ended := len(outcomes if batch.stage == "job" else errors):
            self.progress.advance(ended, ended * work.job_seconds)
        return [journal.error_record(batch.system, job, message) for job, message in errors]
