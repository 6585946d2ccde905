"""The disturbances in the user's recordings, and each plant's part of each."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridsweep.calibration.disturbances import Disturbance, find_disturbances, with_oscillation
from gridsweep.calibration.options import Options
from gridsweep.calibration.oscillating import Oscillating
from gridsweep.oscillations.stretches import oscillating_frames
from gridsweep.oscillations.tones import Tone
from gridsweep.recordings.recording import Recording
from models.plants.finding import MeasuredPlant
from models.playback.terminals import Terminals
from numerics.arrays import Array, Complex, Mask
from textfiles.errors import InputError

_LEAST_RATE = 10.0  # frames a second; fewer cannot follow a swing
_LEAST_FRAMES = 30  # whole ones
_LONGEST_GAP = 0.5  # seconds

PlantKey = tuple[int, ...]  # its units' indices in the case


class Stretch(NamedTuple):
    """The frames of an event that one plant can be played back in."""

    first_frame: int  # within the event
    terminals: Terminals


@dataclass(frozen=True)
class Event:
    label: str
    time: Array
    at_rest: bool  # at first
    stretches: dict[PlantKey, Stretch]

    @property
    def description(self) -> str:
        start = "with no frames at rest, so its first half second is not judged"
        if self.at_rest:
            start = "at rest"
        return f"an event from {self.time[0]:.6g} to {self.time[-1]:.6g} s, which begins {start}"


def events_in(
    recording: Recording, name: str, plants: list[MeasuredPlant], options: Options
) -> tuple[list[Event], dict[PlantKey, list[Oscillating]]]:
    """Find a recording's events, and where each of the plants that it measures oscillates.

    An `Oscillating` has no events yet.
    """
    if recording.rate < _LEAST_RATE:
        cause = f"{recording.rate:g} frames a second cannot follow a swing"
        raise InputError(f"{name}: {cause}; a playback needs {_LEAST_RATE:g} or more")
    if not plants:
        raise InputError(
            f"{name}: no machine has both a voltage, and a current or its P and Q; nor does a "
            "measured branch carry all the output of some units, and no load"
        )
    voltage, current = np.transpose([p.terminals(recording.phasors) for p in plants], (1, 2, 0))
    current = current * [recording.base_mva / plant.layout.mva for plant in plants]
    power = voltage * current.conj()
    signals = np.stack([power.real.T, power.imag.T, abs(voltage).T], axis=1)
    found = find_disturbances(signals, recording.rate, options.event_length, options.most_events)

    oscillating: dict[PlantKey, list[Oscillating]] = {}
    tones = []
    for column, plant in enumerate(plants):
        phasors = voltage[:, column], current[:, column]
        stretches_with_tones = _oscillating(recording, plant, phasors)
        oscillating[plant.units] = [stretch for stretch, _ in stretches_with_tones]
        tones += [tone for _, tone in stretches_with_tones]
    if tones:
        largest = max(tones, key=lambda tone: tone.size).frames
        found = with_oscillation(found, largest, recording.rate, options.event_length)

    events = []
    for disturbance in found:
        stretches = {}
        for column, plant in enumerate(plants):
            if frames := _usable(np.isfinite(power[:, column]), disturbance, recording.rate):
                phasors = voltage[frames, column], current[frames, column]
                terminals = _terminals(recording, plant, phasors, frames, disturbance.onset)
                stretches[plant.units] = Stretch(frames.start - disturbance.start, terminals)
        label = f"{name} at {recording.time[disturbance.onset]:.1f} s" if len(found) > 1 else name
        time = recording.time[disturbance.start : disturbance.stop]
        events.append(Event(label, time, disturbance.onset > disturbance.start, stretches))
    return events, oscillating


def _oscillating(
    recording: Recording, plant: MeasuredPlant, phasors: tuple[Complex, Complex]
) -> list[tuple[Oscillating, Tone]]:
    voltage, current = phasors
    whole = np.flatnonzero(np.isfinite(voltage + current))

    def terminals(frames: slice) -> Terminals:
        return _terminals(recording, plant, (voltage[frames], current[frames]), frames, 0)

    if len(whole) < _LEAST_FRAMES:
        return []
    found = []
    for frames, tone in oscillating_frames(terminals(slice(0, len(voltage)))):
        inside = whole[(frames.start <= whole) & (whole < frames.stop)]
        if len(inside) >= _LEAST_FRAMES:
            start, until = recording.time[[inside[0], tone.frames.stop - 1]].tolist()
            stretch = terminals(slice(int(inside[0]), int(inside[-1]) + 1))
            found.append((Oscillating(stretch, start, until, events={}), tone))
    return found


def _usable(is_whole: Mask, disturbance: Disturbance, rate: float) -> slice | None:
    """Return the longest stretch that has no long gap, if that is long enough."""
    frames = disturbance.start + np.flatnonzero(is_whole[disturbance.start : disturbance.stop])
    stretches = np.split(frames, np.flatnonzero(np.diff(frames) > _LONGEST_GAP * rate) + 1)
    longest = max(stretches, key=len)
    return slice(int(longest[0]), int(longest[-1]) + 1) if len(longest) >= _LEAST_FRAMES else None


def _terminals(
    recording: Recording,
    plant: MeasuredPlant,
    phasors: tuple[Complex, Complex],
    frames: slice,
    onset: int,
) -> Terminals:
    """Copy a plant's frames, so that the whole recording need not be kept."""
    voltage, current = phasors
    machine = plant.units[0] if plant.layout.is_lone_machine else -1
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
    seen: dict[tuple[PlantKey, bytes], Event] = {}
    for event in events:
        for key, stretch in event.stretches.items():
            current = stretch.terminals.current
            first = seen.setdefault((key, hashlib.sha256(current.tobytes()).digest()), event)
            if first is not event and np.nanstd(current) > 0:
                raise InputError(f"recordings: {first.label} and {event.label} hold the same data")
