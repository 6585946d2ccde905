"""A power flow case as PSS/E and MATPOWER lay it out, and its marriage to machine data."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from models import model_kinds
from models.case import (
    DOWN_ONLY,
    MAX_BUSES,
    Branch,
    Bus,
    Case,
    DyrRecord,
    Inverter,
    Machine,
    Unit,
    UnitKey,
)
from models.readers.controls import Regulator, Terminal, as_solved, settled
from models.readers.dyr_accounts import accounted, controller_from, controllers_from, record_notes
from models.readers.dyr_constants import constant_names
from models.readers.psse_fields import Fields
from models.readers.reduction import MachineData, dead_buses, listed, slack_notes, unmodelled_share
from models.readers.step_up import behind_step_up
from textfiles.errors import InputError

BUS_KINDS = {1: "pq", 2: "pv", 3: "slack", 4: "isolated"}


class CircuitNumbers:
    """Numbers parallel branches in the order met, for formats that have no circuit ids."""

    def __init__(self) -> None:
        self._seen: Counter[frozenset[int]] = Counter()

    def next(self, start: int, end: int) -> str:
        self._seen[frozenset((start, end))] += 1
        return str(self._seen[frozenset((start, end))])


@dataclass(frozen=True, kw_only=True)
class Generator:
    """Powers are per unit on the system base. `setpoint` is for the bus `regulated`."""

    place: str
    bus: int
    unit: str
    in_service: bool
    p: float
    q: float
    setpoint: float
    regulated: int
    mva: float
    source_resistance: float = 0.0
    source_reactance: float = 0.0
    at_reactive_limit: bool = False
    # Of a transformer inside the record. A digest is made of the repr, and has these by way of
    # the machine.
    step_up_impedance: complex = field(default=0j, repr=False)
    step_up_ratio: float = field(default=1.0, repr=False)
    base_load: int = field(default=0, repr=False)  # BASLOD


def rating_by_bus(units: Iterable[Generator]) -> dict[int, float]:
    """A bus's units share what the power flow adds in proportion to their part of this."""
    rating: dict[int, float] = {}
    for unit in units:
        rating[unit.bus] = rating.get(unit.bus, 0) + unit.mva
    return rating


@dataclass
class Dynamics:
    """Machine data by bus and unit id."""

    machines: dict[UnitKey, MachineData] = field(default_factory=dict)
    records: list[DyrRecord] = field(default_factory=list)  # all of a DYR file's
    notes: Counter[str] = field(default_factory=Counter)
    may_have_spares: bool = False  # one DYR file serves a planner's many RAW files

    def add(self, bus: int, unit: str, data: MachineData) -> None:
        if (bus, unit) in self.machines:
            raise InputError(f"{data.place}: unit {unit} at bus {bus} has a second machine model")
        self.machines[bus, unit] = data


class StaticGrid:
    """Collects what a reader finds, leaving out whatever hangs on an isolated bus."""

    def __init__(
        self, place: str, base_mva: float, frequency: float | None, is_psse: bool = False
    ) -> None:
        if not 1e-3 <= base_mva <= 1e6:
            raise InputError(f"{place}: a system base of {base_mva:g} MVA cannot be right")
        self.place = place
        self.base_mva = base_mva
        self.frequency = frequency
        self.buses: dict[int, Bus] = {}
        self.notes: Counter[str] = Counter()
        self._is_psse = is_psse
        self._terminals: list[Terminal] = []
        self._isolated: set[int] = set()
        self._branches: list[Branch] = []
        self._generators: dict[tuple[int, str], Generator] = {}

    def add_bus(self, place: str, number: int, code: int, **values: float) -> None:
        if code not in BUS_KINDS:
            raise InputError(f"{place}: the bus type must be 1, 2, 3 or 4, not {code}")
        if number in self.buses or number in self._isolated:
            raise InputError(f"{place}: bus {number} is listed twice")
        if len(self.buses) >= MAX_BUSES:
            raise InputError(f"{place}: more buses than the limit of {MAX_BUSES:,}")
        if BUS_KINDS[code] == "isolated":
            self._isolated.add(number)
            self.notes["isolated buses left out"] += 1
        else:
            self.buses[number] = Bus(place=place, number=number, kind=BUS_KINDS[code], **values)

    def is_live(self, bus: int, place: str) -> bool:
        if bus not in self.buses and bus not in self._isolated:
            raise InputError(f"{place}: unknown bus {bus}")
        return bus in self.buses

    def add_at_bus(self, bus: int, place: str, **amounts: float) -> None:
        if self.is_live(bus, place):
            before = self.buses[bus]
            sums = {name: getattr(before, name) + amount for name, amount in amounts.items()}
            self.buses[bus] = replace(before, **sums)

    def add_branch(self, branch: Branch) -> None:
        live = [self.is_live(bus, branch.place) for bus in (branch.from_bus, branch.to_bus)]
        if all(live):
            self._branches.append(branch)

    def add_generator(self, generator: Generator) -> None:
        bus, unit, place = generator.bus, generator.unit, generator.place
        if (bus, unit) in self._generators:
            raise InputError(f"{place}: unit {unit} at bus {bus} is listed twice")
        running = self.is_live(bus, place) and generator.in_service
        self._generators[bus, unit] = replace(generator, in_service=running)
        if running and not generator.mva > 0:
            raise InputError(f"{place}: the machine base must be positive, not {generator.mva:g}")

    def add_device(self, kind: str, terminals: list[Terminal]) -> None:
        """A DC line or FACTS device, which has no terminals if it is out of service."""
        live = [self.is_live(terminal.bus, terminal.place) for terminal in terminals]
        if live and all(live):
            self._terminals += terminals
            self.notes[f"{kind} kept as fixed injections"] += 1

    def to_case(self, dynamics: Dynamics) -> Case:
        notes = self.notes + dynamics.notes
        spares = [
            (key, data) for key, data in dynamics.machines.items() if key not in self._generators
        ]
        if spares and (not dynamics.may_have_spares or len(spares) == len(dynamics.machines)):
            (bus, unit), data = spares[0]
            raise InputError(f"{data.place}: {self.place} has no unit {unit} at bus {bus}")
        self._number_repeated_circuits(notes)
        self._leave_out_dead_buses(notes)
        running = self._running(notes)
        case = settled(
            self._network(running), self._regulators(running, notes), self._terminals, notes
        )

        rating = rating_by_bus(running)
        modelled = [g for g in running if (g.bus, g.unit) in dynamics.machines]
        machines = tuple(
            self._machine(number, g, dynamics.machines[g.bus, g.unit], g.mva / rating[g.bus])
            for number, g in enumerate(modelled, 1)
        )
        notes[
            "machines behind a step-up transformer in their record, added to their impedances"
        ] = sum(bool(g.step_up_impedance) for g in modelled)
        notes["machines whose governors may only lower their output (BASLOD = 1)"] = sum(
            machine.base_load == DOWN_ONLY for machine in machines
        )
        slacks = slack_notes(case.buses, set(rating), "generator")
        by_unit = {(machine.bus, machine.unit): machine for machine in machines}
        in_service = {(g.bus, g.unit) for g in running}
        records = accounted(dynamics.records, by_unit, in_service, self._generators)
        inverters = _inverters(running, records, len(machines) + 1)
        notes += _supply_notes(running, machines, inverters)
        units: dict[UnitKey, Unit] = {**by_unit, **{(u.bus, u.unit): u for u in inverters}}
        return replace(
            case,
            machines=machines,
            inverters=inverters,
            controllers=controllers_from(records, by_unit),
            records=records,
            notes=(*listed(notes), *record_notes(records, units), *slacks),
        )

    def running_units(self) -> list[Generator]:
        return self._running(Counter())

    def _leave_out_dead_buses(self, notes: Counter[str]) -> None:
        fed = {g.bus for g in self._generators.values() if g.in_service}
        fed |= {terminal.bus for terminal in self._terminals}
        dead = dead_buses(self._network([]), fed, notes)
        self.buses = {number: bus for number, bus in self.buses.items() if number not in dead}
        self._branches = [branch for branch in self._branches if branch.from_bus not in dead]

    def _number_repeated_circuits(self, notes: Counter[str]) -> None:
        keys = [(frozenset((b.from_bus, b.to_bus)), b.circuit) for b in self._branches]
        taken = set(keys)
        seen = set()
        for index, (ends, circuit) in enumerate(keys):
            if (ends, circuit) in seen:
                free = next(str(k) for k in itertools.count(1) if (ends, str(k)) not in taken)
                taken.add((ends, free))
                self._branches[index] = replace(self._branches[index], circuit=free)
                notes["parallel circuits with a repeated id, given the next free number"] += 1
            seen.add((ends, circuit))

    def _running(self, notes: Counter[str]) -> list[Generator]:
        """PSS/E leaves out a unit at a load bus, and MATPOWER keeps its power."""
        running = [g for g in self._generators.values() if g.in_service]
        notes["generators out of service left out"] = len(self._generators) - len(running)
        others = [g for g in running if self.buses[g.bus].kind != "pq"]
        if not (count := len(running) - len(others)):
            return running
        if self._is_psse:
            with_them, without = (
                as_solved(self._network(g), self._terminals) for g in (running, others)
            )
            if without or not with_them:
                notes["units at a load bus (type 1) left out, as PSS/E does"] = count
                return others
        why = ", as the file's solution has them" if self._is_psse else ""
        notes[f"units at a load bus (type 1) kept at their listed P and Q{why}"] = count
        return running

    def _network(self, running: list[Generator]) -> Case:
        buses = dict(self.buses)
        generating = {g.bus for g in running}
        for g in running:
            bus = buses[g.bus]
            buses[g.bus] = replace(bus, p_gen=bus.p_gen + g.p, q_gen=bus.q_gen + g.q)
        return Case(
            place=self.place,
            base_mva=self.base_mva,
            frequency=self.frequency or 60.0,
            states_frequency=bool(self.frequency),
            buses=tuple(
                bus if bus.number in generating or bus.kind != "pv" else replace(bus, kind="pq")
                for bus in buses.values()
            ),
            branches=tuple(self._branches),
            machines=(),
        )

    def _regulators(self, running: list[Generator], notes: Counter[str]) -> list[Regulator]:
        """The one whose set point counts comes first; in MATPOWER that is a bus's last."""
        regulators = [
            Regulator(g.bus, g.regulated, g.setpoint, g.at_reactive_limit)
            for g in (running if self._is_psse else running[::-1])
            if g.setpoint and self.buses[g.bus].kind != "pq"
        ]
        setpoints = Counter(bus for bus, _ in {(r.regulated, r.setpoint) for r in regulators})
        holds = "first" if self._is_psse else "last"
        notes[f"buses with conflicting voltage set points, of which the {holds} holds"] = sum(
            count > 1 for count in setpoints.values()
        )
        return regulators

    def _machine(
        self, number: int, generator: Generator, data: MachineData, share: float
    ) -> Machine:
        if not (reactance := data.xd_prime or generator.source_reactance):
            where = (
                f"ZX of its generator record, at {generator.place}, or " if self._is_psse else ""
            )
            raise InputError(
                f"{data.place}: unit {generator.unit} at bus {generator.bus} has no source "
                f"reactance, which a classical machine needs; give it as {where}xd_prime in "
                "a machine table"
            )
        data = replace(
            data,
            mva=data.mva or generator.mva,
            xd_prime=reactance,
            ra=data.ra or generator.source_resistance,
        )
        output = {"p": generator.p, "q": generator.q, "p_share": share, "q_share": share}
        machine = data.to_machine(
            number, generator.bus, generator.unit, base_load=generator.base_load, **output
        )
        if generator.step_up_impedance:
            return behind_step_up(machine, generator.step_up_impedance, generator.step_up_ratio)
        return machine


def _inverters(
    running: list[Generator], records: Iterable[DyrRecord], first_number: int
) -> tuple[Inverter, ...]:
    """Make an inverter of each generator whose converter has equations here.

    PSS/E lets none of them have a transformer inside its record.
    """
    by_unit: dict[UnitKey, dict[str, DyrRecord]] = defaultdict(dict)
    for record in records:
        if not record.left_out and record.kind in model_kinds.INVERTER_CONTROLS:
            by_unit[record.key][record.kind] = record
    rating = rating_by_bus(running)
    inverters: list[Inverter] = []
    for g in running:
        parts = by_unit[g.bus, g.unit]
        converter = parts.get(model_kinds.CONVERTER)
        known = (*model_kinds.GRID_FOLLOWING, *model_kinds.GRID_FORMING)
        if not converter or converter.model not in known or g.step_up_impedance:
            continue
        number = first_number + len(inverters)
        if not controller_from(converter, number).figures:
            continue
        inverter = Inverter(
            place=converter.place,
            number=number,
            bus=g.bus,
            unit=g.unit,
            mva=g.mva,
            p=g.p,
            q=g.q,
            p_share=g.mva / rating[g.bus],
            q_share=g.mva / rating[g.bus],
            r=g.source_resistance,
            x=g.source_reactance,
            circuit=_monitored_circuit(parts.get(model_kinds.PLANT_CONTROL)),
            controls=tuple(controller_from(record, number) for record in parts.values()),
        )
        inverters.append(inverter)
    return tuple(inverters)


def _monitored_circuit(plant_control: DyrRecord | None) -> str:
    """Return the id that follows a branch's two buses in a REPCA1 record."""
    if not plant_control:
        return "1"
    names = constant_names(plant_control.model, len(plant_control.constants))
    if "TO_BUS" not in names:
        return "1"
    fields = Fields([*plant_control.constants], plant_control.place)
    return fields.identifier(names.index("TO_BUS") + 1)


def _supply_notes(
    running: list[Generator], machines: Sequence[Machine], inverters: Sequence[Inverter]
) -> Counter[str]:
    total = sum(abs(g.p) for g in running)
    of_inverters = sum(abs(inverter.p) for inverter in inverters)
    modelled = of_inverters + sum(abs(machine.p) for machine in machines)
    others = f"generators without a machine model{unmodelled_share(modelled, total)}"
    return Counter(
        {
            f"inverters{unmodelled_share(total - of_inverters, total)}": len(inverters),
            f"{others}, kept as fixed injections": len(running) - len(machines) - len(inverters),
        }
    )
