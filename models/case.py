"""A power system before a fault: buses, branches and machines."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from models import model_kinds
from textfiles.errors import InputError, nearest

MAX_BUSES = 100_000
MAX_STATES = 10_000  # of a model that is dense
MAX_MAGNITUDE = 1e9

BUS_KINDS = ("pq", "pv", "slack")
MACHINE_MODELS = ("classical", "one_axis", "two_axis")
# A generator record's BASLOD. The governor is free at 0.
DOWN_ONLY = 1
FIXED_OUTPUT = 2
# A machine's kind of saturation and its curve; the first of each is GENROU's.
AIR_GAP_SATURATIONS = ("gentpj", "genqec")
SATURATIONS = ("subtransient", "gensal", *AIR_GAP_SATURATIONS)
CURVES = ("scaled_quadratic", "exponential", "quadratic")
_UNKNOWN_PAIRS = {("subtransient", "quadratic"), ("gensal", "quadratic"), ("gensal", "exponential")}
DETAILS = (
    "xq_prime",
    "xd_subtransient",
    "xl",
    "ra",
    "td0_subtransient",
    "tq0_subtransient",
    "s10",
    "s12",
)

UnitKey = tuple[int, str]  # a generator's bus, and its id there


@dataclass(frozen=True, kw_only=True)
class Record:
    """A row of a case; `place` says where it was read, for messages."""

    place: str = field(default="case", compare=False, repr=False)
    positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for column in fields(self):
            value = getattr(self, column.name)
            if isinstance(value, float) and not abs(value) <= MAX_MAGNITUDE:
                raise self.error(f"{column.name} is {value:g}, which cannot be right")
        self.require_positive(*self.positive)

    def require_positive(self, *names: str) -> None:
        for name in names:
            if not (value := getattr(self, name)) >= 1 / MAX_MAGNITUDE:
                raise self.error(f"{name} must be positive, not {value:g}")

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")


@dataclass(frozen=True, kw_only=True)
class Bus(Record):
    """Powers are per unit on the system base; the angle is in degrees."""

    number: int
    kind: str = "pq"
    voltage: float = 1.0
    angle: float = 0.0
    p_gen: float = 0.0
    q_gen: float = 0.0
    p_load: float = 0.0
    q_load: float = 0.0
    p_current: float = 0.0
    q_current: float = 0.0
    g_shunt: float = 0.0
    b_shunt: float = 0.0
    base_kv: float = 0.0

    positive = ("number",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kind not in BUS_KINDS:
            raise self.error(f"unknown bus kind '{self.kind}'; {nearest(self.kind, BUS_KINDS)}")
        if not 0.1 <= self.voltage <= 2.5:
            raise self.error(
                f"a voltage of {self.voltage:g} pu at bus {self.number} cannot be right"
            )


@dataclass(frozen=True, kw_only=True)
class Branch(Record):
    """A pi section behind an ideal transformer at the from end; `shift` is in degrees."""

    from_bus: int
    to_bus: int
    circuit: str = "1"
    r: float = 0.0
    x: float
    b: float = 0.0
    tap: float = 1.0
    shift: float = 0.0
    g_from: float = 0.0
    b_from: float = 0.0
    g_to: float = 0.0
    b_to: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.from_bus == self.to_bus:
            raise self.error(f"the branch joins bus {self.to_bus} to itself")
        if math.hypot(self.r, self.x) < 1 / MAX_MAGNITUDE:
            raise self.error(f"branch {self.from_bus}-{self.to_bus} has no impedance")
        if not 0.1 <= self.tap <= 10:
            raise self.error(f"a tap ratio of {self.tap:g} pu cannot be right")


@dataclass(frozen=True, kw_only=True)
class Machine(Record):
    """A generator, with reactances on its own base `mva` and times in seconds.

    It supplies `p` and `q` (system base), and its shares of whatever the power
    flow adds to its bus's scheduled generation. Zero stands for a parameter that is not
    known. The paper's model uses none of the `DETAILS`; see `models.machines`.
    """

    number: int
    bus: int
    model: str = "classical"
    mva: float
    h: float
    d: float = 0.0
    xd_prime: float
    xd: float = 0.0
    xq: float = 0.0
    td0_prime: float = 0.0
    tq0_prime: float = 0.0
    p: float = 0.0
    q: float = 0.0
    p_share: float = 1.0
    q_share: float = 1.0
    xq_prime: float = 0.0
    xd_subtransient: float = 0.0
    xl: float = 0.0
    ra: float = 0.0
    td0_subtransient: float = 0.0
    tq0_subtransient: float = 0.0
    s10: float = 0.0  # saturation at 1.0 and 1.2 pu of flux
    s12: float = 0.0
    saturation: str = SATURATIONS[0]
    curve: str = CURVES[0]
    kis: float = 0.0  # GENTPJ's share of the current in the flux that saturates
    kw: float = 0.0  # GENQEC's compensation of the field current
    # A step-up transformer that the parameters above include; see `readers.step_up`.
    step_up_r: float = 0.0
    step_up_x: float = 0.0
    step_up_ratio: float = 1.0
    base_load: int = 0  # or `DOWN_ONLY`, or `FIXED_OUTPUT`
    unit: str = field(default="", compare=False)  # its id in a RAW file
    # From a calibration: independent errors of its parameters, each as relative changes by name.
    errors: tuple[dict[str, float], ...] = field(default=(), compare=False, repr=False)

    positive = ("number", "mva", "h", "xd_prime", "step_up_ratio")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model not in MACHINE_MODELS:
            raise self.error(f"unknown model '{self.model}'; {nearest(self.model, MACHINE_MODELS)}")
        for name, known in (("saturation", SATURATIONS), ("curve", CURVES)):
            if (value := getattr(self, name)) not in known:
                raise self.error(f"unknown {name} '{value}'; {nearest(value, known)}")
        if (self.saturation, self.curve) in _UNKNOWN_PAIRS:
            raise self.error(f"no model has {self.saturation} saturation with a {self.curve} curve")
        if self.base_load not in (0, DOWN_ONLY, FIXED_OUTPUT):
            raise self.error(f"base_load must be 0, 1 or 2, not {self.base_load}")
        if self.model != "classical":
            self.require_positive("xd", "xq", "td0_prime")
        if self.model == "two_axis":
            self.require_positive("tq0_prime")

    def simplified(self) -> "Machine":
        """Return the machine with only what the paper's model uses."""
        unused = (*DETAILS, "kis", "kw", "step_up_r", "step_up_x")
        absent: dict[str, Any] = dict.fromkeys(unused, 0.0) | {"step_up_ratio": 1.0, "base_load": 0}
        return replace(self, saturation=SATURATIONS[0], curve=CURVES[0], **absent)

    @property
    def step_up_impedance(self) -> complex:
        return complex(self.step_up_r, self.step_up_x)

    @property
    def order(self) -> int:
        return 2 + MACHINE_MODELS.index(self.model)

    @property
    def is_salient(self) -> bool:
        """Whether it has one q-axis winding at most, whose time constant is then given twice."""
        return self.order == 3 or (self.order > 3 and self.tq0_prime == self.tq0_subtransient)


@dataclass(frozen=True, kw_only=True)
class Controller(Record):
    """A DYR record of the unit with that number. It has no `figures` if they have no names."""

    machine: int
    model: str
    figures: tuple[tuple[str, float], ...] = ()  # its parameters, by name
    # Of a user's model, whose name does not say. A store's digest is made of the repr.
    stated_kind: str = field(default="", repr=False)
    # From a calibration: the typical relative error that is left in its gains and time constants.
    spread: float | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kind not in (*model_kinds.CONTROLLERS, *model_kinds.INVERTER_CONTROLS):
            kinds = "exciter, governor or stabiliser, nor an inverter's control"
            raise self.error(f"'{self.model[:40]}' is no {kinds}")

    @property
    def kind(self) -> str:
        return self.stated_kind or model_kinds.KINDS.get(self.model, model_kinds.UNKNOWN)


@dataclass(frozen=True, kw_only=True)
class Inverter(Record):
    """A unit behind a converter. Its `number` is no machine's, and it supplies as a machine does.

    `r` and `x` are the coupling of one that forms the grid, on its own base `mva`.
    """

    number: int
    bus: int
    mva: float
    p: float = 0.0
    q: float = 0.0
    p_share: float = 1.0
    q_share: float = 1.0
    r: float = 0.0
    x: float = 0.0
    circuit: str = "1"  # of the branch that its plant control monitors, if it names one
    unit: str = field(default="", compare=False)  # its id in a RAW file
    # Its converter, and any electrical control and plant control.
    controls: tuple[Controller, ...] = field(default=(), compare=False)

    positive = ("number", "mva")

    def control(self, kind: str) -> Controller | None:
        return next((control for control in self.controls if control.kind == kind), None)

    @property
    def forms_grid(self) -> bool:
        return any(control.model in model_kinds.GRID_FORMING for control in self.controls)


Unit = Machine | Inverter


@dataclass(frozen=True, kw_only=True)
class DyrRecord(Record):
    """A record as its file has it. `left_out` says why it does not count, if it does not."""

    bus: str  # a name, in the record of a DC line or an event
    model: str
    unit: str
    kind: str  # one of `model_kinds`
    constants: tuple[str, ...]
    key: UnitKey  # with a bus of 0 where that is no number
    left_out: str = ""

    def __str__(self) -> str:
        line = self.place.rpartition(":")[2]
        return f"{self.model} of unit {self.unit} at bus {self.bus}, on line {line}"


@dataclass(frozen=True)
class DynamicsSource:
    """The DYR file or machine table that a case was read with, and what that gave."""

    path: Path
    digest: str  # of its bytes then
    plants: tuple[object, ...]  # the case's units and their controllers then


@dataclass(frozen=True, kw_only=True)
class Case(Record):
    """A checked grid. It cannot be changed, but `dataclasses.replace` makes an altered copy.

    Attributes:
        base_mva, frequency: the system's base, and its nominal frequency in Hz.
        buses, branches, machines, controllers, inverters: tuples of records.
        notes: what a reader left out or assumed.
    """

    base_mva: float = 100.0
    frequency: float = 60.0
    buses: tuple[Bus, ...] = field(repr=False)
    branches: tuple[Branch, ...] = field(repr=False)
    machines: tuple[Machine, ...] = field(repr=False)
    controllers: tuple[Controller, ...] = field(default=(), compare=False, repr=False)
    inverters: tuple[Inverter, ...] = field(default=(), compare=False, repr=False)
    records: tuple[DyrRecord, ...] = field(default=(), compare=False, repr=False)  # its DYR's
    notes: tuple[str, ...] = field(default=(), compare=False)
    states_frequency: bool = field(default=True, compare=False, repr=False)  # or it is assumed
    source: DynamicsSource | None = field(default=None, compare=False, repr=False)
    # From a calibration: the spread of the parameters of the machines that it did not vouch for.
    parameter_uncertainty: float | None = field(default=None, compare=False, repr=False)

    positive = ("base_mva", "frequency")

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.buses) > MAX_BUSES:
            raise self.error(f"{len(self.buses):,} buses is over the limit of {MAX_BUSES:,}")
        _refuse_repeats([(f"bus {bus.number}", bus) for bus in self.buses])
        _refuse_repeats([(f"machine {unit.number}", unit) for unit in self.units])
        _refuse_repeats(
            [("branch {}-{} circuit {}".format(*_ends(b), b.circuit), b) for b in self.branches]
        )
        used: list[tuple[int, Record]] = [(unit.bus, unit) for unit in self.units]
        used += [(bus, branch) for branch in self.branches for bus in _ends(branch)]
        for bus, record in used:
            if bus not in self.bus_index:
                raise record.error(f"unknown bus {bus}")
        if not any(bus.kind == "slack" for bus in self.buses):
            raise self.error("there is no slack bus")

    @cached_property
    def bus_index(self) -> dict[int, int]:
        return {bus.number: index for index, bus in enumerate(self.buses)}

    @cached_property
    def units(self) -> tuple[Unit, ...]:
        """The machines, and then the inverters."""
        return (*self.machines, *self.inverters)

    @cached_property
    def unit_sites(self) -> tuple[str, ...]:
        """Each unit's PMU site: `23` for the first unit at bus 23, `23:2` for the second."""
        seen: Counter[int] = Counter()
        names = []
        for unit in self.units:
            seen[unit.bus] += 1
            names.append(f"{unit.bus}:{seen[unit.bus]}" if seen[unit.bus] > 1 else str(unit.bus))
        return tuple(names)

    @cached_property
    def sites(self) -> tuple[str, ...]:
        """Each machine's PMU site."""
        return self.unit_sites[: len(self.machines)]

    @cached_property
    def _site_index(self) -> dict[str, int]:
        return {site: index for index, site in enumerate(self.sites)}

    def unless_stated(self, frequency: float | None) -> "Case":
        """Return the case at this nominal frequency, such as a recording's, if it states none."""
        if self.states_frequency or not frequency:
            return self
        return replace(self, frequency=frequency, states_frequency=True)

    def unit_id(self, machine: int) -> str:
        """Return the id of one of the `units`, or if the case has none, its place at its bus."""
        return self.units[machine].unit or self.unit_sites[machine].partition(":")[2] or "1"

    def find_machine(self, site: int | str, place: str) -> int:
        """The index of the machine at a PMU site."""
        name = str(site).removesuffix(":1")
        if name not in self._site_index:
            raise InputError(f"{place}: no machine at bus '{site}'; {nearest(site, self.sites)}")
        return self._site_index[name]

    def find_inverter(self, site: int | str) -> int | None:
        """Return the index in `inverters` of the one at a PMU site, if it has one."""
        sites = self.unit_sites[len(self.machines) :]
        name = str(site).removesuffix(":1")
        return sites.index(name) if name in sites else None

    @cached_property
    def _circuits(self) -> dict[tuple[int, int], list[int]]:
        circuits: dict[tuple[int, int], list[int]] = {}
        for index, branch in enumerate(self.branches):
            circuits.setdefault(_ends(branch), []).append(index)
        return circuits

    def branch_label(self, index: int, reverse: bool = False) -> str:
        """Name a branch as in `8-9`, or `8-9:2` where circuits run in parallel."""
        branch = self.branches[index]
        near, far = (
            (branch.to_bus, branch.from_bus) if reverse else (branch.from_bus, branch.to_bus)
        )
        parallel = len(self._circuits[_ends(branch)]) > 1
        return f"{near}-{far}:{branch.circuit}" if parallel else f"{near}-{far}"

    def find_branch(self, label: str, place: str) -> tuple[int, bool]:
        """The index of the labelled branch, and whether the label names its to bus first."""
        parts = re.fullmatch(r"(\d{1,15}) *- *(\d{1,15})(?::(.+))?", label.strip(), re.ASCII)
        found = []
        if parts:
            near, far = int(parts[1]), int(parts[2])
            found = self._circuits.get((min(near, far), max(near, far)), [])
            if parts[3]:
                found = [i for i in found if self.branches[i].circuit.upper() == parts[3].upper()]
        if not found:
            labels = map(self.branch_label, range(len(self.branches)))
            raise InputError(f"{place}: unknown branch '{label}'; {nearest(label, labels)}")
        reverse = self.branches[found[0]].from_bus != near
        if len(found) > 1:
            choices = " or ".join(f"{near}-{far}:{self.branches[i].circuit}" for i in found)
            raise InputError(f"{place}: '{label}' has parallel circuits; write {choices}")
        return found[0], reverse


def _ends(branch: Branch) -> tuple[int, int]:
    return min(branch.from_bus, branch.to_bus), max(branch.from_bus, branch.to_bus)


def _refuse_repeats(named: list[tuple[str, Record]]) -> None:
    seen = set()
    for name, record in named:
        if name in seen:
            raise record.error(f"{name} is listed twice")
        seen.add(name)
