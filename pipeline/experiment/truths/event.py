"""One event's noise-free course, which every seed, filter and PMU setting shares."""

import hashlib
import io
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from models.network import Complex
from models.operating_point import Array

LEAD_IN = 1.0  # seconds at rest before a simulated fault


class NoTruth(Exception):
    """The simulator could not give this event. That is a result, and is not tried again."""


@dataclass(frozen=True, eq=False)
class Event:
    """Samples at the simulation's rate, `lead` of which come before the clearing."""

    states: Array  # (sample, state), as the paper's model has them; NaN where not known
    voltage: Complex  # (sample, machine)
    current: Complex  # (sample, machine), on the system base
    lead: int
    notes: tuple[str, ...] = ()

    def digest(self) -> str:
        """Of its figures, rounded so that another processor's sines give the same."""
        parts = (self.states, abs(self.voltage), abs(self.current))
        rounded = b"".join(part.astype("<f4").tobytes() for part in parts)
        return hashlib.sha256(rounded).hexdigest()[:12]

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        np.savez(file, **vars(self))
        return file.getvalue()


def failure_bytes(error: NoTruth) -> bytes:
    file = io.BytesIO()
    np.savez(file, failure=str(error))
    return file.getvalue()


def load_event(path: Path) -> Event:
    with np.load(path) as saved:
        if "failure" in saved:
            raise NoTruth(saved["failure"].item())
        states, voltage, current, lead, notes = (saved[field.name] for field in fields(Event))
    return Event(states, voltage, current, int(lead), tuple(notes.tolist()))
