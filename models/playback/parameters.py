"""A plant's parameters as a vector: each is its stated value times the exponential of a change."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from models.case import Case, Controller, Machine
from models.controllers.families import FAMILIES
from models.readers.dynamics_file import DIGITS, Listing
from numerics.arrays import Array

PARTS = ("machine", "exciter", "governor", "stabiliser")
_REACTANCES = ("xd", "xq", "xd_prime", "xq_prime", "xd_subtransient", "xl", "ra")
_TIMES = ("td0_prime", "td0_subtransient", "tq0_prime", "tq0_subtransient")
MACHINE_PARAMETERS = ("h", "d", *_REACTANCES, *_TIMES, "s10", "s12")
# Codes, counts, ratings, and the abscissae of curves.
NOT_MEASURES = re.compile(
    r"MODE2?|BUSR2?|JBUS|M|N|UEL|VOS|[CF]SWITCH|RSELECT|IBLOCK|TRATE|THETAP|E[12]|GV\d"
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
_MARGIN = 0.01  # between the two of a pair, unless the stated ones are closer


@dataclass(frozen=True)
class Parameter:
    part: str  # one of `PARTS`
    model: str
    name: str
    stated: float  # as its file has it
    place: str  # of its record
    is_listed: bool = True  # or it comes from another file, as a classical machine's reactance may

    @property
    def label(self) -> str:
        return self.name.upper() if self.name in ("h", "d") else self.name

    @property
    def key(self) -> str:
        """What tells it from the plant's others, such as `machine.H`."""
        return f"{self.part}.{self.label}"


class PlantParameters:
    """A machine's `parameters`, and then its controllers'. One that is zero or absent stays so.

    `changes` are of their logarithms, (parameter,). `values` are as their files have them, and go
    by their places in that list. Without `listings`, the case is their only file.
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
        modelled = {name for family in FAMILIES for name in family.by_name}
        self.parameters += [
            Parameter(str(c.kind), c.model, name, value, c.place)
            for c in self.controllers
            for name, value in c.figures
            if value and c.model in modelled and not NOT_MEASURES.fullmatch(name)
        ]

    @classmethod
    def of(
        cls, case: Case, machine: int, listings: Mapping[str, Listing] | None = None
    ) -> "PlantParameters":
        """Gather those of the machine with that index."""
        number = case.machines[machine].number
        controllers = [c for c in case.controllers if c.machine == number]
        return cls(case.machines[machine], controllers, listings)

    def values(self, changes: Array) -> Array:
        """Return stated * exp(change)."""
        return np.array([parameter.stated for parameter in self.parameters]) * np.exp(changes)

    def rounded(self, changes: Array) -> Array:
        """Return the values as they would be written. One with no change stays as it is."""
        values = self.values(changes)
        return np.where(changes == 0, values, [float(f"{value:.{DIGITS}g}") for value in values])

    def as_written(self, changes: Array) -> Array:
        """Return the changes that the rounded values stand for."""
        return np.log(self.rounded(changes) / self.values(0 * changes))

    def in_model(self, changes: Array) -> tuple[Array, Array]:
        """Return what the model takes, and the slopes of its logarithms by the changes."""
        pairs = [*zip(self.parameters, self.values(changes).tolist(), strict=True)]
        taken = np.array([self._in_model(parameter, value) for parameter, value in pairs])
        doubled = np.array([self._in_model(parameter, 2 * value) for parameter, value in pairs])
        return taken, doubled / taken - 1  # exact, since each is linear in its value

    def by_place(self, values: Mapping[int, float]) -> dict[tuple[str, str], float]:
        """Return some values by their records' places and their names there."""
        placed = {
            (self.parameters[k].place, self.parameters[k].name): value
            for k, value in values.items()
        }
        tied = self.machine.place, "tq0_subtransient"
        if self.has_one_q_time and tied in placed:
            placed[self.machine.place, "tq0_prime"] = placed[tied]
        return placed

    def changed(self, changes: Array) -> tuple[Machine, list[Controller]]:
        """Return the machine and its controllers with these changes."""
        values = self.values(changes).tolist()
        return self.with_values({k: values[k] for k in np.flatnonzero(changes).tolist()})

    def with_values(self, values: Mapping[int, float]) -> tuple[Machine, list[Controller]]:
        """Return the machine and its controllers with some new values."""
        by_part: dict[str, dict[str, Any]] = {part: {} for part in PARTS}
        for k, value in values.items():
            parameter = self.parameters[k]
            by_part[parameter.part][parameter.name] = self._in_model(parameter, value)
        of_machine = by_part["machine"]
        if self.has_one_q_time and "tq0_subtransient" in of_machine:
            of_machine["tq0_prime"] = of_machine["tq0_subtransient"]
        machine = replace(self.machine, **of_machine) if of_machine else self.machine
        return machine, [_with_values(c, by_part[str(c.kind)]) for c in self.controllers]

    def order(self) -> list[tuple[int, int, float]]:
        """List each ordered pair, with the least of the second's change less the first's."""
        places = {
            parameter.name: k
            for k, parameter in enumerate(self.parameters)
            if parameter.part == "machine" and parameter.stated > 0
        }
        pairs = []
        for smaller, larger in _ORDER:
            if smaller in places and larger in places:
                low, high = places[smaller], places[larger]
                gap = math.log(self.parameters[high].stated / self.parameters[low].stated)
                least_gap = min(gap, _MARGIN) if gap >= 0 else _MARGIN
                pairs.append((low, high, least_gap - gap))
        return pairs

    def _in_model(self, parameter: Parameter, value: float) -> float:
        """Turn a file's value into the model's, which may include a step-up transformer."""
        if parameter.part != "machine":
            return value
        in_model = float(getattr(self.machine, parameter.name))
        if in_model == parameter.stated:
            return value
        if parameter.name in _REACTANCES:
            return in_model + (value - parameter.stated) * self._scale
        return in_model * value / parameter.stated


def with_plants(case: Case, plants: Mapping[int, tuple[Machine, list[Controller]]]) -> Case:
    """Return the case with some machines, by their indices, and their controllers replaced."""
    machines = [*case.machines]
    controllers = {(c.machine, c.kind): c for c in case.controllers}
    for index, (machine, of_machine) in plants.items():
        machines[index] = machine
        controllers |= {(c.machine, c.kind): c for c in of_machine}
    return replace(case, machines=tuple(machines), controllers=tuple(controllers.values()))


def _with_values(controller: Controller, values: dict[str, float]) -> Controller:
    if not values:
        return controller
    return replace(controller, figures=tuple((dict(controller.figures) | values).items()))


def _model_like(machine: Machine) -> str:
    return "GENCLS" if machine.order == 2 else "GENSAL" if machine.is_salient else "GENROU"
