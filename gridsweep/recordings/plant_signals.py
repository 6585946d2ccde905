"""What a plant may measure besides its terminals: E_fd, the field current and the shaft's speed."""

import re
from dataclasses import dataclass

import numpy as np

from models.case import Case
from models.pmus.channels import PLANT_SIGNALS
from numerics.arrays import Array
from textfiles.errors import InputError

PLANT_SIGNAL = re.compile(rf"(\d+(?::\d+)?)[_ -]({'|'.join(PLANT_SIGNALS)})", re.ASCII | re.I)
# In pu: a machine's speed is near 1, and no ceiling is near 20.
_PLAUSIBLE = {"efd": (0.1, 20.0), "ifd": (0.1, 20.0), "speed": (0.5, 1.5)}


@dataclass(frozen=True)
class PlantSignal:
    machine: int
    kind: str
    column: str
    unit: str | None
    place: str

    def scale(self, case: Case, in_file: str | None) -> float:
        """To per unit; a field's base is not in any case, so it must come in per unit."""
        units = {"pu": 1.0}
        if self.kind == "speed":
            units |= {"rad/s": 1 / (2 * np.pi * case.frequency), "hz": 1 / case.frequency}
        if (unit := (self.unit or in_file or "pu").lower()) not in units:
            raise InputError(f"{self.place}: its unit must be {' or '.join(units)}, not '{unit}'")
        return units[unit]


def by_machine(signals: list[PlantSignal], values: Array) -> dict[tuple[int, str], Array]:
    """Check that each column of `values` is plausible, and return it by machine and kind."""
    for signal, column in zip(signals, values.T, strict=True):
        (low, high) = _PLAUSIBLE[signal.kind]
        known = column[np.isfinite(column)]
        if len(known) and not low <= (middle := np.median(known)) <= high:
            raise InputError(
                f"{signal.place}: its median is {middle:.3g} pu, where {low:g} to {high:g} is "
                "expected; check the unit"
            )
    return {(s.machine, s.kind): column.copy() for s, column in zip(signals, values.T, strict=True)}
