"""The work that a store still lacks, handed out in batches of about a second."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.store.layout import Index, Layout
from pipeline.store.variables import FINISHED

_BATCH_SECONDS = 1.0
_LARGEST_BATCH = 200


class Batch(NamedTuple):
    system: str
    per_job: bool  # filters to run, or else scenarios to simulate
    indices: list[Index]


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
        self.to_simulate, self.ready = needed & ~simulated, needed & simulated
        # A rough cost, good enough for batching and for sharing out the time remaining.
        size = len(layout.inner["state"]) + len(layout.inner["channel"])
        self.job_seconds = 0.003 + len(layout.inner["time"]) * (5e-5 + 4e-11 * size**3)

    def expected_bytes(self) -> int:
        scenarios = int(self.to_simulate.sum())
        return self.jobs * self.layout.bytes_for_each(
            True
        ) + scenarios * self.layout.bytes_for_each(False)

    def jobs_of(self, scenario: Index) -> Iterator[Index]:
        fixed = dict(zip(self.layout.scenario_dims, scenario, strict=True))
        ranges = (
            [fixed[dim]] if dim in fixed else range(len(labels))
            for dim, labels in self.layout.outer.items()
        )
        return (job for job in itertools.product(*ranges) if self.missing[job])


def _indices(mask: NDArray[np.bool_]) -> Iterator[Index]:
    return (index for index in np.ndindex(mask.shape) if mask[index])


class Backlog:
    """Hands out jobs whose scenario is stored before it hands out more scenarios."""

    def __init__(self, work: dict[str, SystemWork], workers: int) -> None:
        self._work = work
        self._unsimulated = {name: _indices(system.to_simulate) for name, system in work.items()}
        self._ready: deque[tuple[str, Iterator[Index]]] = deque()
        self.retries: deque[Batch] = deque()
        self._sizes = {}
        for name, system in work.items():
            self.add_scenarios(name, _indices(system.ready))
            for per_job, count in ((True, system.jobs), (False, int(system.to_simulate.sum()))):
                by_time = min(int(_BATCH_SECONDS / system.job_seconds), _LARGEST_BATCH)
                self._sizes[name, per_job] = max(1, min(by_time, math.ceil(count / (4 * workers))))

    def add_scenarios(self, system: str, scenarios: Iterator[Index]) -> None:
        self._ready.append(
            (system, itertools.chain.from_iterable(map(self._work[system].jobs_of, scenarios)))
        )

    def next(self) -> Batch | None:
        if self.retries:
            return self.retries.popleft()
        while self._ready:
            system, jobs = self._ready[0]
            if indices := list(itertools.islice(jobs, self._sizes[system, True])):
                return Batch(system, True, indices)
            self._ready.popleft()
        for system, scenarios in self._unsimulated.items():
            if indices := list(itertools.islice(scenarios, self._sizes[system, False])):
                return Batch(system, False, indices)
        return None
