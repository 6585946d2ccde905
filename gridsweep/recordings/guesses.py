"""What a recording's columns seem to be, from their names, units and values."""

import re
from dataclasses import dataclass

import numpy as np

from gridsweep.recordings.channel_map import CHANNEL
from gridsweep.recordings.library_layout import channel_of
from gridsweep.recordings.units import known_unit, quantity_of
from numerics.arrays import Array, Complex

_END = r"(?:[\s:_./-]*(?:\(.*\)|\[.*\]))?"  # a unit in brackets
_PARTS = {
    "m": "ph?m|m|mag|magn|magnitude|mod",
    "a": "ph?a|a|ang|angle|phase",
    "r": "r|re|real",
    "i": "i|im|imag|imaginary",
}
# Such as BUS1:VPHM, VAM, sub/v_re, "Gen 1 Current Angle" and PMU:V1LPM:mag.
_PHASOR = re.compile(
    r"(?P<stem>.*?)"
    r"(?:(?P<kind>voltage|volt|current|curr|v|u|i)[\s_.]*(?P<phase>[abc1+])?|(?<=:))[\s:_./-]*"
    rf"(?:{'|'.join(f'(?P<{part}>{words})' for part, words in _PARTS.items())}){_END}",
    re.IGNORECASE,
)
_POWER = re.compile(
    rf"(?P<stem>.*?)(?<![a-z])(?:(?P<r>p|mw|active power)|(?P<i>q|mvar|reactive power)){_END}",
    re.IGNORECASE,
)
_IN_A_STREAM = re.compile(r"(?P<stem>.*):(?P<name>[^:]*):(?:(?P<m>mag)|(?P<a>ang))")
# A micro-PMU's L1 to L3 are voltages, and its C1 to C3 currents.
_MICRO_PMU = re.compile(
    rf"(?P<stem>.*?)(?<![a-z])(?P<kind>[lc])(?P<phase>[123])[_ -]?(?:(?P<m>mag)|ang){_END}", re.I
)
_PHASE_IN_NAME = re.compile(r"(.*?[VI])([ABC])(.*)", re.IGNORECASE)
_UNITS_BY_SIZE = {
    "v": [(2.0, "pu"), (1000.0, "kV"), (np.inf, "V")],
    "i": [(100.0, "pu"), (np.inf, "A")],
    "s": [(20.0, "pu"), (1e5, "MW"), (np.inf, "W")],
}
_TAG_NUMBER = re.compile(r"^\[.*?\]\s*")


@dataclass
class Guess:
    """A phasor, or a pair of powers."""

    stem: str  # what its name shares with the same device's others
    kind: str  # v, i or s
    phase: str
    columns: dict[str, str]  # by part
    site: str | None = None  # if its name says so
    unit: str = "pu"
    angle_unit: str = "deg"

    def series(self, names: list[str], values: Array) -> Complex:
        first, second = (values[:, names.index(self.columns[part])] for part in self.parts)
        if "m" not in self.columns:
            return np.add(first, 1j * second, dtype=complex)
        return np.multiply(
            first,
            np.exp(1j * (np.radians(second) if self.angle_unit == "deg" else second)),
            dtype=complex,
        )

    @property
    def parts(self) -> str:
        return "ma" if "m" in self.columns else "ri"


def guess_phasors(names: list[str], units: dict[str, str], values: Array) -> list[Guess]:
    bracketed = {name: re.search(r"\[([^]]+)\]$", name) for name in names}
    units = {name: m[1] for name, m in bracketed.items() if m and quantity_of(m[1])} | units
    found: dict[tuple[str, str, str], Guess] = {}
    for name in names:
        if reading := _read_name(name, units.get(name)):
            stem, kind, phase, part, site = reading
            # An angle's name may not say what it is the angle of.
            key = (
                stem,
                ("s" if kind == "s" else "") if _IN_A_STREAM.fullmatch(name) else kind,
                phase,
            )
            guess = found.setdefault(key, Guess(stem, kind, phase, {}, site))
            guess.kind = guess.kind or kind
            guess.columns.setdefault(part, name)
    guesses = [g for g in found.values() if g.kind and g.columns.keys() in ({"m", "a"}, {"r", "i"})]
    for guess in guesses:
        _guess_units(guess, names, units, values)
    return guesses


def _read_name(name: str, unit: str | None) -> tuple[str, str, str, str, str | None] | None:
    by_unit = (
        {"voltage": "v", "current": "i"}.get(quantity_of(unit or "") or "", "")
        if unit != "pu"
        else ""
    )
    if our_name := CHANNEL.fullmatch((channel_of(name) or name).lower()):
        kind = {"p": "sr", "q": "si"}.get(our_name[2], our_name[2])[:1]
        part = {"p": "r", "q": "i"}.get(our_name[2], our_name[2][-1])
        return our_name[1], kind, our_name[3] or "", part, our_name[1]
    name = _TAG_NUMBER.sub("", name)
    if found := _IN_A_STREAM.fullmatch(name):
        phased = _PHASE_IN_NAME.fullmatch(found["name"])
        stem = f"{found['stem']}:{phased[1] + phased[3] if phased else found['name']}"
        return stem, by_unit, phased[2].lower() if phased else "", "m" if found["m"] else "a", None
    if found := _MICRO_PMU.fullmatch(name):
        kind = "vi"["lc".index(found["kind"].lower())]
        phase = "abc"[int(found["phase"]) - 1]
        return found["stem"].strip(" :_./-"), kind, phase, "m" if found["m"] else "a", None
    if found := _POWER.fullmatch(name):
        return found["stem"].strip(" :_./-"), "s", "", "r" if found["r"] else "i", None
    if found := _PHASOR.fullmatch(name):
        kind = {"v": "v", "u": "v", "c": "i", "i": "i"}.get(
            (found["kind"] or "")[:1].lower(), by_unit
        )
        part = next(part for part in _PARTS if found[part])
        return (
            found["stem"].strip(" :_./-"),
            kind,
            (found["phase"] or "").lower().strip("1+"),
            part,
            None,
        )
    return None


def _guess_units(guess: Guess, names: list[str], units: dict[str, str], values: Array) -> None:
    size, other = (guess.columns[part] for part in guess.parts)
    if guess.parts == "ma":
        widest = np.fmax.reduce(abs(values[:, names.index(other)]))
        plain = "rad" if 1 < widest <= 2 * np.pi + 1e-3 and not guess.site else "deg"
        guess.angle_unit = known_unit(units.get(other, plain), "angle") or plain
    sizes = abs(guess.series(names, values))
    typical = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0
    plain = next(unit for limit, unit in _UNITS_BY_SIZE[guess.kind] if typical <= limit)
    guess.unit = units.get(size, "pu" if guess.site else plain)
