"""A live run's results on their way to the disk, in constant memory."""

import time
from pathlib import Path

import numpy as np

from gridsweep.estimators.estimate import Estimate
from numerics.arrays import Array
from pipeline.store.files import sync
from pipeline.store.folder import LIVE_FILES

_FLUSH_EVERY = 0.25  # seconds
_MOST_KEPT_VALUES = 4e7


class Spool:
    """Appends every frame to the CSV files, and keeps the last `frames` whole, for the store."""

    def __init__(self, folder: Path, scratch: Path, labels: list[str], frames: int) -> None:
        self._files = [
            open(folder / name, "w", buffering=1 << 16, encoding="utf-8", newline="")  # noqa: SIM115
            for name in LIVE_FILES
        ]
        for file in self._files:
            file.write(",".join(["time", *labels]) + "\n")
        self._formats = ["%.9f" + f",%.{digits}g" * len(labels) + "\n" for digits in (12, 3)]
        self._lines: list[list[str]] = [[] for _ in LIVE_FILES]
        self._ring = open(scratch / "last-frames", "w+b")  # noqa: SIM115
        self._frames = frames
        self._shapes = [()]
        self.count = 0
        self._flushed = time.monotonic()

    def add(self, at: float, rows: Estimate) -> None:
        with np.errstate(invalid="ignore"):
            columns = rows.mean, np.sqrt(rows.variance)
        for lines, form, values in zip(self._lines, self._formats, columns, strict=True):
            lines.append((form % (at, *values.tolist())).replace("nan", ""))
        flat = np.concatenate([[at], *map(np.ravel, rows)])
        if not self.count:
            self._shapes = list(map(np.shape, rows))
            self._frames = max(min(self._frames, int(_MOST_KEPT_VALUES / len(flat))), 2)
        if not self.count % self._frames:
            self._ring.seek(0)
        self._ring.write(flat.tobytes())
        self.count += 1
        self.flush_if_due()

    def flush_if_due(self, force: bool = False) -> None:
        """Whole lines at a time, so that a kill or a reader finds no half of one."""
        if force or time.monotonic() > self._flushed + _FLUSH_EVERY:
            for file, lines in zip(self._files, self._lines, strict=True):
                file.write("".join(lines))
                file.flush()
                lines.clear()
            self._flushed = time.monotonic()

    def close(self) -> tuple[Array, Estimate]:
        """The times and rows that were kept."""
        self.flush_if_due(force=True)
        for file in self._files:
            sync(file.fileno())
            file.close()
        with self._ring:
            self._ring.seek(0)
            flat = np.fromfile(self._ring).reshape(max(min(self.count, self._frames), 1), -1)
        flat = np.roll(flat, -self.count, axis=0) if self.count > self._frames else flat
        sizes = [int(np.prod(shape)) for shape in self._shapes]
        parts = np.split(flat[:, 1:], np.cumsum(sizes)[:-1], axis=1)
        rows = Estimate._make(
            (
                part.reshape(len(flat), *shape)
                for part, shape in zip(parts, self._shapes, strict=True)
            )
        )
        return flat[:, 0], rows._replace(suspect=rows.suspect > 0)
