"""The disturbances in the user's recordings, and each machine's part of each."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridsweep.calibration.disturbances import Disturbance, find_disturbances
from gridsweep.calibration.options import Options
from gridsweep.recordings.recording import Recording
from models.case import Case
from models.playback.terminals import Terminals
from numerics.arrays import Array, Complex, Mask
from textfiles.errors import InputError

_LEAST_RATE = 10.0  # frames a second; fewer cannot follow a swing
_LEAST_FRAMES = 30  # whole ones
_LONGEST_GAP = 0.5  # seconds


class Stretch(NamedTuple):
    """The frames of an event that one machine can be played back in."""

    first_frame: int  # within the event
    terminals: Terminals


@dataclass(frozen=True)
class Event:
    label: str
    time: Array
    at_rest: bool  # at first
    stretches: dict[int, Stretch]  # by machine

    @property
    def description(self) -> str:
        start = "with no frames at rest, so its first half second is not judged"
        if self.at_rest:
            start = "at rest"
        return f"an event from {self.time[0]:.6g} to {self.time[-1]:.6g} s, which begins {start}"


def events_in(recording: Recording, name: str, case: Case, options: Options) -> list[Event]:
    """Find a recording's events, from the machines that have both a voltage and a current."""
    if recording.rate < _LEAST_RATE:
        cause = f"{recording.rate:g} frames a second cannot follow a swing"
        raise InputError(f"{name}: {cause}; a playback needs {_LEAST_RATE:g} or more")
    incomplete = recording.incomplete
    columns = [k for k, machine in enumerate(recording.pmus) if machine not in incomplete]
    if not columns:
        raise InputError(f"{name}: no machine has both a voltage, and a current or its P and Q")
    machines = [recording.pmus[k] for k in columns]
    to_machine_base = [case.base_mva / case.machines[m].mva for m in machines]
    voltage = recording.voltage[:, columns]
    current = recording.current[:, columns] * to_machine_base
    power = voltage * current.conj()
    signals = np.stack([power.real.T, power.imag.T, abs(voltage).T], axis=1)
    found = find_disturbances(signals, recording.rate, options.event_length, options.most_events)

    events = []
    for disturbance in found:
        stretches = {}
        for column, machine in enumerate(machines):
            if frames := _usable(np.isfinite(power[:, column]), disturbance, recording.rate):
                phasors = voltage[frames, column], current[frames, column]
                terminals = _terminals(recording, machine, phasors, frames, disturbance.onset)
                stretches[machine] = Stretch(frames.start - disturbance.start, terminals)
        label = f"{name} at {recording.time[disturbance.onset]:.1f} s" if len(found) > 1 else name
        time = recording.time[disturbance.start : disturbance.stop]
        events.append(Event(label, time, disturbance.onset > disturbance.start, stretches))
    return events


def _usable(is_whole: Mask, disturbance: Disturbance, rate: float) -> slice | None:
    """Return the longest stretch that has no long gap, if that is long enough."""
    frames = disturbance.start + np.flatnonzero(is_whole[disturbance.start : disturbance.stop])
    stretches = np.split(frames, np.flatnonzero(np.diff(frames) > _LONGEST_GAP * rate) + 1)
    longest = max(stretches, key=len)
    return slice(int(longest[0]), int(longest[-1]) + 1) if len(longest) >= _LEAST_FRAMES else None


def _terminals(
    recording: Recording, machine: int, phasors: tuple[Complex, Complex], frames: slice, onset: int
) -> Terminals:
    """Copy a machine's frames, so that the whole recording need not be kept."""
    voltage, current = phasors
    field = recording.plant.get((machine, "efd"))
    frequency = recording.integrated.get(machine)
    quiet = onset - frames.start
    return Terminals(
        voltage=voltage.copy(),
        current=current.copy(),
        field=np.full(len(voltage), np.nan) if field is None else field[frames].copy(),
        period=1 / recording.rate,
        quiet_frames=quiet if 2 <= quiet < len(voltage) else 0,
        frequency=None if frequency is None else frequency[frames].copy(),
    )


def names_of(paths: list[Path]) -> list[str]:
    """Return the files' names, or their whole paths if two names are the same."""
    names = [path.name for path in paths]
    return names if len({*names}) == len(names) else [*map(str, paths)]


def refuse_repeats(events: list[Event]) -> None:
    """Raise `InputError` for an event that came twice, which would narrow the intervals unduly."""
    seen: dict[tuple[int, bytes], Event] = {}
    for event in events:
        for machine, stretch in event.stretches.items():
            current = stretch.terminals.current
            first = seen.setdefault((machine, hashlib.sha256(current.tobytes()).digest()), event)
            if first is not event and np.nanstd(current) > 0:
                raise InputError(f"recordings: {first.label} and {event.label} hold the same data")
