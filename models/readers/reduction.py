"""A machine as files give it, and the rule by which it is classical, one-axis or two-axis."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from models.case import CURVES, DETAILS, SATURATIONS, Bus, Case, Machine, Unit
from models.network.admittances import Network
from textfiles.errors import first_few

# Stands for the infinite inertia that PSS/E writes as zero.
INFINITE_INERTIA = 1e6


@dataclass(frozen=True, kw_only=True)
class MachineData:
    """A machine as a file gives it, on its own base; zero stands for absent."""

    place: str
    h: float
    d: float = 0.0
    xd_prime: float = 0.0
    xd: float = 0.0
    xq: float = 0.0
    xq_prime: float = 0.0
    td0_prime: float = 0.0
    tq0_prime: float = 0.0
    tq0_subtransient: float = 0.0
    xd_subtransient: float = 0.0
    td0_subtransient: float = 0.0
    xl: float = 0.0
    ra: float = 0.0
    s10: float = 0.0
    s12: float = 0.0
    mva: float = 0.0
    saturation: str = SATURATIONS[0]
    curve: str = CURVES[0]
    kis: float = 0.0
    kw: float = 0.0

    def to_machine(self, number: int, bus: int, unit: str, **output: Any) -> Machine:
        """A salient pole's one q-axis winding, T''_q0, serves as its T'_q0."""
        tq0 = self.tq0_prime or self.tq0_subtransient
        model = "classical" if not self.td0_prime else "two_axis" if tq0 else "one_axis"
        dynamic = model != "classical"
        return Machine(
            place=self.place,
            number=number,
            bus=bus,
            model=model,
            mva=self.mva,
            h=self.h,
            d=self.d,
            xd_prime=self.xd_prime,
            xd=self.xd * dynamic,
            xq=self.xq * dynamic,
            td0_prime=self.td0_prime,
            tq0_prime=tq0 * dynamic,
            unit=unit,
            saturation=self.saturation,
            curve=self.curve,
            kis=self.kis,
            kw=self.kw,
            **{name: getattr(self, name) for name in DETAILS if dynamic or name == "ra"},
            **output,
        )


def listed(notes: Counter[str]) -> tuple[str, ...]:
    return tuple(f"{note}: {count}" for note, count in notes.items() if count)


def unmodelled_share(modelled: float, total: float) -> str:
    if not total:
        return ""
    share = 1 - modelled / total
    return f" ({share:.{int(share < 0.1)}%} of the MW)"


def dead_buses(case: Case, fed: set[int], notes: Counter[str]) -> set[int]:
    """Find the buses in an island with no slack bus, no load and none of the `fed` buses."""
    islands = Network.of(case).islands()
    live = {
        island
        for island, bus in zip(islands, case.buses, strict=True)
        if bus.kind == "slack"
        or bus.number in fed
        or any((bus.p_gen, bus.q_gen, bus.p_load, bus.q_load, bus.p_current, bus.q_current))
    }
    dead = [bus.number for k, bus in zip(islands, case.buses, strict=True) if k not in live]
    notes[f"empty buses that are cut off from the grid, left out ({first_few(dead)})"] = len(dead)
    return set(dead)


def slack_notes(buses: Sequence[Bus], supplied: set[int], what: str) -> tuple[str, ...]:
    return tuple(
        f"slack bus {bus.number} has no {what}; what it supplies becomes a fixed injection"
        for bus in buses
        if bus.kind == "slack" and bus.number not in supplied
    )


def supply_notes(buses: Sequence[Bus], machines: Sequence[Unit]) -> tuple[str, ...]:
    """Give the notes on supply, for formats that schedule generation by bus."""
    rest = {bus.number: complex(bus.p_gen, bus.q_gen) for bus in buses}
    for machine in machines:
        rest[machine.bus] = rest.get(machine.bus, 0) - complex(machine.p, machine.q)
    total = sum(abs(bus.p_gen) for bus in buses)
    fixed = [
        abs(power.real) for power in rest.values() if abs(power) > 1e-3 * (1 + total / len(buses))
    ]
    note = f"buses with generation that has no machine{unmodelled_share(total - sum(fixed), total)}"
    notes = listed(Counter({f"{note}, kept as fixed injections": len(fixed)}))
    return notes + slack_notes(buses, {machine.bus for machine in machines}, "machine")
