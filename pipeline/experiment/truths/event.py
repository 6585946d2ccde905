"""One event's noise-free course, which every seed, filter and PMU setting shares."""

import hashlib
import io
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from models.network import Complex
from models.operating_point import Array

LEAD_IN = 1.0  # seconds at rest before a simulated fault


class NoTruth(Exception):
    """The simulator could not give this event. That is a result, and is not tried again."""

    def __init__(self, reason: str, lost_synchronism: bool = False, is_older: bool = False) -> None:
        super().__init__(reason)
        self.lost_synchronism, self.is_older = lost_synchronism, is_older


@dataclass(frozen=True, eq=False)
class Event:
    """Samples at the simulation's rate, `lead` of which come before the clearing."""

    states: Array  # (sample, state), as the paper's model has them; NaN where not known
    voltage: Complex  # (sample, machine)
    current: Complex  # (sample, machine), on the system base
    lead: int
    notes: tuple[str, ...] = ()
    is_older: bool = False  # it was kept by a version whose truths have been corrected since
    step_variance: Array | None = None  # (state,): the process noise of a step, if there was any

    def at(self, machines: Sequence[int]) -> "Event":
        return replace(self, voltage=self.voltage[:, machines], current=self.current[:, machines])

    def digest(self) -> str:
        """Of its figures, rounded so that another processor's sines give the same."""
        parts = (self.states, abs(self.voltage), abs(self.current))
        rounded = b"".join(part.astype("<f4").tobytes() for part in parts)
        return hashlib.sha256(rounded).hexdigest()[:12]

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        np.savez(file, **{name: part for name, part in vars(self).items() if part is not None})
        return file.getvalue()


def failure_bytes(error: NoTruth) -> bytes:
    file = io.BytesIO()
    np.savez(file, failure=str(error), **vars(error))
    return file.getvalue()


def _is_older(saved: Container[str]) -> bool:
    return "is_older" not in saved


def is_older_event(path: Path) -> bool:
    with np.load(path) as saved:
        return _is_older(saved)


def load_event(path: Path) -> Event:
    with np.load(path) as saved:
        is_older = _is_older(saved)
        if "failure" in saved:
            lost = bool(saved.get("lost_synchronism", False))
            raise NoTruth(saved["failure"].item(), lost, is_older)
        states, voltage, current = (saved[name] for name in ("states", "voltage", "current"))
        lead, notes = int(saved["lead"]), tuple(saved["notes"].tolist())
    return Event(states, voltage, current, lead, notes, is_older)
