"""A set of Dask workers, however they came to be."""

import time
from typing import Any

from distributed import Client

from pipeline.runtime.errors import RunError

_OVERDUE = 45.0  # seconds


class Pool:
    def __init__(self, client: Client, expected_workers: int) -> None:
        self.client = client
        self.expected_workers = expected_workers
        self._workers: list[dict[str, Any]] = []
        self._were_all_there = time.monotonic()
        self._most = 0
        self._first_seen: dict[tuple[Any, str, float], float] = {}

    @property
    def connected(self) -> int:
        """A worker with several threads counts as that many."""
        return sum(worker["nthreads"] for worker in self._workers)

    def tend(self) -> tuple[int, str]:
        """Look after the workers; return how many tasks they run at once, and any news."""
        if self.client.status != "running":
            raise RunError("the connection to the Dask scheduler was lost")
        self._workers = list(self.client.scheduler_info(n_workers=-1)["workers"].values())
        self._most = max(self._most, self.connected)
        slots = max(self.connected, self.expected_workers)
        if self.connected == slots:
            self._were_all_there = time.monotonic()
        news = [self._news()]
        if paused := sum(worker.get("status") == "paused" for worker in self._workers):
            news.append(
                f"Dask has paused {paused} of the workers, which are near their memory limit"
            )
        if silent := self._silent():
            news.append(f"no word from the workers on {', '.join(silent)}, which may have hung")
        if self.connected < min(self._most, self.expected_workers):
            news.append(f"{self._most - self.connected} gone")
        return slots, "; ".join(filter(None, news)) or (
            "waiting for workers" if not self.connected else ""
        )

    def _silent(self) -> list[str]:
        """Hosts. The scheduler's clock may not be ours, so only a change in its stamps counts."""
        now = time.monotonic()
        before = self._first_seen
        stamps = [(w["name"], w["host"], w["last_seen"]) for w in self._workers]
        self._first_seen = {stamp: before.get(stamp, now) for stamp in stamps}
        return sorted(
            {host for (_, host, _), at in self._first_seen.items() if now > at + _OVERDUE}
        )

    def _are_overdue(self) -> bool:
        return time.monotonic() > self._were_all_there + _OVERDUE

    def _news(self) -> str:
        return ""
