"""The searches' jobs, handed to the sweep's driver as their trials call for them."""

import json
import math
from collections import deque
from typing import Any

import numpy as np

from gridsweep.estimators.variables import Status
from pipeline.config.tune import TuneRequest
from pipeline.store import journal
from pipeline.store.files import replace_file
from pipeline.store.variables import FEW_FRAMES
from pipeline.sweep.execution.batches import Batch, Outcome, indices_of
from pipeline.sweep.execution.progress import Progress
from pipeline.sweep.open_store import OpenStore
from pipeline.tune.search import Job, Score, Search
from pipeline.tune.space import Space


class TrialBacklog:
    """The jobs that the searches still need.

    For a store whose scenarios are all simulated. It starts from the jobs that are there.
    """

    def __init__(self, request: TuneRequest, spaces: list[Space], store: OpenStore) -> None:
        self._store = store
        self._score_name = request.tune.score
        self._file = store.folder.trials(store.manifest.store_id)
        self._scores: dict[Job, Score] = {}
        self._has_truth = {name: self._read(name) for name in store.work}
        self._queue = deque[Batch]()
        self._asked = set[Job]()
        self.errors: list[str] = []
        recorded = json.loads(self._file.read_bytes()) if self._file.exists() else {}
        faults = max(len(work.layout.outer["fault"]) for work in store.work.values())
        self.searches = {
            space.name: Search(space, faults, self._jobs, recorded.get(space.name, []))
            for space in spaces
        }
        self._recorded = recorded | {name: s.recorded for name, s in self.searches.items()}
        for search in self.searches.values():
            self._advance(search)
        self.progress = Progress(
            self._steps_left, 0, max(self._steps_left, 1), "trials and ablations"
        )

    @property
    def left(self) -> int:
        return sum(search.trials_left for search in self.searches.values())

    @property
    def _steps_left(self) -> int:
        return self.left + sum(search.ablations_left for search in self.searches.values())

    @property
    def has_work(self) -> bool:
        return bool(self._queue)

    def next(self, workers: int) -> Batch | None:
        return self._queue.popleft() if self._queue else None

    def account(self, batch: Batch, outcomes: list[Outcome]) -> list[journal.Record]:
        label = self._store.work[batch.system].layout.outer["filter"][batch.indices[0][1]]
        records = []
        before = self._steps_left
        for index, error, values in outcomes:
            self._scores[batch.system, index] = self._score(values or {"status": Status.error})
            if error:
                self.errors.append(f"{label}: {error}")
                records.append(journal.error_record(batch.system, index, error))
        self._advance(self.searches[label.partition("/")[0]])
        if ended := before - self._steps_left:
            self.progress.advance(ended, ended)
        return records

    def _advance(self, search: Search) -> None:
        known = len(search.recorded)
        waiting = search.advance(self._scores)
        if len(search.recorded) > known:  # before any of their jobs can be stored
            replace_file(
                self._file, json.dumps(self._recorded).encode(), self._store.folder.staging
            )
        for values, jobs in waiting:
            new = [job for job in jobs if job not in self._asked]
            self._asked.update(new)
            for name, work in self._store.work.items() if new else ():
                of_system = [index for system, index in new if system == name]
                size = max(1, min(work.batch_size, math.ceil(len(of_system) / 2)))
                chosen = search.space.settings(values)
                batches = (
                    of_system[start : start + size] for start in range(0, len(of_system), size)
                )
                self._queue += (Batch(name, "job", indices, chosen) for indices in batches)

    def _jobs(self, label: str, faults: int) -> list[Job]:
        jobs = []
        for system, work in self._store.work.items():
            (column,) = work.layout.positions("filter", [label])
            chosen = self._has_truth[system]
            rows = np.flatnonzero(chosen.any(axis=tuple(range(1, chosen.ndim))))[:faults]
            for row in rows.tolist():
                jobs += [(system, (row, column, *rest)) for rest in indices_of(chosen[row])]
        return jobs

    def _score(self, values: dict[str, Any]) -> Score:
        if values["status"] != Status.ok:
            return Score(np.nan, np.nan, True)
        angle, speed = map(float, values[self._score_name][:2])
        return Score(angle, speed, bool(values["restarts"] or values["unestimated"] > FEW_FRAMES))

    def _read(self, system: str) -> Any:
        """Take in the stored jobs, and return which of a filter's jobs have a truth."""
        layout = self._store.work[system].layout
        chunks = self._store.folder.chunks(system, layout)
        names = "status", self._score_name, "restarts", "unestimated"
        arrays = {name: chunks.read_whole(name) for name in names}
        # An exception counts as its trial's failure, for good, since later trials rest on that.
        for index in indices_of(arrays["status"] != Status.pending):
            self._scores[system, index] = self._score({n: a[index] for n, a in arrays.items()})
        simulated = chunks.read_whole("scenario_status") == Status.ok
        return layout.jobs_of(simulated)[:, 0]
