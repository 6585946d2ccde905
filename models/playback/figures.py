"""A plant's figures as a vector: each is its stated value times the exponential of a change."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from models.case import Controller, Machine
from models.controllers.families import FAMILIES
from models.operating_point import Array
from models.readers.dynamics_file import DIGITS, Listing

PARTS = ("machine", "exciter", "governor", "stabiliser")
_REACTANCES = ("xd", "xq", "xd_prime", "xq_prime", "xd_subtransient", "xl", "ra")
_TIMES = ("td0_prime", "td0_subtransient", "tq0_prime", "tq0_subtransient")
MACHINE_FIGURES = ("h", "d", *_REACTANCES, *_TIMES, "s10", "s12")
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
class Figure:
    part: str
    model: str
    name: str
    stated: float  # as its file has it
    place: str
    is_listed: bool = True  # or it comes from another file, as a classical machine's reactance may

    @property
    def label(self) -> str:
        return self.name.upper() if self.name in ("h", "d") else self.name


class PlantFigures:
    """Those that are zero or absent stay so. Without `listings`, the case is their only file."""

    def __init__(
        self,
        machine: Machine,
        controllers: Sequence[Controller],
        listings: Mapping[str, Listing] | None = None,
    ) -> None:
        self.machine = machine
        self.controllers = [c for c in controllers if c.kind == "governor" or machine.order > 2]
        listing = listings[machine.place] if listings else None
        own = {name: entry.value for name, entry in listing.entries.items()} if listing else {}
        model = (listing and listing.model) or _model_like(machine)
        # A step-up transformer in the generator's record has scaled the reactances.
        self._scale = 1.0
        if own.get("xd", 0) > own.get("xd_prime", math.inf):
            self._scale = (machine.xd - machine.xd_prime) / (own["xd"] - own["xd_prime"])
        self._has_one_q_time = 0 < machine.tq0_prime == machine.tq0_subtransient
        self.figures = []
        for name in MACHINE_FIGURES:
            is_tied = name == "tq0_prime" and self._has_one_q_time
            if (value := getattr(machine, name)) and not is_tied:
                stated, is_listed = own.get(name, value), name in own or not listing
                self.figures.append(
                    Figure("machine", model, name, stated, machine.place, is_listed)
                )
        modelled = {name for family in FAMILIES for name in family.by_name}
        self.figures += [
            Figure(str(c.kind), c.model, name, value, c.place)
            for c in self.controllers
            for name, value in c.figures
            if value and c.model in modelled and not NOT_MEASURES.fullmatch(name)
        ]

    def values(self, changes: Array) -> Array:
        """As their files would have them."""
        return np.array([figure.stated for figure in self.figures]) * np.exp(changes)

    def rounded(self, changes: Array) -> Array:
        """As they would be written. One with no change stays as it is."""
        values = self.values(changes)
        return np.where(changes == 0, values, [float(f"{value:.{DIGITS}g}") for value in values])

    def as_written(self, changes: Array) -> Array:
        """Return the changes that the rounded values stand for."""
        return np.log(self.rounded(changes) / self.values(0 * changes))

    def in_model(self, changes: Array) -> tuple[Array, Array]:
        """The values that the model takes, and the slopes of their logarithms by the changes."""
        values = self.values(changes)
        pairs = zip(self.figures, values.tolist(), strict=True)
        own, doubled = np.array(
            [(self._in_model(f, v), self._in_model(f, 2 * v)) for f, v in pairs]
        ).T
        return own, doubled / own - 1

    def by_place(self, values: Mapping[int, float]) -> dict[tuple[str, str], float]:
        """Some figures' values, by their records' places and their names there."""
        placed = {(self.figures[k].place, self.figures[k].name): own for k, own in values.items()}
        if self._has_one_q_time and (key := (self.machine.place, "tq0_subtransient")) in placed:
            placed[self.machine.place, "tq0_prime"] = placed[key]
        return placed

    def changed(self, changes: Array) -> tuple[Machine, list[Controller]]:
        values = self.values(changes).tolist()
        return self.with_values({k: values[k] for k in np.flatnonzero(changes).tolist()})

    def with_values(self, values: Mapping[int, float]) -> tuple[Machine, list[Controller]]:
        by_part: dict[str, dict[str, Any]] = {part: {} for part in PARTS}
        for k, value in values.items():
            by_part[self.figures[k].part][self.figures[k].name] = self._in_model(
                self.figures[k], value
            )
        own = by_part["machine"]
        if self._has_one_q_time and "tq0_subtransient" in own:
            own["tq0_prime"] = own["tq0_subtransient"]
        controllers = [
            replace(c, figures=(*(dict(c.figures) | new).items(),))
            if (new := by_part[str(c.kind)])
            else c
            for c in self.controllers
        ]
        return replace(self.machine, **own) if own else self.machine, controllers

    def _in_model(self, figure: Figure, value: float) -> float:
        if (
            figure.part != "machine"
            or (own := float(getattr(self.machine, figure.name))) == figure.stated
        ):
            return value
        if figure.name in _REACTANCES:
            return own + (value - figure.stated) * self._scale
        return own * value / figure.stated

    def order(self) -> list[tuple[int, int, float]]:
        """For each pair that has an order, the least of the second's change less the first's."""
        at = {f.name: k for k, f in enumerate(self.figures) if f.part == "machine" and f.stated > 0}
        pairs = []
        for low, high in ((at[a], at[b]) for a, b in _ORDER if a in at and b in at):
            gap = math.log(self.figures[high].stated / self.figures[low].stated)
            pairs.append((low, high, (min(gap, _MARGIN) if gap >= 0 else _MARGIN) - gap))
        return pairs


def _model_like(machine: Machine) -> str:
    return "GENCLS" if machine.order == 2 else "GENSAL" if machine.is_salient else "GENROU"
