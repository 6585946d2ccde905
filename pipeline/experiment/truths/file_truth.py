"""Events from any other simulator: each a recording without noise, and its true states."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridsweep.recordings.options import RecordingFile
from gridsweep.recordings.reading import read_file
from gridsweep.recordings.recording import Recording
from gridsweep.recordings.states import read_states
from models.dynamics.paper import state_labels
from models.pmus.channels import Channel
from numerics.arrays import Array
from pipeline.config import schema
from pipeline.config.compose import set_key
from pipeline.config.sweep import SweepRequest, Variations
from pipeline.experiment.systems import System, build_system
from pipeline.experiment.truths.base import Truth
from pipeline.experiment.truths.event import Event, places_of
from textfiles.errors import InputError, nearest

_RECORDING = "_pmu.csv"
_STATES = "_truth.csv"


@dataclass(frozen=True)
class FileEvents:
    events: dict[str, Event]
    branches: dict[str, str | None]
    rate: float
    duration: float  # that all of them reach
    pmus: list[int]  # the machines that any of them has phasors of
    bus_pmus: list[str]  # likewise, as `bus_pmus` lists them


class FileTruth(Truth[schema.FilesTruth]):
    has_own_reference = brings_faults = True

    def describe(self) -> str:
        text = f"The truth is another simulator's, from the files in {self.settings.path}."
        if unknown := [
            name for name, event in self.settings.events.items() if event.branch is None
        ]:
            text += (
                f" No tripped branch is given for {', '.join(unknown)}, so grid-wide filters must "
                "find the event; see truth.events."
            )
        return text

    def tripped_branch(self, system: System, label: str) -> int | None:
        branch = self.settings.events[label].branch
        return None if branch in (None, "none") else super().tripped_branch(system, str(branch))

    def withholds(self, label: str | None) -> bool:
        events = [self.settings.events[label]] if label else self.settings.events.values()
        return super().withholds(label) or any(event.branch is None for event in events)

    def knows_event(self, label: str) -> bool:
        return self.settings.events[label].branch is not None

    def fault_kind(self, system: System, label: str, seed: int) -> str:
        return ""

    def fitted(self, request: SweepRequest) -> tuple[Variations, dict[str, Event]]:
        settings, variations, sweep = request.settings, request.variations, request.settings.sweep
        if len(sweep.systems) > 1:
            raise InputError("sweep.systems: the events of truth=files are those of one system")
        for axis in sweep.axes:
            if axis.startswith(("truth", "fault.", "simulation.rate")) or axis.endswith(
                (".path", ".dynamics")
            ):
                raise InputError(f"sweep.axes.{axis}: with truth=files, the files settle this")
        (name,) = sweep.systems
        system = build_system(name, settings.systems[name])
        found = read_events(system, self.settings)
        chosen = sweep.faults.branches
        listed = (chosen.get(name) if isinstance(chosen, dict) else chosen) or list(found.events)
        for label in set(listed) - found.events.keys():
            raise InputError(
                f"sweep.faults.branches: unknown event '{label}'; {nearest(label, found.events)}"
            )

        base = dict(variations.base)
        set_key(base, "simulation.rate", float(found.rate))
        longest = settings.simulation.duration if request.states_duration else found.duration
        set_key(base, "simulation.duration", min(longest, found.duration))
        set_key(base, "pmu.frame_rate", settings.pmu.frame_rate or float(found.rate))
        set_key(
            base, "truth.events", {label: {"branch": found.branches[label]} for label in listed}
        )
        if settings.systems[name].pmus == "all":
            sites = {"pmus": [system.case.sites[k] for k in found.pmus]}
            sites |= {} if settings.systems[name].bus_pmus else {"bus_pmus": found.bus_pmus}
            base["systems"] = {name: base["systems"][name] | sites}
        fitted = replace(variations, base=base)
        for point in fitted.points():
            experiment = fitted.at(point)
            if experiment.simulation.duration > found.duration + 1e-9:
                raise InputError(
                    f"simulation.duration: the shortest event lasts {found.duration:g} s"
                )
            if found.rate / (experiment.pmu.frame_rate or found.rate) % 1:
                raise InputError(f"pmu.frame_rate: it must divide the events' rate, {found.rate:g}")
        return fitted, {label: found.events[label] for label in listed}


def read_events(system: System, truth: schema.FilesTruth) -> FileEvents:
    if truth.path is None:
        raise InputError("truth.path: give the folder of events, as in truth.path=events/")
    folder = Path(truth.path).expanduser()
    if not folder.is_dir():
        raise InputError(f"truth.path: {folder} is not a folder")
    names = sorted(path.name.removesuffix(_RECORDING) for path in folder.glob(f"*{_RECORDING}"))
    if not names:
        raise InputError(f"truth.path: {folder} has no NAME{_RECORDING} with its NAME{_STATES}")
    for name in truth.events.keys() - names:
        raise InputError(f"truth.events: {folder} has no event '{name}'; {nearest(name, names)}")
    events = {}
    branches = {}
    recordings = []
    for name in names:
        given = truth.events.get(name, schema.FileEvent())
        cleared_at = None if given.cleared_at is None else str(given.cleared_at)
        settings = RecordingFile.of(
            folder / f"{name}{_RECORDING}", channels=truth.channels, cleared_at=cleared_at
        )
        recording = read_file(settings, system.case, has_event=False)
        recordings.append(recording)
        if not math.isclose(recording.rate, recordings[0].rate):
            rates = f"{recording.rate:g} frames a second, and {names[0]} has {recordings[0].rate:g}"
            raise InputError(f"{settings.path}: this event has {rates}")
        branches[name] = _branch(system, name, given.branch)
        events[name] = _event(system, recording, folder / f"{name}{_STATES}", cleared_at)
    pmus = sorted({pmu for recording in recordings for pmu in recording.pmus})
    rate = recordings[0].rate
    duration = min(len(event.states) - 1 - event.lead for event in events.values()) / rate
    others = {
        c for recording in recordings for c in recording.channels.members if c.machine is None
    }
    with_currents = {channel.bus for channel in others if channel.branch is not None}
    others = {c for c in others if c.branch is not None or c.bus not in with_currents}
    sites = [channel.site(system.case) for channel in sorted(others, key=Channel.order)]
    return FileEvents(events, branches, rate, duration, pmus, sites)


def _branch(system: System, name: str, given: str | None) -> str | None:
    """The branch that tripped: as given, or as in the name `8-9` or `8-9_2`."""
    if given is None and (found := re.fullmatch(r"(\d+-\d+)(?:_(\w{1,2}))?", name)):
        given = ":".join(filter(None, found.groups()))
    if given is None or given.lower() == "auto":
        return None
    if given.lower() == "none":
        return "none"
    return system.case.branch_label(*system.case.find_branch(given, f"truth.events.{name}.branch"))


def _event(system: System, recording: Recording, path: Path, cleared_at: str | None) -> Event:
    case = system.case
    count = len(system.case.machines)
    lead = int(np.searchsorted(recording.time, -0.5 / recording.rate))
    if lead >= len(recording.time) - 1 or recording.time[0] > 0.5 / recording.rate:
        span = f"{recording.time[0]:.6g} to {recording.time[-1]:.6g} s"
        raise InputError(f"{path}: its recording runs from {span}, and must cover 0, the clearing")
    states = read_states(path, state_labels(case), recording.time, cleared_at)
    voltage, current = np.full((2, len(recording.time), count), complex(np.nan, np.nan))
    voltage[:, recording.pmus], current[:, recording.pmus] = recording.voltage, recording.current
    _check_units(states, system, path)

    # The filters count whole turns from the case's angles, so the truth must too.
    channels = recording.channels
    heard = recording.phasors[:, channels.is_voltage]
    nodes = [case.bus_index[c.bus] for c in channels.members if c.quantity == "voltage"]
    first = heard[np.isfinite(heard).any(axis=1).argmax()]
    offset = np.angle(np.nansum(first * system.point.voltage[nodes].conj()))
    states[:, :count] = np.unwrap(states[:, :count], axis=0)
    turns = np.round((states[0, :count] - system.point.delta - offset) / (2 * np.pi))
    states[:, :count] -= 2 * np.pi * turns
    if not (others := channels.members[2 * len(recording.pmus) :]):
        return Event(states, voltage, current, lead)
    away = recording.phasors[:, -len(others) :]
    return Event(states, voltage, current, lead, others=away, other_places=places_of(others))


def _check_units(states: Array, system: System, path: Path) -> None:
    count = len(system.case.machines)
    synchronous = 2 * np.pi * system.case.frequency
    angles = states[0, :count]
    speeds = states[0, count : 2 * count]
    if (abs(speeds / synchronous - 1) > 0.2).any():
        raise InputError(f"{path}: speeds must be absolute and in rad/s, near {synchronous:.1f}")
    known = np.isfinite(angles)
    if abs(np.mean(np.exp(1j * (angles - system.point.delta)[known]))) < 0.7:
        raise InputError(f"{path}: the angles are far from the case's; they must be in radians")
