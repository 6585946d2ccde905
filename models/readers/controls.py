"""What holds each bus's voltage, and what DC lines and FACTS devices inject.

A file that is itself a solution shows how these had settled, and is taken at its word.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

from models.case import Case
from models.network.power_flow import (
    LOW_VOLTAGE,
    is_flat,
    is_solved,
    listed_imbalance,
    solve,
    unscheduled_power,
)
from numerics.arrays import Complex
from textfiles.errors import InputError

_PLAUSIBLE_TERMINAL = (0.8, 1.2)  # pu


@dataclass(frozen=True)
class Terminal:
    """Where a device feeds the AC grid, in MW and Mvar, and the voltage that it holds, if any."""

    place: str
    bus: int
    p: float
    q: float
    setpoint: float | None = None
    regulated: int = 0
    q_range: tuple[float, float] = (-math.inf, math.inf)  # within which it holds that voltage
    is_line_commutated: bool = False
    is_scheduled: bool = True  # the device holds this power


@dataclass(frozen=True)
class Regulator:
    bus: int
    regulated: int
    setpoint: float
    at_reactive_limit: bool = False


def as_solved(case: Case, terminals: list[Terminal]) -> Case | None:
    """Take the terminals' power from the file's own solution.

    If the listed voltages are a solution, the case with the terminals' power as they have it.
    """
    case = _fed_by(case, terminals)
    if terminals and not is_flat(case):
        extra, _, rounding = listed_imbalance(case)
        corrections = []
        for bus in dict.fromkeys(terminal.bus for terminal in terminals):
            at = case.bus_index[bus]
            here = [t for t in terminals if t.bus == bus]
            active = extra[at].real * (case.buses[at].kind != "slack")
            leeway = rounding[at] + 0.1 * sum(abs(t.p) for t in here) / case.base_mva
            if abs(active) > leeway and all(t.is_scheduled for t in here):
                return None
            corrections.append((bus, complex(active, extra[at].imag)))
        case = _injecting(case, corrections)
    return case if is_solved(case) else None


def settled(
    case: Case, regulators: list[Regulator], terminals: list[Terminal], notes: Counter[str]
) -> Case:
    """Where several regulate one bus, the first one's set point holds."""
    remote = [r for r in regulators if r.regulated != r.bus]
    if solved := as_solved(case, terminals):
        notes["generators that regulate another bus, held at the file's terminal voltage"] = len(
            remote
        )
        # A generator bus holds its set point, unless the file shows that it could not.
        return _holding(solved, [r for r in regulators if not r.at_reactive_limit])
    loose = {bus.number for bus in case.buses if bus.kind == "pq"}
    holders = [r for r in regulators if r.regulated == r.bus] + _holders(terminals)
    held = {r.regulated: r.setpoint for r in reversed(holders)}
    notes["DC or FACTS terminals whose voltage set point gives way to another for that bus"] = sum(
        r.setpoint != held[r.regulated] for r in _holders(terminals)
    )
    terminals = [t if t.bus in loose else replace(t, setpoint=None) for t in terminals]
    notes["FACTS devices in a mode that is not followed, given their desired flow"] = (
        sum(not terminal.is_scheduled for terminal in terminals) // 2
    )
    count = sum(t.is_line_commutated for t in terminals)
    if count and _healthy_voltage(_scheduled(case, regulators, terminals)) is None:
        compensated = [replace(t, q=0) if t.is_line_commutated else t for t in terminals]
        if _healthy_voltage(_scheduled(case, regulators, compensated)) is not None:
            terminals = compensated
            notes[
                "DC converters whose reactive power the grid cannot supply, taken to have "
                "filters for it"
            ] = count
    while True:
        said: Counter[str] = Counter()
        result = _regulating_remotely(
            _scheduled(case, regulators, terminals), regulators + _holders(terminals), said
        )
        if (limited := _within_limits(result, terminals)) == terminals:
            notes.update(said)
            return result
        terminals = limited


def _holders(terminals: list[Terminal]) -> list[Regulator]:
    return [Regulator(t.bus, t.regulated, t.setpoint) for t in terminals if t.setpoint]


def _scheduled(case: Case, regulators: list[Regulator], terminals: list[Terminal]) -> Case:
    case = _changed(case, {holder.bus: {"kind": "pv"} for holder in _holders(terminals)})
    case = _holding(case, regulators + _holders(terminals))
    return _fed_by(case, terminals)


def _within_limits(case: Case, terminals: list[Terminal]) -> list[Terminal]:
    """A device that cannot hold its voltage stays at its reactive limit."""
    holding = Counter(holder.bus for holder in _holders(terminals))
    if not holding or (voltage := _healthy_voltage(case)) is None:
        return terminals
    extra = unscheduled_power(case, voltage).imag * case.base_mva
    limited = []
    for t in terminals:
        needed = t.q + extra[case.bus_index[t.bus]] / max(holding[t.bus], 1)
        possible = float(min(max(needed, t.q_range[0]), t.q_range[1]))
        limited.append(
            replace(t, q=possible, setpoint=None) if t.setpoint and possible != needed else t
        )
    return limited


def _healthy_voltage(case: Case) -> Complex | None:
    try:
        voltage = solve(case).voltage
    except InputError:
        return None
    return voltage if abs(voltage).min() > LOW_VOLTAGE else None


def _changed(case: Case, changes: dict[int, dict[str, Any]]) -> Case:
    if not changes:
        return case
    buses = (replace(b, **changes[b.number]) if b.number in changes else b for b in case.buses)
    return replace(case, buses=tuple(buses))


def _fed_by(case: Case, terminals: list[Terminal]) -> Case:
    return _injecting(case, [(t.bus, complex(t.p, t.q) / case.base_mva) for t in terminals])


def _injecting(case: Case, powers: list[tuple[int, complex]]) -> Case:
    loads: dict[int, complex] = {}
    for number, power in powers:
        bus = case.buses[case.bus_index[number]]
        loads[number] = loads.get(number, complex(bus.p_load, bus.q_load)) - power
    return _changed(
        case, {n: {"p_load": float(s.real), "q_load": float(s.imag)} for n, s in loads.items()}
    )


def _holding(case: Case, regulators: list[Regulator]) -> Case:
    local = [r for r in regulators if r.regulated == r.bus]
    return _changed(case, {r.bus: {"voltage": r.setpoint} for r in reversed(local)})


def _regulating_remotely(case: Case, regulators: list[Regulator], notes: Counter[str]) -> Case:
    """Finds the terminal voltages that meet the set points; a bus's regulators move together."""
    kinds = {bus.number: bus.kind for bus in case.buses}
    taken = {r.bus for r in regulators if r.regulated == r.bus}
    remote = [r for r in regulators if r.regulated != r.bus]
    controls: dict[int, tuple[float, list[int]]] = {}
    for r in remote:
        if r.bus not in taken and (kinds[r.bus], kinds.get(r.regulated)) == ("pv", "pq"):
            controls.setdefault(r.regulated, (r.setpoint, []))[1].append(r.bus)
            taken.add(r.bus)
    found: dict[int, float] = {}
    while controls and not found:
        try:
            voltage = abs(solve(case, controls).voltage)
        except InputError:
            break
        needed = {
            b: float(voltage[case.bus_index[b]]) for _, buses in controls.values() for b in buses
        }
        low, high = _PLAUSIBLE_TERMINAL
        within = {at: c for at, c in controls.items() if all(low < needed[b] < high for b in c[1])}
        found = needed if within == controls else {}
        controls = within
    met = sum(r.bus in found for r in remote)
    notes["units that regulate another bus, at the terminal voltage that meets its set point"] = met
    notes[
        "units that regulate another bus but cannot meet its set point, held at their own voltage"
    ] = len(remote) - met
    return _changed(case, {bus: {"voltage": value} for bus, value in found.items()})
