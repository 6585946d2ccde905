"""Feeding batches to the workers, a few at a time, until none are left or a signal comes."""

import pickle
import queue
import time
import uuid
import zlib
from typing import Any

import cloudpickle
from distributed import Future, KilledWorker

from pipeline.runtime.errors import RunError
from pipeline.store import journal
from pipeline.store.lock import Lock
from pipeline.sweep.execution.batches import Backlog, Batch, Outcome, SystemWork
from pipeline.sweep.execution.pool import Pool
from pipeline.sweep.execution.progress import Progress
from pipeline.sweep.execution.tasks import Assignment
from pipeline.sweep.execution.worker import portable_entry

_FOLD_EVERY = 4.0  # seconds
_LOOK_EVERY = 1.0


class Driver:
    def __init__(self, assignment: Assignment, work: dict[str, SystemWork], lock: Lock) -> None:
        self._assignment, self._work, self._lock = assignment, work, lock
        self._journal = assignment.folder.journal(assignment.store_id)
        try:
            self._packed = zlib.compress(cloudpickle.dumps(assignment))
        except (TypeError, pickle.PicklingError) as error:
            raise RunError(
                f"a filter's module holds something that cannot be sent to workers: {error}"
            ) from None
        self._entry = portable_entry()
        self._running: dict[Future[Any], Batch] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        # A filter that needs no network takes the frames before the stored ones too.
        replays = not all(method.needs_network for method in assignment.plan.methods.values())
        self._waiting = {
            name: assignment.missing_events(name, w.needed if replays else w.to_simulate)
            for name, w in work.items()
        }
        self.events = sum(map(len, self._waiting.values()))
        cost = sum(system.jobs * system.job_seconds for system in work.values())
        cost += sum(len(self._waiting[name]) * w.event_seconds for name, w in work.items())
        self._progress = Progress(sum(system.jobs for system in work.values()), self.events, cost)

    def run(self, pool: Pool, stop: list[int]) -> None:
        backlog = Backlog(self._work, self._waiting, pool.expected_workers)
        folded, looked, slots, note = time.monotonic(), 0.0, 1, ""
        try:
            while not stop:
                if time.monotonic() > looked + _LOOK_EVERY:
                    self._lock.check()
                    (slots, note), looked = pool.tend(), time.monotonic()
                    self._progress.count_workers(pool.connected, slots)
                # A short queue keeps the workers busy and the scheduler's memory flat.
                while len(self._running) < 2 * slots + 1 and (batch := backlog.next()):
                    self._submit(pool, batch)
                if not self._running:
                    break
                self._collect(backlog)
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

    def _submit(self, pool: Pool, batch: Batch) -> None:
        key = f"{batch.stage}-{uuid.uuid4().hex}"
        arguments = str(self._assignment.folder.work), self._packed, pickle.dumps(batch)
        future = pool.client.submit(self._entry, *arguments, key=key)
        self._running[future] = batch
        future.add_done_callback(self._finished.put)

    def _collect(self, backlog: Backlog) -> None:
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
            backlog.retries.append(batch)
            return
        except KilledWorker:
            if len(batch.indices) > 1:  # find the job that is to blame
                backlog.retries.extend(batch._replace(indices=[index]) for index in batch.indices)
                return
            answer = [(batch.indices[0], "its worker died each time; did it run out of memory?")]
        except Exception as error:
            answer = [(index, f"{type(error).__name__}: {error}") for index in batch.indices]
        finally:
            future.release()
        if isinstance(answer, str):
            raise RunError(answer)
        self._account(batch, [Outcome(*outcome) for outcome in answer], backlog)

    def _account(self, batch: Batch, outcomes: list[Outcome], backlog: Backlog) -> None:
        work = self._work[batch.system]
        errors = [(outcome.index, outcome.error) for outcome in outcomes if outcome.error]
        done = (outcome.index for outcome in outcomes if not outcome.error)
        if batch.stage == "event":
            self._progress.advance_event(work.event_seconds)
            waiting = backlog.waiting_for(batch.system, batch.indices[0])
            errors = [(scenario, error) for _, error in errors for scenario in waiting]
            backlog.add_scenarios(batch.system, iter([] if errors else waiting))
        elif batch.stage == "scenario":
            backlog.add_jobs(batch.system, done)
        if batch.stage != "job":
            errors = [
                (job, f"in the simulation: {error}")
                for at, error in errors
                for job in work.jobs_of(at)
            ]
        if errors:
            records = [journal.error_record(batch.system, job, message) for job, message in errors]
            journal.append(self._journal, records, self._assignment.folder.staging)
        if ended := len(outcomes if batch.stage == "job" else errors):
            self._progress.advance(ended, ended * work.job_seconds)
