"""Which parts of a plant the data find fault with."""

import itertools
from typing import NamedTuple

import numpy as np

from filters.regression import PLAUSIBLE, Alternative, Posterior, search_alternatives
from gridsweep.calibration.fitting.fit import Fit
from models import model_kinds
from models.playback.unit_parameters import INVERTER, PARTS

_AS_STATED = 0.01  # the spread of parameters that are right
_PART_PENALTY = 2 * np.log(10)  # the deviance of one more part's being at fault


class Blame(NamedTuple):
    parts: list[str]  # the likeliest set that is wrong in parameters or kind, the most needed first
    is_wrong: bool  # the data rule out that nothing is wrong, at odds of 20 to 1


def parts_at_fault(fit: Fit) -> Blame:
    """Compare every set of parts that may be wrong, by its marginal likelihood.

    The parts in a set keep their prior and its alternatives, and the others are held as stated.
    """
    plant = fit.plant.parameters
    parts_of = np.array([parameter.part for parameter in plant.parameters], object)
    if plant.machines:  # beside a machine, the terminals tell an inverter's stages no further apart
        parts_of[np.isin(parts_of, model_kinds.INVERTER_CONTROLS)] = INVERTER
    faults = fit.unknowns.faults

    def part_of(fault: Alternative) -> str:
        return fault.name if fault.name in PARTS else str(parts_of[fault.members[0]])

    def deviance(wrong: tuple[str, ...]) -> float:
        right = np.flatnonzero(~np.isin(parts_of, wrong))
        spreads = fit.spreads.copy()
        spreads[right] = np.minimum(spreads[right], _AS_STATED)
        allowed = [fault for fault in faults if part_of(fault) in wrong]
        allowed += fit.unknowns.speed_alternatives
        start = Posterior.of(fit.trusted, spreads, fit.best.active & {*allowed})
        return search_alternatives(start, allowed, spreads)[0].deviance + _PART_PENALTY * len(wrong)

    parts = [part for part in (*PARTS, INVERTER) if part in {*parts_of, *map(part_of, faults)}]
    deviances = {
        wrong: deviance(wrong)
        for size in range(len(parts) + 1)
        for wrong in itertools.combinations(parts, size)
    }
    best = min(deviances, key=deviances.__getitem__)

    def deviance_without(part: str) -> float:
        return deviances[tuple(other for other in best if other != part)]

    ranked = sorted(best, key=deviance_without, reverse=True)
    return Blame(ranked, is_wrong=deviances[()] > deviances[best] + PLAUSIBLE)
