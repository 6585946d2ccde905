"""A power flow case as PSS/E and MATPOWER lay it out, and its marriage to machine data."""

from collections import Counter
from dataclasses import dataclass, field, replace

from models.case import MAX_BUSES, Branch, Bus, Case, Machine
from models.errors import InputError
from models.power_flow import is_solved
from models.readers.reduction import MachineData, listed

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
    """Powers are per unit on the system base. `setpoint` is None if it is for another bus."""

    place: str
    bus: int
    unit: str
    in_service: bool
    p: float
    q: float
    setpoint: float | None
    mva: float
    source_reactance: float = 0.0
    at_reactive_limit: bool = False


@dataclass
class Dynamics:
    """Machine data by bus and unit id."""

    machines: dict[tuple[int, str], MachineData] = field(default_factory=dict)
    notes: Counter[str] = field(default_factory=Counter)

    def add(self, bus: int, unit: str, data: MachineData) -> None:
        if (bus, unit) in self.machines:
            raise InputError(f"{data.place}: unit {unit} at bus {bus} has a second machine model")
        self.machines[bus, unit] = data


class StaticGrid:
    """Collects what a reader finds, leaving out whatever hangs on an isolated bus."""

    def __init__(self, place: str, base_mva: float, frequency: float) -> None:
        if not 1e-3 <= base_mva <= 1e6:
            raise InputError(f"{place}: a system base of {base_mva:g} MVA cannot be right")
        self.place, self.base_mva, self.frequency = place, base_mva, frequency
        self.buses: dict[int, Bus] = {}
        self.notes: Counter[str] = Counter()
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
        if running:
            if not generator.mva > 0:
                raise InputError(
                    f"{place}: the machine base must be positive, not {generator.mva:g}"
                )
            self.add_at_bus(bus, place, p_gen=generator.p, q_gen=generator.q)

    def to_case(self, dynamics: Dynamics) -> Case:
        for (bus, unit), data in dynamics.machines.items():
            if (bus, unit) not in self._generators:
                raise InputError(f"{data.place}: {self.place} has no unit {unit} at bus {bus}")
        running: dict[int, list[Generator]] = {}
        for generator in self._generators.values():
            if generator.in_service:
                running.setdefault(generator.bus, []).append(generator)
        notes = self.notes + dynamics.notes
        machines: list[Machine] = []
        for key, generator in self._generators.items():
            if not generator.in_service:
                notes["generators out of service left out"] += 1
            elif key not in dynamics.machines:
                notes["generators without a machine model, kept as fixed injections"] += 1
            else:
                data = dynamics.machines[key]
                reactance = data.xd_prime or generator.source_reactance
                data = replace(data, mva=data.mva or generator.mva, xd_prime=reactance)
                share = generator.mva / sum(other.mva for other in running[generator.bus])
                output = {"p": generator.p, "q": generator.q, "p_share": share, "q_share": share}
                machines.append(data.reduce(notes, len(machines) + 1, generator.bus, **output))
        case = Case(
            place=self.place,
            base_mva=self.base_mva,
            frequency=self.frequency,
            buses=tuple(
                bus if bus.number in running or bus.kind == "slack" else replace(bus, kind="pq")
                for bus in self.buses.values()
            ),
            branches=tuple(self._branches),
            machines=tuple(machines),
            notes=listed(notes),
        )
        solved = is_solved(case)
        buses = (_regulated(bus, running.get(bus.number, []), solved) for bus in case.buses)
        return replace(case, buses=tuple(buses))


def _regulated(bus: Bus, generators: list[Generator], solved: bool) -> Bus:
    """A generator bus holds its set point, unless a solved file shows that it could not."""
    setpoints = [
        generator.setpoint
        for generator in generators
        if generator.setpoint and not (solved and generator.at_reactive_limit)
    ]
    return replace(bus, voltage=setpoints[0]) if setpoints and bus.kind != "pq" else bus
