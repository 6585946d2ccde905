"""A set of Dask workers, however they came to be."""

import time
from typing import Any

from distributed import Client

from pipeline.runtime.errors import RunError

_OVERDUE = 45.0  # seconds


class Pool:
    def __init__(self, client: Client, expected_workers: int) -> None:
        self.client, self.expected_workers = client, expected_workers
        self._workers: list[dict[str, Any]] = []
        self._were_all_there = time.monotonic()
        self._most = 0

    @property
    def connected(self) -> int:
        """A worker with several threads counts as that many."""
        return sum(worker["nthreads"] for worker in self._workers)

    def tend(self) -> tuple[int, str]:
        """Look after the workers; return how many tasks they run at once, and any news."""
        if self.client.status != "running":
            raise RunError("the connection to the Dask scheduler was lost")
        self._workers = list(self.client.scheduler_info(n_workers=-1)["workers"].values())
        self._most, slots = (
            max(self._most, self.connected),
            max(self.connected, self.expected_workers),
        )
        if self.connected == slots:
            self._were_all_there = time.monotonic()
        news = [self._news()]
        if paused := sum(worker.get("status") == "paused" for worker in self._workers):
            news.append(
                f"Dask has paused {paused} of the workers, which are near their memory limit"
            )
        if self.connected < min(self._most, self.expected_workers):
            news.append(f"{self._most - self.connected} gone")
        return slots, "; ".join(filter(None, news)) or "waiting for workers" * (not self.connected)

    def _are_overdue(self) -> bool:
        return time.monotonic() > self._were_all_there + _OVERDUE

    def _news(self) -> str:
        return ""
