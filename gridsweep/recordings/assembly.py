"""Rows of columns made into phasors at the machines and buses, for a file and a stream alike."""

import numpy as np
from numpy.typing import NDArray

from gridsweep.recordings.binding import Binding, Signal
from gridsweep.recordings.channel_map import ChannelMap
from gridsweep.recordings.flags import is_bad
from models.case import Case
from models.pmus.channels import Channel, Channels
from numerics.arrays import Array, Complex
from textfiles.errors import InputError

MISSING = complex(np.nan, np.nan)

_NO_VALUE = -999  # historians write this, -9999 or -32768 for a magnitude that they lack
_TURN = np.exp(2j * np.pi / 3)
_POSITIVE_SEQUENCE = {"": 1.0, "a": 1 / 3, "b": _TURN / 3, "c": _TURN**2 / 3}


class Assembly:
    """Makes phasors of a recording's columns.

    `names` are the columns of the rows to come, and `units` those that their source states.

    `sites` are the machines that have a PMU, which are its `pmus`, and then the `others`: each
    a bus's voltage or a branch's current. A site's number is its place among them.
    """

    def __init__(
        self, binding: Binding, names: list[str], units: dict[str, str], case: Case
    ) -> None:
        self.binding = binding
        mapping = binding.mapping
        channels = binding.signals
        self.sites = sorted({signal.site for signal in channels}, key=Channel.order)
        self.pmus = [site.machine for site in self.sites if site.machine is not None]
        self.others = tuple(self.sites[len(self.pmus) :])
        self.channels = Channels(Channels.at_machines(case, self.pmus).members + self.others)
        self.names = [site.site(case) for site in self.sites]
        numbers = {site: k for k, site in enumerate(self.sites)}
        self.owners = np.array([numbers[signal.site] for signal in channels])
        position = {name: k for k, name in enumerate(names)}
        self._columns = np.array([position[channel.column] for channel in channels])
        self._scales = np.array([c.scale(mapping, case, units.get(c.column)) for c in channels])
        self._is_magnitude = np.array([channel.part == "m" for channel in channels])
        self._flag_columns = {
            kind: np.array([position[f.column] for f in binding.flags if f.kind == kind], int)
            for kind in ("stat", "quality")
        }
        flags = sorted(binding.flags, key=lambda flag: flag.kind != "stat")
        self._covers = np.zeros((len(flags), len(channels)), np.float32)
        for row, flag in zip(self._covers, flags, strict=True):
            row[list(flag.covers)] = 1

        # A term is one phase of one phasor: two channels. Terms of one phasor are neighbours.
        terms: dict[tuple[int, str, str], dict[str, int]] = {}
        for k, c in sorted(
            enumerate(channels), key=lambda e: (self.owners[e[0]], e[1].phasor, e[1].phase)
        ):
            if c.part in (parts := terms.setdefault((numbers[c.site], c.phasor, c.phase), {})):
                raise InputError(f"{c.place}: this channel is given twice")
            parts[c.part] = k
        self.phasors = list(dict.fromkeys(key[:2] for key in terms))
        for key, parts in terms.items():
            _check_term(
                channels[next(iter(parts.values()))], parts, terms, key[0], self.names[key[0]]
            )
        self.pairs = np.array(
            [[p.get("m", p.get("r")), p.get("a", p.get("i"))] for p in terms.values()]
        )
        self._polar = np.array(["m" in parts for parts in terms.values()])
        self._weights = np.array(
            [1.0 if kind == "s" else _POSITIVE_SEQUENCE[phase] for _, kind, phase in terms], complex
        )
        self._is_power = np.array([kind == "s" for _, kind, _ in terms])
        owners = [key[:2] for key in terms]
        self._starts = np.array(
            [k for k in range(len(owners)) if not k or owners[k] != owners[k - 1]]
        )
        slots = {key: k for k, key in enumerate(self.phasors)}
        self._voltage, self._current, self._power = (
            np.array([slots.get((pmu, kind), -1) for pmu in numbers.values()]) for kind in "vis"
        )
        self._lend_voltages(mapping, channels)
        first_terms = dict(zip(self.phasors, self._starts.tolist(), strict=True))
        self._first_terms = {
            kind: np.array([first_terms.get((pmu, kind), -1) for pmu in numbers.values()])
            for kind in "vis"
        }
        at_unit = [site.machine is not None or site.is_inverters_current for site in self.sites]
        self._sign = np.where(at_unit, -1.0 if mapping.current_direction == "in" else 1.0, 1.0)
        self._ratios, self._impedances = (
            np.ones(len(self.sites), complex),
            np.zeros(len(self.sites), complex),
        )
        for site, step_up in mapping.step_up.items():
            if (machine := case.find_machine(site, "the channel map's step_up")) in self.pmus:
                k = self.pmus.index(machine)
                to_system = case.base_mva / (step_up.mva or case.base_mva)
                self._ratios[k] = step_up.ratio * np.exp(1j * np.radians(step_up.shift))
                self._impedances[k] = complex(step_up.r, step_up.x) * to_system

    def _lend_voltages(self, mapping: ChannelMap, signals: list[Signal]) -> None:
        """A branch's or an inverter's power gives its current, with the voltage of its bus."""
        behind = {str(site) for site in mapping.step_up}
        voltages = {
            site.bus: slot
            for site, name, slot in zip(self.sites, self.names, self._voltage, strict=True)
            if slot >= 0 and name not in behind
        }
        for k, site in enumerate(self.sites):
            if (site.branch is not None or site.is_inverters_current) and self._current[k] < 0:
                if site.bus not in voltages:
                    place = signals[int(np.argmax(self.owners == k))].place
                    owner = "an inverter's" if site.branch is None else "a branch's"
                    raise InputError(f"{place}: {owner} power needs the voltage of bus {site.bus}")
                self._voltage[k] = voltages[site.bus]

    def flagged(self, rows: Array) -> NDArray[np.bool_]:
        """Say which rows each flag marks as bad: (row, flag), with the status words first."""
        status, quality = (rows[:, self._flag_columns[kind]] for kind in ("stat", "quality"))
        good = self.binding.mapping.good_quality
        return np.column_stack(
            [is_bad("stat", status), *(is_bad("quality", column, good) for column in quality.T)]
        )

    def scaled(self, rows: Array, flagged: NDArray[np.bool_]) -> Array:
        """Return (row, channel) in per unit and radians, without what is flagged."""
        values = rows[:, self._columns]
        values[(values <= _NO_VALUE) & self._is_magnitude] = np.nan
        with np.errstate(over="ignore"):
            values *= self._scales
        if flagged.any():
            values[flagged @ self._covers > 0] = np.nan
        return values

    def measured(self, values: Array, sequence: int = 1) -> Complex:
        """Return (row, phasor) as the PMUs see them; the negative sequence if `sequence` is -1."""
        first, second = values[:, self.pairs[:, 0]], values[:, self.pairs[:, 1]]
        with np.errstate(invalid="ignore"):
            terms = np.where(self._polar, first * np.exp(1j * second), first + 1j * second)
            # A PMU that has dropped out often reports zeros.
            terms[(terms == 0) & ~self._is_power] = MISSING
            weights = self._weights if sequence > 0 else self._weights.conj()
            return np.add.reduceat(terms * weights, self._starts, axis=1)

    def sizes(self, values: Array, kind: str) -> Array:
        """Return the size of each site's v, i or s, or of its first phase: (row, site), or NaN."""
        terms = self._first_terms[kind]
        sizes = abs(values[:, self.pairs[terms, 0]])
        rectangular = ~self._polar[terms]
        others = values[:, self.pairs[terms[rectangular], 1]]
        sizes[:, rectangular] = np.hypot(sizes[:, rectangular], others)
        sizes[:, terms < 0] = np.nan
        return sizes

    def in_order(self, measured: Complex) -> Complex:
        """Return (row, channel) of its `channels`, with currents going out, on the system base."""
        padded = np.column_stack([measured, np.full(len(measured), MISSING)])  # for those it lacks
        voltage, current = padded[:, self._voltage], padded[:, self._current]
        with np.errstate(invalid="ignore", divide="ignore"):
            if (by_power := self._current < 0).any():
                current[:, by_power] = (
                    padded[:, self._power[by_power]] / voltage[:, by_power]
                ).conj()
            current *= self._sign * self._ratios.conj()
            voltage /= self._ratios
            if (behind := self._impedances != 0).any():
                voltage[:, behind] += self._impedances[behind] * current[:, behind]
        for phasor in (voltage, current):
            phasor[~np.isfinite(phasor)] = MISSING
        count = len(self.pmus)
        is_voltage = self.channels.is_voltage[2 * len(self.pmus) :]
        others = np.where(is_voltage, voltage[:, count:], current[:, count:])
        return np.hstack([voltage[:, :count], current[:, :count], others])


def _check_term(
    channel: Signal,
    parts: dict[str, int],
    terms: dict[tuple[int, str, str], dict[str, int]],
    number: int,
    site: str,
) -> None:
    name = f"{site}_{channel.phasor}"
    if channel.phasor == "s" and len(parts) != 2:
        raise InputError(f"{channel.place}: power needs both {site}_p and {site}_q")
    if parts.keys() not in ({"m", "a"}, {"r", "i"}):
        raise InputError(
            f"{channel.place}: a phasor needs just {name}m and {name}a, or {name}r and {name}i"
        )
    phases = "".join(
        phase or "+" for phase in ("", *"abc") if (number, channel.phasor, phase) in terms
    )
    if phases not in ("+", "abc"):
        raise InputError(f"{channel.place}: give all three phases of {name}, or one phasor alone")
