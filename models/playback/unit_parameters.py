"""The parameters of one unit, as its files have them and as its model takes them."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from models import model_kinds
from models.case import Controller, Inverter, Machine
from models.controllers.families import FAMILIES, Family
from models.inverters.unit import STAGES
from models.readers.dynamics_file import Listing

PARTS = ("machine", *model_kinds.CONTROLLERS, *model_kinds.INVERTER_CONTROLS)
INVERTER = "inverter"  # stands for its three parts
_REACTANCES = ("xd", "xq", "xd_prime", "xq_prime", "xd_subtransient", "xl", "ra")
_TIMES = ("td0_prime", "td0_subtransient", "tq0_prime", "tq0_subtransient")
MACHINE_PARAMETERS = ("h", "d", *_REACTANCES, *_TIMES, "s10", "s12")
# Codes, counts, ratings, set points, and the abscissae of curves.
NOT_MEASURES = re.compile(
    r"MODE2?|BUSR2?|JBUS|M|N|UEL|VOS|[CF]SWITCH|RSELECT|IBLOCK|TRATE|THETAP|E[12]|GV\d"
    r"|\w+FLAG|LVPLSW|ACCEL|(FROM|TO)_BUS|V[PQ]\d|VREF0|VBIAS"
)
# In each pair the first is the smaller.
_ORDER = (
    ("xl", "xd_subtransient"),
    ("xd_subtransient", "xd_prime"),
    ("xd_prime", "xd"),
    ("xd_subtransient", "xq_prime"),
    ("xd_subtransient", "xq"),
    ("xq_prime", "xq"),
    ("td0_subtransient", "td0_prime"),
    ("tq0_subtransient", "tq0_prime"),
    ("s10", "s12"),
)
_CONVERTER_ORDER = (("ZEROX", "BRKPT"), ("LVPNT0", "LVPNT1"))
_MARGIN = 0.01  # between the two of a pair, unless the stated ones are closer


@dataclass(frozen=True)
class Parameter:
    part: str  # one of `PARTS`
    model: str
    name: str
    stated: float  # as its file has it
    place: str  # of its record
    is_listed: bool = True  # or it comes from another file, as a classical machine's reactance may
    unit: int = 0  # its owner's place among the plant's units

    @property
    def label(self) -> str:
        return self.name.upper() if self.name in ("h", "d") else self.name

    @property
    def key(self) -> str:
        """What tells it from the plant's others, such as `machine.H` or `machine#2.H`."""
        return f"{self.part}{f'#{self.unit + 1}' if self.unit else ''}.{self.label}"


class MachineParameters:
    """A machine's `parameters`, and then its controllers'. One that is zero or absent stays so.

    `values` are as their files have them, and go by their places in that list. Without
    `listings`, the case is their only file.
    """

    def __init__(
        self,
        machine: Machine,
        controllers: Sequence[Controller],
        listings: Mapping[str, Listing] | None = None,
    ) -> None:
        self.machine = machine
        self.controllers = [c for c in controllers if c.kind == "governor" or machine.order > 2]
        self.has_one_q_time = 0 < machine.tq0_prime == machine.tq0_subtransient
        listing = listings[machine.place] if listings else None
        listed = {name: entry.value for name, entry in listing.entries.items()} if listing else {}
        # A step-up transformer in the generator's record has scaled the reactances.
        self._scale = 1.0
        if listed.get("xd", 0) > listed.get("xd_prime", math.inf):
            self._scale = (machine.xd - machine.xd_prime) / (listed["xd"] - listed["xd_prime"])

        model = (listing and listing.model) or _model_like(machine)
        self.parameters = []
        for name in MACHINE_PARAMETERS:
            value = getattr(machine, name)
            is_tied = name == "tq0_prime" and self.has_one_q_time
            if value and not is_tied:
                stated = listed.get(name, value)
                is_listed = name in listed or not listing
                self.parameters.append(
                    Parameter("machine", model, name, stated, machine.place, is_listed)
                )
        self.parameters += _of_controllers(self.controllers, FAMILIES)

    def by_place(self, values: Mapping[int, float]) -> dict[tuple[str, str], float]:
        """Return some values by their records' places and their names there."""
        placed = _by_place(self.parameters, values)
        tied = self.machine.place, "tq0_subtransient"
        if self.has_one_q_time and tied in placed:
            placed[self.machine.place, "tq0_prime"] = placed[tied]
        return placed

    def with_values(self, values: Mapping[int, float]) -> tuple[Machine, list[Controller]]:
        """Return the machine and its controllers with some new values."""
        by_part: dict[str, dict[str, Any]] = {part: {} for part in PARTS}
        for k, value in values.items():
            parameter = self.parameters[k]
            by_part[parameter.part][parameter.name] = self.in_model(parameter, value)
        of_machine = by_part["machine"]
        if self.has_one_q_time and "tq0_subtransient" in of_machine:
            of_machine["tq0_prime"] = of_machine["tq0_subtransient"]
        machine = replace(self.machine, **of_machine) if of_machine else self.machine
        return machine, [_with_values(c, by_part[str(c.kind)]) for c in self.controllers]

    def order(self) -> list[tuple[int, int, float]]:
        """List each ordered pair, with the least of the second's change less the first's."""
        return _order(self.parameters, "machine", _ORDER)

    def in_model(self, parameter: Parameter, value: float) -> float:
        """Turn a file's value into the model's, which may include a step-up transformer."""
        if parameter.part != "machine":
            return value
        in_model = float(getattr(self.machine, parameter.name))
        if in_model == parameter.stated:
            return value
        if parameter.name in _REACTANCES:
            return in_model + (value - parameter.stated) * self._scale
        return in_model * value / parameter.stated


class InverterParameters:
    """The `parameters` of an inverter's controls, with the methods of `MachineParameters`."""

    def __init__(self, inverter: Inverter) -> None:
        self.inverter = inverter
        self.parameters = _of_controllers(inverter.controls, STAGES)

    def by_place(self, values: Mapping[int, float]) -> dict[tuple[str, str], float]:
        return _by_place(self.parameters, values)

    def with_values(self, values: Mapping[int, float]) -> tuple[Inverter, list[Controller]]:
        by_part: dict[str, dict[str, float]] = defaultdict(dict)
        for k, value in values.items():
            by_part[self.parameters[k].part][self.parameters[k].name] = value
        controls = tuple(_with_values(c, by_part[c.kind]) for c in self.inverter.controls)
        return replace(self.inverter, controls=controls), []

    def order(self) -> list[tuple[int, int, float]]:
        return _order(self.parameters, model_kinds.CONVERTER, _CONVERTER_ORDER)

    def in_model(self, parameter: Parameter, value: float) -> float:
        return value


def _of_controllers(
    controllers: Iterable[Controller], families: Iterable[Family]
) -> list[Parameter]:
    modelled = {name for family in families for name in family.by_name}
    return [
        Parameter(str(c.kind), c.model, name, value, c.place)
        for c in controllers
        for name, value in c.figures
        if value and c.model in modelled and not NOT_MEASURES.fullmatch(name)
    ]


def _by_place(
    parameters: list[Parameter], values: Mapping[int, float]
) -> dict[tuple[str, str], float]:
    return {(parameters[k].place, parameters[k].name): value for k, value in values.items()}


def _order(
    parameters: list[Parameter], part: str, ordered: Iterable[tuple[str, str]]
) -> list[tuple[int, int, float]]:
    places = {p.name: k for k, p in enumerate(parameters) if p.part == part and p.stated > 0}
    pairs = []
    for smaller, larger in ordered:
        if smaller in places and larger in places:
            low, high = places[smaller], places[larger]
            gap = math.log(parameters[high].stated / parameters[low].stated)
            least_gap = min(gap, _MARGIN) if gap >= 0 else _MARGIN
            pairs.append((low, high, least_gap - gap))
    return pairs


def _with_values(controller: Controller, values: dict[str, float]) -> Controller:
    if not values:
        return controller
    return replace(controller, figures=tuple((dict(controller.figures) | values).items()))


def _model_like(machine: Machine) -> str:
    return "GENCLS" if machine.order == 2 else "GENSAL" if machine.is_salient else "GENROU"
