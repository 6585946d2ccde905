"""Frames in which a unit stands unexcited, so that its phasors say nothing of its rotor."""

import numpy as np
from numpy.typing import NDArray

from gridsweep.recordings.assembly import Assembly
from gridsweep.recordings.checks import LOWEST_VOLTAGE
from models.case import Case
from numerics.arrays import Array

_NO_CURRENT = 0.02  # of its rating; at a fault, the voltage is as low but the current is not


def unexcited(assembly: Assembly, values: Array, case: Case) -> NDArray[np.bool_]:
    """Find where a unit is not excited: (row, site), from (row, channel) in per unit."""
    found = np.zeros((len(values), len(assembly.sites)), bool)
    voltages = assembly.sizes(values, "v")
    if len(rows := np.flatnonzero((voltages < LOWEST_VOLTAGE).any(axis=1))):
        voltages, values = voltages[rows], values[rows]
        with np.errstate(invalid="ignore", divide="ignore"):
            currents = np.fmax(assembly.sizes(values, "i"), assembly.sizes(values, "s") / voltages)
        ratings = np.zeros(len(assembly.sites))
        ratings[: len(assembly.pmus)] = [
            case.machines[m].mva / case.base_mva for m in assembly.pmus
        ]
        # A voltage of just zero is a PMU's mark for none.
        found[rows] = (
            (voltages > 0) & (voltages < LOWEST_VOLTAGE) & (currents < _NO_CURRENT * ratings)
        )
    return found
