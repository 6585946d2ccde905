"""One event's noise-free course, which every seed, filter and PMU setting shares."""

import hashlib
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from models.pmus.channels import Channel, network_phasors
from numerics.arrays import Array, Complex
from pipeline.experiment.systems import System
from pipeline.store.variables import FORMAT_VERSION

LEAD_IN = 1.0  # seconds at rest before a simulated fault


class NoTruth(Exception):
    """The simulator could not give this event. That is a result, and is not tried again."""

    def __init__(self, reason: str, lost_synchronism: bool = False, is_older: bool = False) -> None:
        super().__init__(reason)
        self.lost_synchronism = lost_synchronism
        self.is_older = is_older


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
    buses: Complex | None = None  # (sample, bus): their voltages, from a simulator
    # Phasors away from the machines, (sample, channel), and each one's bus and branch or -1.
    others: Complex | None = None
    other_places: NDArray[np.int64] | None = None

    def at(self, system: System, tripped: int | None) -> "Event":
        """Return the event with just the system's channels; that branch opened at the clearing."""
        channels, case = system.bus_channels, system.case
        others = np.full((len(self.states), len(channels)), complex(np.nan, np.nan))
        if self.buses is not None and channels:
            others = network_phasors(case, system.point.network, channels, self.buses)
            others[self.lead :, [c.branch == tripped for c in channels]] = 0
        elif channels:
            buses = ([machine.bus, -1] for machine in case.machines)
            held = dict(zip(map(tuple, buses), self.voltage.T, strict=True))
            held = {place: phasors for place, phasors in held.items() if np.isfinite(phasors).any()}
            if self.others is not None and self.other_places is not None:
                held |= zip(map(tuple, self.other_places.tolist()), self.others.T, strict=True)
            for column, place in zip(others.T, places_of(channels).tolist(), strict=True):
                column[:] = held.get(tuple(place), column)
        voltage, current = (
            phasors[:, list(system.pmus)] for phasors in (self.voltage, self.current)
        )
        return replace(self, voltage=voltage, current=current, others=others, other_places=None)

    def digest(self) -> str:
        """Digest its values, rounded so that another processor's sines give the same."""
        parts: tuple[NDArray[Any], ...] = (self.states, abs(self.voltage), abs(self.current))
        parts += () if self.others is None else (abs(self.others),)
        rounded = b"".join(part.astype("<f4").tobytes() for part in parts)
        return hashlib.sha256(rounded).hexdigest()[:12]

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        parts = {name: part for name, part in vars(self).items() if part is not None}
        np.savez(file, format_version=FORMAT_VERSION, **parts)
        return file.getvalue()


def places_of(channels: Sequence[Channel]) -> NDArray[np.int64]:
    pairs = [(c.bus, -1 if c.branch is None else c.branch) for c in channels]
    return np.array(pairs, np.int64).reshape(-1, 2)


def failure_bytes(error: NoTruth) -> bytes:
    file = io.BytesIO()
    np.savez(file, format_version=FORMAT_VERSION, failure=str(error), **vars(error))
    return file.getvalue()


def _format_of(saved: Any) -> int:
    """Up to format 4, a kept event did not say."""
    return int(saved.get("format_version", 4))


def is_older_event(path: Path) -> bool:
    with np.load(path) as saved:
        return _format_of(saved) < FORMAT_VERSION


def load_event(path: Path, last_corrected: int = 1) -> Event:
    """Load a kept event, marked as older if its format is before `last_corrected`."""
    with np.load(path) as saved:
        is_older = _format_of(saved) < last_corrected
        if "failure" in saved:
            lost = bool(saved.get("lost_synchronism", False))
            raise NoTruth(saved["failure"].item(), lost, is_older)
        states, voltage, current = (saved[name] for name in ("states", "voltage", "current"))
        lead = int(saved["lead"])
        notes = tuple(saved["notes"].tolist())
        away = {name: saved.get(name) for name in ("buses", "others", "other_places")}
    return Event(states, voltage, current, lead, notes, is_older, **away)
