"""A recording's rows, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gridsweep.recordings.timestamps import Stamp
from numerics.arrays import Array

# Of a file's columns, those that are worth reading.
Choice = Callable[[list[str]], list[str]]


@dataclass
class Sheet:
    """A status or quality that is text is 0 if it says good, and `BAD` if not."""

    path: str
    header: list[str]  # every column but the time
    names: list[str]  # of those that were read
    values: Array  # (row, name), NaN where missing
    stamps: list[Stamp]
    lines: NDArray[np.int64]  # where each row is in the file
    units: dict[str, str] = field(default_factory=dict)  # as the file states them
    findings: list[str] = field(default_factory=list)
    rate: float | None = None  # as the file states it
    frequencies: set[float] = field(default_factory=set)  # the nominal ones that it states

    def keep(self, rows: NDArray[np.bool_]) -> None:
        if not rows.all():
            self.values, self.lines = self.values[rows], self.lines[rows]
            self.stamps = [stamp for stamp, kept in zip(self.stamps, rows, strict=True) if kept]


def folded(name: str) -> str:
    """Column names are compared without regard to case or spacing."""
    return " ".join(name.lower().split())


def are_few(count: int, rows: int) -> bool:
    """Whether so many bad rows are accidents, and not the sign of a wrong reading."""
    return count <= max(0.02 * rows, min(2, rows // 5))
