"""A channel map held against a recording's columns and a case's machines."""

import math
import re
from dataclasses import dataclass

from models.case import Case
from models.channels import Channel
from pipeline.recordings.channel_map import CHANNEL, FLAG, ChannelMap
from pipeline.recordings.flags import flag_column
from pipeline.recordings.plant_signals import PLANT_SIGNAL, PlantSignal
from pipeline.recordings.sheet import folded
from pipeline.recordings.units import QUANTITIES, SCALES, known_unit
from textfiles.errors import InputError, first_few, nearest

_POWERS = {"p": "sr", "q": "si"}


@dataclass(frozen=True)
class Signal:
    """One column, which holds a part of a channel's phasor, or of the power that gives it."""

    channel: Channel
    phasor: str  # v, i, or s for power
    part: str  # m, a, r or i; P is the real part of the power
    phase: str  # a, b, c, or nothing
    column: str
    unit: str | None  # as the map gives it
    place: str

    @property
    def machine(self) -> int:
        assert self.channel.machine is not None
        return self.channel.machine

    @property
    def quantity(self) -> str:
        return "angle" if self.part == "a" else QUANTITIES[self.phasor]

    def scale(self, mapping: ChannelMap, case: Case, in_file: str | None) -> float:
        """What turns the column into per unit on the system base, or into radians."""
        scales, given = SCALES[self.quantity], self.unit or getattr(mapping.units, self.quantity)
        if in_file is not None and known_unit(in_file, self.quantity) is None:
            raise InputError(
                f"{self.place}: the file says {in_file}, which is no unit of {self.quantity}"
            )
        unit = known_unit(given or in_file or next(iter(scales)), self.quantity)
        if unit is None:
            raise InputError(
                f"{self.place}: a unit of {self.quantity} is {' or '.join(scales)}, not '{given}'"
            )
        if in_file is not None and (stated := known_unit(in_file, self.quantity)) != unit:
            raise InputError(
                f"{self.place}: the file says {stated} and the channel map says {given}"
            )
        if (factor := scales[unit]) is None or self.part == "a":
            return factor or 1.0
        if self.phasor == "s":
            return factor / case.base_mva
        bus, high_side = self.channel.bus, case.sites[self.machine] in map(str, mapping.step_up)
        base_kv = mapping.base_kv.get(bus) or (
            0 if high_side else case.buses[case.bus_index[bus]].base_kv
        )
        if base_kv <= 0:
            side = "the high side of " if high_side else ""
            raise InputError(
                f"{self.place}: the case has no base voltage for {side}bus {bus}; add "
                "base_kv to the channel map"
            )
        if self.phasor == "i":
            return factor * math.sqrt(3) * base_kv / case.base_mva
        if (basis := mapping.voltage_basis or (self.phase and "line_to_neutral")) == "":
            raise InputError(
                f"{self.place}: add voltage_basis: line_to_line or line_to_neutral to the "
                "channel map"
            )
        return factor / base_kv * (math.sqrt(3) if basis == "line_to_neutral" else 1)


@dataclass(frozen=True)
class Flag:
    kind: str  # stat or quality
    column: str
    covers: tuple[int, ...]  # positions among the signals


@dataclass(frozen=True)
class Binding:
    mapping: ChannelMap
    signals: list[Signal]
    flags: list[Flag]
    findings: list[str]
    plant: list[PlantSignal]

    @property
    def columns(self) -> list[str]:
        used: list[Signal | PlantSignal | Flag] = [*self.signals, *self.plant, *self.flags]
        return list(dict.fromkeys(c.column for c in used))


def bind(mapping: ChannelMap, header: list[str], case: Case, place: str) -> Binding:
    by_name: dict[str, list[str]] = {}
    for name in header:
        by_name.setdefault(folded(name), []).append(name)

    def find(name: str) -> str:
        if len(found := by_name.get(folded(name), [])) != 1:
            cause = "appears twice" if found else f"is not there; {nearest(name, header)}"
            raise InputError(f"{place}: column '{name}' {cause}")
        return found[0]

    signals, flags, plant = [], [], []
    for name, given in mapping.columns().items():
        if parts := CHANNEL.fullmatch(name.lower()):
            at = f"{place}: column '{given.column}'"
            phasor = _POWERS.get(parts[2], parts[2])
            machine, column = case.find_machine(parts[1], at), find(given.column)
            channel = Channel(
                "voltage" if phasor[0] == "v" else "current", case.machines[machine].bus, machine
            )
            signals.append(
                Signal(channel, phasor[0], phasor[1], parts[3] or "", column, given.unit, at)
            )
        elif parts := PLANT_SIGNAL.fullmatch(name.lower()):
            at = f"{place}: column '{given.column}'"
            machine = case.find_machine(parts[1], at)
            plant.append(PlantSignal(machine, parts[2], find(given.column), given.unit, at))
    if not signals:
        raise InputError(
            f"{place}: found no columns such as 3_vm and 3_va; for another layout, give "
            "recording.channels"
        )
    for name, given in mapping.columns().items():
        if parts := FLAG.fullmatch(name):
            covers = _named(parts, signals, case, f"{place}: {name}")
            flags.append(Flag(parts[3], find(given.column), covers))
    mapped = (
        {c.column for c in signals} | {flag.column for flag in flags} | {c.column for c in plant}
    )
    unused = []
    for name in (name for name in header if name and name not in mapped):
        if (about := flag_column(name)) and (covers := _implied(about[0], signals, case)):
            flags.append(Flag(about[1], name, covers))
        else:
            unused.append(name)
    findings = [f"columns not used: {first_few(unused)}"] if unused else []
    return Binding(mapping, signals, [] if mapping.ignore_flags else flags, findings, plant)


def _named(parts: re.Match[str], signals: list[Signal], case: Case, place: str) -> tuple[int, ...]:
    machine = case.find_machine(parts[1], place) if parts[1] else None
    start = _POWERS.get(parts[2], parts[2] or "")
    return tuple(
        k
        for k, c in enumerate(signals)
        if machine in (None, c.machine) and (c.phasor + c.part).startswith(start)
    )


def _implied(subject: str, signals: list[Signal], case: Case) -> tuple[int, ...]:
    """The signals that a flag column's name is about: all, one, a site's, or a device's."""
    subject = folded(subject)
    if not subject:
        return tuple(range(len(signals)))
    if subject.removesuffix(":1") in case.sites and all(
        CHANNEL.fullmatch(c.column) for c in signals
    ):
        return tuple(
            k for k, c in enumerate(signals) if case.sites[c.machine] == subject.removesuffix(":1")
        )
    start = re.compile(rf"(\[.*?\]\s*)?{re.escape(subject)}($|[\s:_./-])")
    return tuple(k for k, c in enumerate(signals) if start.match(folded(c.column)))
