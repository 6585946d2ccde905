"""What PMUs measure: each channel is a phasor at a place."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.case import Case
from models.network.admittances import Network
from models.network.operating_point import OperatingPoint
from numerics.arrays import Array, Complex, Indices
from textfiles.errors import InputError, nearest

# What a plant may measure besides phasors: field voltage and current, and the shaft's speed.
PLANT_SIGNALS = ("efd", "ifd", "speed")


class Channel(NamedTuple):
    """A bus's voltage, or the current that leaves a unit, or that leaves `bus` on a branch."""

    quantity: Literal["voltage", "current"]
    bus: int  # its number
    machine: int | None = None  # the index of the one at whose terminals it is
    branch: int | None = None
    inverter: int | None = None  # its index in the case's, as for a machine

    @classmethod
    def named(cls, case: Case, name: str, place: str = "channels") -> "Channel":
        """Find the channel `37_v`, a machine's current `23:2_i`, or a branch's `37-29_i`."""
        site, _, letter = name.lower().rpartition("_")
        if letter == "i" and "-" in site:
            branch, at_to_bus = case.find_branch(site, place)
            ends = case.branches[branch].from_bus, case.branches[branch].to_bus
            return cls("current", ends[at_to_bus], branch=branch)
        if letter not in ("v", "i"):
            raise InputError(f"{place}: '{name}' is not <bus>_v, <bus>_i or <bus>-<bus>_i")
        if "-" in site:
            raise InputError(f"{place}: a voltage is a bus's, and not that of branch '{site}'")
        if letter == "v" and site not in case.sites and site in map(str, case.bus_index):
            return cls("voltage", int(site))
        if (inverter := case.find_inverter(site)) is not None:
            bus = case.inverters[inverter].bus
            if letter == "v" and site.removesuffix(":1") == str(bus):
                return cls("voltage", bus)
            return cls("voltage" if letter == "v" else "current", bus, inverter=inverter)
        machine = case.find_machine(site, place)
        return cls("voltage" if letter == "v" else "current", case.machines[machine].bus, machine)

    @classmethod
    def at_substation(cls, case: Case, site: int | str, place: str) -> list["Channel"]:
        """A bus's voltage, with the currents of all its branches, or of one as in `73-39:1`."""
        if "-" in str(site):
            current = cls.named(case, f"{site}_i", place)
            return [cls("voltage", current.bus), current]
        if str(site) not in map(str, case.bus_index):
            raise InputError(
                f"{place}: unknown bus '{site}'; {nearest(site, map(str, case.bus_index))}"
            )
        bus = int(site)
        branches = (k for k, b in enumerate(case.branches) if bus in (b.from_bus, b.to_bus))
        return [cls("voltage", bus), *(cls("current", bus, branch=k) for k in branches)]

    def in_voltages(self, case: Case, network: Network) -> tuple[Indices, Complex]:
        """Write a bus's voltage or a branch's current as a sum of weights times nodes' voltages.

        Returns those nodes and weights. No current leaves a bus for a branch that is opened there.
        """
        node = case.bus_index[self.bus]
        if self.branch is None:
            return np.array([node]), np.ones(1, complex)
        ends = network.ends[self.branch]
        if node not in ends:
            return ends, np.zeros(2, complex)
        return ends, network.two_ports[self.branch, network.end_at(self.branch, node)]

    @property
    def is_inverters_current(self) -> bool:
        return self.inverter is not None and self.quantity == "current"

    def order(self) -> tuple[int, ...]:
        """A key that puts those at machines first, and then the rest by bus."""
        if self.machine is not None:
            return 0, self.machine
        inverter = () if self.inverter is None else (self.inverter, self.quantity == "current")
        return 1, self.bus, -1 if self.branch is None else self.branch, *inverter

    def site(self, case: Case) -> str:
        """Name its place as a recording does: `23:2` for a machine, `37` for a bus, or `37-29`."""
        if self.machine is not None:
            return case.sites[self.machine]
        if self.inverter is not None:
            return case.unit_sites[len(case.machines) + self.inverter]
        return str(self.bus) if self.branch is None else self.place(case)

    def place(self, case: Case) -> str:
        """Name its place as labels do: a unit's number, `bus37`, or `37-29`."""
        if self.machine is not None:
            return str(case.machines[self.machine].number)
        if self.inverter is not None:
            return str(case.inverters[self.inverter].number)
        if self.branch is not None:
            return case.branch_label(self.branch, case.branches[self.branch].to_bus == self.bus)
        return f"bus{self.bus}"


@dataclass(frozen=True)
class Channels:
    """A filter takes them as real rows: the voltages' real parts, their imaginary parts, and then
    the same of the currents.
    """

    members: tuple[Channel, ...]

    @classmethod
    def at_machines(cls, case: Case, machines: Iterable[int]) -> "Channels":
        """Return these machines' voltages, and then their currents."""
        places = [(case.machines[machine].bus, int(machine)) for machine in machines]
        voltages = (Channel("voltage", *place) for place in places)
        return cls((*voltages, *(Channel("current", *place) for place in places)))

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def is_voltage(self) -> NDArray[np.bool_]:
        return np.array([channel.quantity == "voltage" for channel in self.members], bool)

    @cached_property
    def machines(self) -> NDArray[np.int64]:
        """Each channel's machine, or -1."""
        return np.array([-1 if c.machine is None else c.machine for c in self.members], np.int64)

    @cached_property
    def rows(self) -> NDArray[np.int64]:
        """Each channel's two rows, as (real or imaginary, channel)."""
        rows = np.empty((2, len(self)), np.int64)
        start = 0
        for chosen in (self.is_voltage, ~self.is_voltage):
            rows[:, chosen] = start + np.arange(2 * chosen.sum()).reshape(2, -1)
            start += 2 * chosen.sum()
        return rows

    @cached_property
    def of_row(self) -> NDArray[np.intp]:
        """The channel that each row is a part of."""
        return np.argsort(self.rows.ravel()) % max(len(self), 1)

    def terminals(self) -> dict[int, tuple[int, int]]:
        """Return the voltage's and the current's channel, or -1, of each machine that has any."""
        found: dict[int, list[int]] = {}
        for k in np.flatnonzero(self.machines >= 0).tolist():
            found.setdefault(int(self.machines[k]), [-1, -1])[not self.is_voltage[k]] = k
        return {machine: (voltage, current) for machine, (voltage, current) in found.items()}

    def at_terminals(self, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Pick the voltages and the currents of the `terminals` out of (..., channel).

        Each is (..., machine), with NaN for a phasor that a machine lacks.
        """
        padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
        voltages, currents = np.array([*self.terminals().values()], int).reshape(-1, 2).T
        return padded[..., voltages], padded[..., currents]

    def names(self, case: Case) -> list[str]:
        """Return each channel's name as `Channel.named` takes it, such as `3_v` or `4-5_i`."""
        return [f"{c.site(case)}_{'v' if c.quantity == 'voltage' else 'i'}" for c in self.members]

    def labels(self, case: Case) -> list[str]:
        """Name the rows, as in `e_r_7` and `i_i_7`."""
        parts = np.empty(2 * len(self), object)
        for channel, rows in zip(self.members, self.rows.T, strict=True):
            letter = "e" if channel.quantity == "voltage" else "i"
            parts[rows] = [f"{letter}_{part}_{channel.place(case)}" for part in "ri"]
        return list(parts)

    def to_rows(self, phasors: Complex) -> Array:
        """Turn phasors, (..., channel), into (..., row)."""
        rows = np.empty((*phasors.shape[:-1], 2 * len(self)))
        rows[..., self.rows[0]], rows[..., self.rows[1]] = phasors.real, phasors.imag
        return rows

    def to_phasors(self, rows: Array) -> Complex:
        """Turn (..., row) into (..., channel). A phasor that lacks one part keeps the other."""
        phasors = rows[..., self.rows[0]].astype(complex)
        phasors.imag = rows[..., self.rows[1]]
        return phasors


def network_transfers(
    point: OperatingPoint, channels: list[Channel], tripped: int | None
) -> Complex:
    """(channel, machine): bus voltages and branch currents from the machines' internal voltages."""
    transfers = np.zeros((len(channels), len(point.terminals)), complex)
    network = point.network if tripped is None or not channels else point.network.without(tripped)
    for row, channel in zip(transfers, channels, strict=True):
        nodes, weights = channel.in_voltages(point.case, point.network)
        if channel.branch is None or channel.branch != tripped:
            impedances = network.impedances(point.terminals, np.r_[point.terminals, nodes])
            row[:] = weights @ impedances[len(row) :, : len(row)] * point.machine_admittances
    return transfers


def network_phasors(
    case: Case, network: Network, channels: Sequence[Channel], voltages: Complex
) -> Complex:
    """Return bus voltages and branch currents, (sample, channel), from (sample, node)."""
    phasors = np.zeros((len(voltages), len(channels)), complex)
    for column, channel in zip(phasors.T, channels, strict=True):
        nodes, weights = channel.in_voltages(case, network)
        column[:] = voltages[:, nodes] @ weights
    return phasors


def phasors_at_rest(point: OperatingPoint, channels: Channels) -> Complex:
    """Return what each channel reads at the operating point."""
    voltages, currents = point.terminal_phasors()
    phasors = np.where(
        channels.is_voltage, voltages[channels.machines], currents[channels.machines]
    )
    elsewhere = np.flatnonzero(channels.machines < 0)
    members = [channels.members[k] for k in elsewhere]
    phasors[elsewhere] = network_phasors(point.case, point.network, members, point.voltage[None])[0]
    return phasors
