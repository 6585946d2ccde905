"""Feeding batches to the workers, a few at a time, until none are left or a signal comes."""

import pickle
import queue
import time
import uuid
import zlib
from collections import deque
from typing import Any, Protocol

import cloudpickle
from distributed import Future, KilledWorker

from pipeline.runtime.errors import RunError
from pipeline.store import journal
from pipeline.store.folder import OutputFolder
from pipeline.store.layout import Layout
from pipeline.store.lock import Lock
from pipeline.sweep.execution.batches import Batch, Outcome
from pipeline.sweep.execution.pool import Pool
from pipeline.sweep.execution.progress import Progress
from pipeline.sweep.execution.worker import portable_entry

_FOLD_EVERY = 4.0  # seconds
_LOOK_EVERY = 1.0


class Assignment(Protocol):
    """What every task is sent. It has a method `run(batch)`, which gives the batch's outcomes."""

    @property
    def folder(self) -> OutputFolder: ...

    @property
    def store_id(self) -> str: ...

    @property
    def layouts(self) -> dict[str, Layout]: ...


class BatchSource(Protocol):
    progress: Progress

    def next(self, workers: int) -> Batch | None: ...

    def account(self, batch: Batch, outcomes: list[Outcome]) -> list[journal.Record]:
        """Take in a batch's outcomes, and return the errors that are to be stored."""


class Driver:
    def __init__(self, assignment: Assignment, batches: BatchSource, lock: Lock) -> None:
        self._assignment = assignment
        self._batches = batches
        self._lock = lock
        self._journal = assignment.folder.journal(assignment.store_id)
        self._journal.mkdir(exist_ok=True)
        try:
            self._packed = zlib.compress(cloudpickle.dumps(assignment))
        except (TypeError, pickle.PicklingError) as error:
            raise RunError(
                f"a filter's module holds something that cannot be sent to workers: {error}"
            ) from None
        self._entry = portable_entry()
        self._running: dict[Future[Any], Batch] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._retries = deque[Batch]()
        self._progress = batches.progress

    def run(self, pool: Pool, stop: list[int]) -> None:
        folded = time.monotonic()
        looked = 0.0
        slots = 1
        note = ""
        try:
            while not stop:
                if time.monotonic() > looked + _LOOK_EVERY:
                    self._lock.check()
                    (slots, note), looked = pool.tend(), time.monotonic()
                    self._progress.count_workers(pool.connected, slots)
                # A short queue keeps the workers busy and the scheduler's memory flat.
                while len(self._running) < 2 * slots + 1 and (batch := self._next(pool)):
                    self._submit(pool, batch)
                if not self._running:
                    break
                self._collect()
                if time.monotonic() > folded + _FOLD_EVERY:
                    self.fold()
                    folded = time.monotonic()
                self._progress.show(note)
        finally:
            self._progress.show(final=True)
            self._running.clear()

    def fold(self) -> None:
        self._lock.check()
        folder, layouts = self._assignment.folder, self._assignment.layouts
        journal.fold(
            self._journal, {name: folder.chunks(name, layout) for name, layout in layouts.items()}
        )

    def _next(self, pool: Pool) -> Batch | None:
        return (
            self._retries.popleft() if self._retries else self._batches.next(pool.expected_workers)
        )

    def _submit(self, pool: Pool, batch: Batch) -> None:
        key = f"{batch.stage}-{uuid.uuid4().hex}"
        arguments = str(self._assignment.folder.work), self._packed, pickle.dumps(batch)
        future = pool.client.submit(self._entry, *arguments, key=key)
        self._running[future] = batch
        future.add_done_callback(self._finished.put)

    def _collect(self) -> None:
        try:
            future = self._finished.get(timeout=0.2)
        except queue.Empty:
            return
        batch = self._running.pop(future)
        if future.cancelled():
            raise RunError("the connection to the Dask scheduler was lost")
        try:
            answer = future.result(timeout=10)
        except TimeoutError:  # its worker left with the answer
            self._retries.append(batch)
            return
        except KilledWorker:
            if len(batch.indices) > 1:  # find the job that is to blame
                self._retries.extend(batch._replace(indices=[index]) for index in batch.indices)
                return
            answer = [(batch.indices[0], "its worker died each time; did it run out of memory?")]
        except Exception as error:
            answer = [(index, f"{type(error).__name__}: {error}") for index in batch.indices]
        finally:
            future.release()
        if isinstance(answer, str):
            raise RunError(answer)
        if errors := self._batches.account(batch, [Outcome(*outcome) for outcome in answer]):
            journal.append(self._journal, errors, self._assignment.folder.staging)
