"""The status line of a live run."""

import shutil
import sys
import time
from collections import Counter

import numpy as np

from gridsweep.estimators.estimate import Estimate

_LINE_EVERY = 10.0  # seconds, where the output is no terminal
_BEHIND = 0.5  # seconds
# Latencies are counted in bins, so that a run of any length takes the same memory.
_EDGES = np.geomspace(1e-5, 1e3, 801)


class Status:
    def __init__(self) -> None:
        self._terminal = sys.stdout.isatty()
        self._shown = time.monotonic()
        self._latencies = np.zeros(len(_EDGES) + 1, int)
        self._strain: np.ndarray | None = None
        self._least_delay = np.inf
        self._last_delay = 0.0
        self._last_at = 0.0
        self.behind = False
        self.furthest_behind = 0.0

    def say(self, news: str) -> None:
        print(f"\r\x1b[K{news}" if self._terminal else news, flush=True)

    def count(self, at: float, arrived: float, rows: Estimate) -> None:
        """Count one estimated frame.

        `at` is the frame's own time. The delay since then also shows what waits unread.
        """
        now = time.monotonic()
        self._latencies[np.searchsorted(_EDGES, now - arrived)] += 1
        # Two clocks drift apart slowly, and that is no delay.
        self._least_delay = min(self._least_delay + 1e-3 * (at - self._last_at), now - at)
        self._last_delay = now - at - self._least_delay
        self._last_at = at
        strain = np.log(np.nan_to_num(rows.widening, nan=1.0))
        self._strain = strain if self._strain is None else 0.98 * self._strain + 0.02 * strain
        if self._last_delay > _BEHIND and not self.behind:
            self.say(f"falling behind: estimates are {self._last_delay:.1f} s later than they were")
        elif self._last_delay < _BEHIND / 2 and self.behind:
            self.say("caught up")
        self.behind = self._last_delay > _BEHIND / (1 + self.behind)
        self.furthest_behind = max(self.furthest_behind, self._last_delay * self.behind)

    def latency(self, share: float) -> float:
        """The seconds from arrival within which this share of the estimates were out."""
        reached = np.cumsum(self._latencies)
        return float(_EDGES[min(np.searchsorted(reached, share * reached[-1]), len(_EDGES) - 1)])

    def show(self, counts: Counter[str], sites: list[str], final: bool = False) -> None:
        if not final and time.monotonic() < self._shown + (0.25 if self._terminal else _LINE_EVERY):
            return
        self._shown = time.monotonic()
        skipped = counts["bad checksums"] + counts["late or repeated frames"]
        parts = [
            f"{counts['frames']:,} frames",
            f"{counts['lost frames']:,} lost",
            f"{skipped:,} skipped",
        ]
        if self._strain is not None:
            parts.append(f"latency {1e3 * self.latency(0.99):.2g} ms")
        if self._strain is not None and sites:
            worst = int(self._strain.argmax())
            parts.append(
                f"worst fit at bus {sites[worst]} (noise x{np.exp(self._strain[worst]):.3g})"
            )
        text = ", ".join(parts + ([f"{self._last_delay:.1f} s behind"] if self.behind else []))
        if self._terminal:
            print(
                f"\r{text[: shutil.get_terminal_size().columns - 1]}\x1b[K",
                end=("\n" if final else ""),
                flush=True,
            )
        else:
            print(text, flush=True)
