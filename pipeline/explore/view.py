"""What the page asks of an output folder, whatever it holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.report.results import STATE_NAMES

Values = NDArray[np.float64]
Chosen = Mapping[str, str]  # by the name of each menu
BLACK = "#1c1c1c"
BLUE = "#0072B2"
ORANGE = "#D55E00"


@dataclass(frozen=True)
class Curve:
    name: str
    colour: str
    time: Values
    values: Values
    deviation: Values | None = None  # its band is 1.96 of these to either side
    dash: str = "solid"


@dataclass(frozen=True)
class Panel:
    label: str
    curves: list[Curve]


@dataclass(frozen=True)
class Picture:
    panels: list[Panel]  # two at most
    remarks: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class RunMap:
    """Arrays are (fault, filter)."""

    title: str
    faults: list[str]
    filters: list[str]
    errors: Values
    statuses: NDArray[np.str_]


class View:
    """What the page shows of a store. It reads each trajectory only when it is asked for."""

    title = ""

    def menus(self, chosen: Chosen) -> dict[str, list[str]]:
        """Each menu's entries, given what is chosen so far. A choice that is no entry is void."""
        return {}

    def filters(self, chosen: Chosen) -> list[str]:
        return []

    def run_map(self, chosen: Chosen) -> RunMap | None:
        return None

    def picture(self, chosen: Chosen, filters: Sequence[str]) -> Picture:
        return Picture([], ["There are no results here yet. They will appear as they come."])

    def stamp(self, chosen: Chosen) -> Any:
        """Give a value that changes when more results have come."""
        return None


def settled(chosen: Chosen, name: str, entries: Sequence[str]) -> str:
    return chosen[name] if chosen.get(name) in entries else entries[0]


def quantity(kind: str) -> str:
    return "{} ({})".format(*STATE_NAMES.get(kind, (kind, "pu")))


class States:
    """The menus of machines and of their states, from labels such as `delta_7`."""

    def __init__(self, labels: Sequence[str], sites: Mapping[str, str]) -> None:
        self._places: dict[str, dict[str, int]] = {}
        self._kinds = {}
        for place, label in enumerate(labels):
            kind, _, number = label.rpartition("_")
            machine = f"{number}, at bus {sites[number]}" if number in sites else number
            self._places.setdefault(machine, {})[quantity(kind)] = place
            self._kinds[quantity(kind)] = kind

    def menus(self, chosen: Chosen) -> dict[str, list[str]]:
        machines = [*self._places]
        return {"machine": machines, "state": [*self._places[settled(chosen, "machine", machines)]]}

    def place(self, chosen: Chosen) -> int:
        return self._places[chosen["machine"]][chosen["state"]]

    def kind(self, chosen: Chosen) -> str:
        return self._kinds[chosen["state"]]


def deviations(variances: Values) -> Values:
    """NaN for a variance that is negative, as a failing filter's may be."""
    return np.sqrt(np.where(variances >= 0, variances, np.nan))
