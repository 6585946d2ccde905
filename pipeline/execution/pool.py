"""A set of Dask workers, however they came to be."""

from distributed import Client

from pipeline.errors import RunError


class Pool:
    def __init__(self, client: Client, expected_workers: int) -> None:
        self.client, self.expected_workers = client, expected_workers

    def tend(self) -> tuple[int, str]:
        """Look after the workers; return how many tasks they run at once, and any news."""
        if self.client.status != "running":
            raise RunError("the connection to the Dask scheduler was lost")
        slots = sum(self.client.nthreads().values())
        return max(slots, self.expected_workers), self._news(slots)

    def _news(self, slots: int) -> str:
        return "" if slots else "waiting for workers"
