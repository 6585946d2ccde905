"""The work that a store still lacks, handed out in batches of about a second."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.store.layout import Index, Layout
from pipeline.store.variables import FINISHED

_BATCH_SECONDS = 1.0
_LARGEST_BATCH = 200


Stage = Literal["event", "scenario", "job"]
# For each system, the scenarios that wait for each event.
Waiting = dict[str, list[list[Index]]]


class Batch(NamedTuple):
    system: str
    stage: Stage
    indices: list[Index]  # of jobs or scenarios; an event goes by its first scenario


class Outcome(NamedTuple):
    index: Index  # type: ignore[assignment]
    error: str | None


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
        wanted = np.zeros(status.shape, bool)
        wanted[np.ix_(*(layout.positions(dim, requested[dim]) for dim in layout.outer))] = True
        self.missing = wanted & ~np.isin(status, FINISHED)
        self.requested, self.jobs = int(wanted.sum()), int(self.missing.sum())
        self._job_axes = tuple(
            i for i, dim in enumerate(layout.outer) if dim not in layout.scenario_dims
        )
        needed, simulated = (
            self.missing.any(axis=self._job_axes),
            np.isin(scenario_status, FINISHED),
        )
        self._omits_covariances, self.needed = omits_covariances, np.asarray(needed)
        self.to_simulate, self.ready = needed & ~simulated, needed & simulated
        # A rough cost, good enough for batching and for sharing out the time remaining.
        size = len(layout.inner["state"]) + len(layout.inner["channel"])
        self.job_seconds = 0.003 + len(layout.inner["time"]) * (
            5e-5 + (1e-6 * size if omits_covariances else 4e-11 * size**3)
        )
        self.event_seconds = 2.0 * self.job_seconds + len(layout.inner["time"]) * 5e-3

    def expected_bytes(self) -> int:
        each, scenarios = self.layout.bytes_for_each, int(self.to_simulate.sum())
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

    def __init__(self, work: dict[str, SystemWork], waiting: Waiting, workers: int) -> None:
        self._work = work
        self._waiting = {
            (name, group[0]): group for name, groups in waiting.items() for group in groups
        }
        self._queues: dict[Stage, deque[tuple[str, Iterator[Index]]]] = {
            "job": deque(),
            "scenario": deque(),
            "event": deque((name, iter([first])) for name, first in self._waiting),
        }
        self.retries: deque[Batch] = deque()
        self._sizes = {}
        for name, system in work.items():
            free = np.ones_like(system.ready)
            for scenario in itertools.chain.from_iterable(waiting.get(name, [])):
                free[scenario] = False
            self.add_jobs(name, indices_of(system.ready & free))
            self.add_scenarios(name, indices_of(system.to_simulate & free))
            for stage, count in (("job", system.jobs), ("scenario", int(system.to_simulate.sum()))):
                by_time = min(int(_BATCH_SECONDS / system.job_seconds), _LARGEST_BATCH)
                self._sizes[name, stage] = max(1, min(by_time, math.ceil(count / (4 * workers))))

    def waiting_for(self, system: str, event: Index) -> list[Index]:
        return self._waiting[system, event]

    def add_scenarios(self, system: str, scenarios: Iterator[Index]) -> None:
        self._queues["scenario"].append((system, scenarios))

    def add_jobs(self, system: str, scenarios: Iterator[Index]) -> None:
        jobs = itertools.chain.from_iterable(map(self._work[system].jobs_of, scenarios))
        self._queues["job"].append((system, jobs))

    def next(self) -> Batch | None:
        if self.retries:
            return self.retries.popleft()
        for stage, queue in self._queues.items():
            while queue:
                system, pending = queue[0]
                if indices := list(itertools.islice(pending, self._sizes.get((system, stage), 1))):
                    return Batch(system, stage, indices)
                queue.popleft()
        return None
