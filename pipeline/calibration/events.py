"""The disturbances in the user's recordings, and each machine's part of each."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from models.case import Case
from models.operating_point import Array
from models.playback.terminals import Terminals
from pipeline.calibration.disturbances import Disturbance, find_disturbances
from pipeline.config.calibration import Events
from pipeline.recordings.reading import Recording
from textfiles.errors import InputError

_LEAST_RATE = 10.0  # frames a second; fewer cannot follow a swing
_LEAST_FRAMES, _LONGEST_GAP = 30, 0.5  # whole ones, and seconds


@dataclass(frozen=True)
class Event:
    label: str
    time: Array
    at_rest: bool  # at first
    terminals: dict[int, tuple[int, Terminals]]  # by machine, with the frame that they start in


def events_in(recording: Recording, name: str, case: Case, settings: Events) -> list[Event]:
    if recording.rate < _LEAST_RATE:
        cause = f"{recording.rate:g} frames a second cannot follow a swing"
        raise InputError(f"{name}: {cause}; a playback needs {_LEAST_RATE:g} or more")
    if not (whole := [k for k, m in enumerate(recording.pmus) if m not in recording.incomplete]):
        raise InputError(f"{name}: no machine has both a voltage, and a current or its P and Q")
    machines = [recording.pmus[k] for k in whole]
    voltage = recording.voltage[:, whole]
    current = recording.current[:, whole] * [case.base_mva / case.machines[m].mva for m in machines]
    power = voltage * current.conj()
    signals = np.stack([power.real.T, power.imag.T, abs(voltage).T], axis=1)
    found = find_disturbances(signals, recording.rate, settings.length, settings.most)
    events, unmeasured = [], np.full(len(voltage), np.nan)
    for own in found:
        parts = {}
        for column, machine in enumerate(machines):
            frames = _usable(np.isfinite(power[:, column]), own, recording.rate)
            if frames is not None:
                frequency = recording.integrated.get(machine)
                quiet = own.onset - frames.start
                parts[machine] = frames.start - own.start, Terminals(
                    voltage[frames, column].copy(),
                    current[frames, column].copy(),
                    recording.plant.get((machine, "efd"), unmeasured)[frames].copy(),
                    1 / recording.rate,
                    quiet if 2 <= quiet < frames.stop - frames.start else 0,
                    None if frequency is None else frequency[frames].copy(),
                )  # fmt: skip
        label = f"{name} at {recording.time[own.onset]:.1f} s" if len(found) > 1 else name
        events.append(
            Event(label, recording.time[own.start : own.stop], own.onset > own.start, parts)
        )
    return events


def _usable(is_whole: np.ndarray, disturbance: Disturbance, rate: float) -> slice | None:
    """The longest stretch that has no long gap, if that is long enough."""
    frames = disturbance.start + np.flatnonzero(is_whole[disturbance.start : disturbance.stop])
    stretches = np.split(frames, np.flatnonzero(np.diff(frames) > _LONGEST_GAP * rate) + 1)
    longest = max(stretches, key=len)
    return slice(int(longest[0]), int(longest[-1]) + 1) if len(longest) >= _LEAST_FRAMES else None


def names_of(paths: list[Path]) -> list[str]:
    """Their own names, unless two are the same."""
    names = [path.name for path in paths]
    return names if len({*names}) == len(names) else [*map(str, paths)]


def refuse_repeats(events: list[Event]) -> None:
    """An event that came twice would narrow the intervals for no reason."""
    seen: dict[tuple[int, bytes], Event] = {}
    for event in events:
        for machine, (_, own) in event.terminals.items():
            first = seen.setdefault(
                (machine, hashlib.sha256(own.current.tobytes()).digest()), event
            )
            if first is not event and np.nanstd(own.current) > 0:
                raise InputError(f"recordings: {first.label} and {event.label} hold the same data")
