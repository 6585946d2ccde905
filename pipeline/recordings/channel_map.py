"""Which column of a recording holds which channel, and in what unit."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import Field

from models.case import Case
from models.errors import InputError
from pipeline.config.schema import Positive, Section
from pipeline.config.validation import located, validate
from pipeline.config.yaml_files import read_yaml

# v or i, then magnitude and angle, or real and imaginary part.
CHANNEL = re.compile(r"(\d+(?::\d+)?)[_ -]([vi])([mari])", re.ASCII | re.IGNORECASE)

_SCALES: dict[str, dict[str, float | None]] = {
    "voltage": {"pu": None, "v": 1e-3, "kv": 1.0},
    "current": {"pu": None, "a": 1e-3, "ka": 1.0},
    "angle": {"deg": math.pi / 180, "rad": 1.0},
}
_SPELLINGS = {
    "p.u.": "pu", "volt": "v", "volts": "v", "amp": "a", "amps": "a", "amperes": "a",
    "degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad",
}  # fmt: skip


class Units(Section):
    voltage: str | None = None
    current: str | None = None
    angle: str | None = None


class Column(Section):
    column: str
    unit: str | None = None


class ChannelMap(Section):
    channels: dict[str, str | Column]
    time: str | None = None
    units: Units = Units()
    voltage_basis: Literal["line_to_line", "line_to_neutral"] | None = None
    current_direction: Literal["out", "in"] = "out"
    base_kv: dict[int, Positive] = Field(default_factory=dict)


def read_channel_map(path: Path) -> ChannelMap:
    file = read_yaml(path)
    mapping = validate(ChannelMap, file.content, {"channels": str(path)} | file.places)
    for name in mapping.channels:
        if not CHANNEL.fullmatch(name):
            place = located(f"channels.{name}", file.places)
            raise InputError(
                f"{place}: a channel is <bus>_vm, _va, _im or _ia, or _vr, _vi, _ir or _ii"
            )
    return mapping


def known_unit(text: str, quantity: str) -> str | None:
    unit = _SPELLINGS.get(text.lower(), text.lower())
    return unit if unit in _SCALES[quantity] else None


@dataclass(frozen=True)
class Channel:
    """One column of a recording."""

    machine: int
    phasor: str  # v or i
    part: str  # m, a, r or i
    column: int
    place: str
    unit: str | None  # as the map gives it

    @property
    def quantity(self) -> str:
        return "angle" if self.part == "a" else "voltage" if self.phasor == "v" else "current"

    def scale(self, mapping: ChannelMap, case: Case, in_file: str | None) -> float:
        """What turns the column into per unit on the system base, or into radians."""
        given = self.unit or getattr(mapping.units, self.quantity)
        unit = known_unit(given or in_file or next(iter(_SCALES[self.quantity])), self.quantity)
        if unit is None:
            raise InputError(
                f"{self.place}: a unit of {self.quantity} is "
                f"{' or '.join(_SCALES[self.quantity])}, not '{given}'"
            )
        if in_file not in (None, unit):
            raise InputError(
                f"{self.place}: the file says {in_file} and the channel map says {given}"
            )
        factor = _SCALES[self.quantity][unit]
        if factor is None or self.part == "a":
            return factor or 1.0
        bus = case.machines[self.machine].bus
        if (base_kv := mapping.base_kv.get(bus) or case.buses[case.bus_index[bus]].base_kv) <= 0:
            raise InputError(
                f"{self.place}: the case has no base voltage for bus {bus}; add base_kv to the "
                "channel map"
            )
        if self.phasor == "i":
            return factor * math.sqrt(3) * base_kv / case.base_mva
        if mapping.voltage_basis is None:
            raise InputError(
                f"{self.place}: add voltage_basis: line_to_line or line_to_neutral to the channel "
                "map"
            )
        return (
            factor / base_kv * (math.sqrt(3) if mapping.voltage_basis == "line_to_neutral" else 1)
        )
