"""Which column of a recording holds which channel, and in what unit."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from gridsweep.recordings.library_layout import channel_of
from gridsweep.recordings.plant_signals import PLANT_SIGNAL
from models.case import Case
from models.pmus.channels import Channel
from models.readers.dyr_accounts import sources_without_model
from textfiles.errors import InputError
from textfiles.settings import Amount, Positive, Section, checked, located
from textfiles.yaml_files import read_yaml

# A bus, one of its machines as in `23:2`, or one end of a branch as in `73-39` and `73-39:1`.
SITE = r"\d+(?:-\d+(?::[A-Za-z0-9]{1,2})?|:\d+)?"
# A site; a voltage or current's magnitude, angle, real or imaginary part, or P or Q; a phase.
CHANNEL = re.compile(rf"({SITE})[_ -]([vi][mari]|[pq])(?:[_ -]([abc]))?", re.ASCII | re.IGNORECASE)
FREQUENCY = re.compile(r"(\d+(?::\d+)?)[_ -]f", re.ASCII | re.IGNORECASE)  # at a machine
FLAG = re.compile(rf"(?:({SITE})(?:_([vi][mari]?|[pq]))?_)?(stat|quality)", re.ASCII)
WHOLE_PHASOR = re.compile(rf"({SITE})_([vi])", re.ASCII)  # of a stream or a capture


class Units(Section):
    voltage: str | None = None
    current: str | None = None
    power: str | None = None
    angle: str | None = None


class Column(Section):
    column: str
    unit: str | None = None


class SplitTime(Section):
    seconds: str
    fraction: str
    base: Positive | None = None


class LongTable(Section):
    tag: str
    value: str


class StepUp(Section):
    """The transformer between a machine and its PMU, with its impedance on the machine's side."""

    x: Amount
    r: Amount = 0.0
    mva: Positive | None = None
    ratio: Annotated[float, Field(ge=0.5, le=2)] = 1.0
    shift: Annotated[float, Field(ge=-360, le=360)] = 0.0


class ChannelMap(Section):
    channels: dict[str, str | Column | Annotated[list[str], Field(min_length=3, max_length=3)]]
    time: str | SplitTime | None = None
    long: LongTable | None = None
    units: Units = Units()
    voltage_basis: Literal["line_to_line", "line_to_neutral"] | None = None
    current_direction: Literal["out", "in"] = "out"
    base_kv: dict[int, Positive] = Field(default_factory=dict)
    step_up: dict[int | str, StepUp] = Field(default_factory=dict)
    draws_power: list[int | str] = Field(default_factory=list)
    good_quality: list[int] | None = None
    ignore_flags: bool = False
    nominal_frequency: Positive | None = None  # in place of what the source states

    def columns(self) -> dict[str, Column]:
        """Return each channel's column, with each phase and each part of a phasor on its own."""
        found = {}
        for name, given in self.channels.items():
            phases = (
                zip(("_a", "_b", "_c"), given, strict=True)
                if isinstance(given, list)
                else [("", given)]
            )
            for phase, column in phases:
                column = Column(column=column) if isinstance(column, str) else column
                if WHOLE_PHASOR.fullmatch(name):
                    found[f"{name}m{phase}"] = Column(
                        column=f"{column.column}:mag", unit=column.unit
                    )
                    found[f"{name}a{phase}"] = Column(column=f"{column.column}:ang")
                else:
                    found[name + phase] = column
        return found


def read_channel_map(path: str | None) -> ChannelMap | None:
    if path is None:
        return None
    file = read_yaml(Path(path).expanduser())
    mapping = checked(ChannelMap, file.content, {"channels": path} | file.places)
    for name in mapping.columns():
        if not any(form.fullmatch(name) for form in (CHANNEL, FREQUENCY, FLAG, PLANT_SIGNAL)):
            raise InputError(
                f"{located(f'channels.{name}', file.places)}: a channel is <bus>_vm, _va, _im or "
                "_ia; _vr, _vi, _ir or _ii; _p or _q; _v or _i; _f, _efd, _ifd or _speed; or _stat "
                "or _quality; a branch's current has <bus>-<bus> for <bus>"
            )
    return mapping


def own_layout(header: list[str], case: Case | None = None) -> ChannelMap:
    """The map of a file whose columns have the channels' own names.

    A machine table, which is a case with no network, may have only some of the file's machines.
    Where a bus has only units that we have no model of, their outputs are passed over.
    The `library_layout` needs no map either; what the case lacks of it is passed over.
    """
    if by_channel := {channel: name for name in header if (channel := channel_of(name))}:
        known = {key: name for key, name in by_channel.items() if not case or _is_in(case, key)}
        return ChannelMap(channels={**(known or by_channel)})
    sites = {}
    for name in header:
        if found := CHANNEL.fullmatch(name) or PLANT_SIGNAL.fullmatch(name):
            sites[name] = found[1].removesuffix(":1")
    sites |= _frequencies_for_angles(header, sites)
    if case:
        lacking = {str(record.key[0]) for record in sources_without_model(case)} - {
            *case.unit_sites
        }
        sites = {
            name: site
            for name, site in sites.items()
            if site not in lacking or name.lower()[len(site) + 1 :].startswith("v")
        }
    in_table = {*case.sites} if case and not case.branches else set()
    names = [name for name, site in sites.items() if site in in_table] or sites
    return ChannelMap(channels={name: name for name in names})


def _is_in(case: Case, channel: str) -> bool:
    try:
        Channel.named(case, channel[:-1])
    except InputError:
        return False
    return True


def _frequencies_for_angles(header: list[str], sites: dict[str, str]) -> dict[str, str]:
    """Return the site of each frequency whose voltage has a magnitude alone, by its column."""
    voltages = defaultdict[str, set[str]](set)
    for name, site in sites.items():
        if (parts := CHANNEL.fullmatch(name.lower())) and parts[2].startswith("v"):
            voltages[site].add(parts[2])
    matches = filter(None, map(FREQUENCY.fullmatch, header))
    frequencies = {found[0]: found[1].removesuffix(":1") for found in matches}
    return {name: site for name, site in frequencies.items() if voltages[site] == {"vm"}}
