"""A channel map held against a recording's columns and a case's machines."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from gridsweep.recordings.channel_map import CHANNEL, FLAG, FREQUENCY, ChannelMap
from gridsweep.recordings.flags import flag_column
from gridsweep.recordings.frequency import frequency_scale, lacks_angle
from gridsweep.recordings.library_layout import is_library_name
from gridsweep.recordings.plant_signals import PLANT_SIGNAL, PlantSignal
from gridsweep.recordings.sheet import folded
from gridsweep.recordings.units import QUANTITIES, SCALES, known_unit
from models.case import Case
from models.pmus.channels import Channel
from textfiles.errors import InputError, first_few, nearest

_POWERS = {"p": "sr", "q": "si"}


def _site_of(channel: Channel) -> Channel:
    return channel if channel.machine is None else channel._replace(quantity="current")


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
    is_frequency: bool = False  # which stands for a voltage's angle, once it is integrated

    @property
    def site(self) -> Channel:
        """The place that a machine's voltage and current share; otherwise the channel itself."""
        return _site_of(self.channel)

    @property
    def quantity(self) -> str:
        return "angle" if self.part == "a" else QUANTITIES[self.phasor]

    def scale(self, mapping: ChannelMap, case: Case, in_file: str | None) -> float:
        """What turns the column into per unit on the system base, into radians, or into Hz."""
        if self.is_frequency:
            return frequency_scale(self.unit or in_file, case, self.place)
        scales = SCALES[self.quantity]
        given = self.unit or getattr(mapping.units, self.quantity)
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
        bus = self.channel.bus
        high_side = self.channel.site(case) in map(str, mapping.step_up)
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


def bind(
    mapping: ChannelMap, header: list[str], case: Case, place: str, needs_angles: bool = True
) -> Binding:
    """Find the map's columns. Only a playback can take a frequency in the place of an angle."""
    by_name: dict[str, list[str]] = {}
    for name in header:
        by_name.setdefault(folded(name), []).append(name)

    def find(name: str) -> str:
        if len(found := by_name.get(folded(name), [])) != 1:
            cause = "appears twice" if found else f"is not there; {nearest(name, header)}"
            raise InputError(f"{place}: column '{name}' {cause}")
        return found[0]

    signals = []
    flags = []
    plant = []
    for name, given in mapping.columns().items():
        if parts := CHANNEL.fullmatch(name.lower()):
            at = f"{place}: column '{given.column}'"
            phasor = _POWERS.get(parts[2], parts[2])
            channel = Channel.named(case, f"{parts[1]}_{'v' if phasor[0] == 'v' else 'i'}", at)
            column = find(given.column)
            signals.append(
                Signal(channel, phasor[0], phasor[1], parts[3] or "", column, given.unit, at)
            )
        elif parts := PLANT_SIGNAL.fullmatch(name.lower()):
            at = f"{place}: column '{given.column}'"
            machine = case.find_machine(parts[1], at)
            plant.append(PlantSignal(machine, parts[2], find(given.column), given.unit, at))
    signals += _frequencies(mapping, signals, find, case, place, needs_angles)
    if not signals and any(is_library_name(name.rpartition(":")[2]) for name in header):
        raise InputError(
            f"{place}: in this layout, give the folder with all of BusVolMag, BusVolAng, LinCurMag "
            "and LinCurAng, under those names"
        )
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


def _frequencies(
    mapping: ChannelMap,
    signals: list[Signal],
    find: Callable[[str], str],
    case: Case,
    place: str,
    needs_angles: bool,
) -> list[Signal]:
    """Return a signal for the frequency of each machine whose voltage has no angle."""
    frequencies = []
    for name, given in mapping.columns().items():
        if not (parts := FREQUENCY.fullmatch(name)):
            continue
        at = f"{place}: column '{given.column}'"
        site = parts[1]
        channel = Channel.named(case, f"{site}_v", at)
        at_site = [signal for signal in signals if signal.site == _site_of(channel)]
        has_angle = any(signal.phasor == "v" and signal.part in ("a", "r") for signal in at_site)
        if has_angle:
            continue
        if needs_angles or channel.machine is None:
            raise lacks_angle(at, site)
        if {signal.phasor + signal.part + signal.phase for signal in at_site} != {"vm", "sr", "si"}:
            raise InputError(f"{at}: a frequency goes with just {site}_vm, {site}_p and {site}_q")
        frequencies.append(Signal(channel, "v", "a", "", find(given.column), given.unit, at, True))
    return frequencies


def _named(parts: re.Match[str], signals: list[Signal], case: Case, place: str) -> tuple[int, ...]:
    start = _POWERS.get(parts[2], parts[2] or "")
    site = None
    if parts[1]:
        site = _site_of(Channel.named(case, f"{parts[1]}_{'i' if '-' in parts[1] else 'v'}", place))
    return tuple(
        k
        for k, c in enumerate(signals)
        if (site is None or _is_at(c, site)) and (c.phasor + c.part).startswith(start)
    )


def _is_at(signal: Signal, site: Channel) -> bool:
    """The PMU of a bus also has the currents that leave it on branches."""
    on_branch = signal.channel.branch is not None and site.branch is None
    return signal.site == site or (on_branch and signal.channel.bus == site.bus)


def _implied(subject: str, signals: list[Signal], case: Case) -> tuple[int, ...]:
    """The signals that a flag column's name is about: all, one, a site's, or a device's."""
    subject = folded(subject)
    if not subject:
        return tuple(range(len(signals)))
    sites = {c.channel.site(case).lower(): c.site for c in signals}
    site = sites.get(subject) or sites.get(subject.removesuffix(":1"))
    if site and all(CHANNEL.fullmatch(c.column) for c in signals):
        return tuple(k for k, c in enumerate(signals) if _is_at(c, site))
    start = re.compile(rf"(\[.*?\]\s*)?{re.escape(subject)}($|[\s:_./-])")
    return tuple(k for k, c in enumerate(signals) if start.match(folded(c.column)))
