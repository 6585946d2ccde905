"""Which parts of a plant the data find fault with."""

import itertools
from typing import NamedTuple

import numpy as np

from filters.regression import PLAUSIBLE, Alternative, Posterior, likeliest
from models.playback.figures import PARTS
from pipeline.calibration.fitting.fit import Fit

_AS_STATED = 0.01  # the spread of figures that are right
_A_PART = 2 * np.log(10)  # the surprise that one more is at fault


class Blame(NamedTuple):
    parts: list[str]  # the likeliest set that is wrong in figures or kind, the most needed first
    is_wrong: bool  # the data rule out that nothing is wrong, at odds of 20 to 1


def parts_at_fault(fit: Fit) -> Blame:
    """Compare every set of parts that may be wrong, with the others held as they are stated."""
    owners = np.array([figure.part for figure in fit.plant.figures.figures])
    faults = fit.parameters.faults

    def part_of(fault: Alternative) -> str:
        return fault.name if fault.name in PARTS else str(owners[fault.members[0]])

    def surprise(wrong: tuple[str, ...]) -> float:
        spreads, right = fit.spreads.copy(), np.flatnonzero(~np.isin(owners, wrong))
        spreads[right] = np.minimum(spreads[right], _AS_STATED)
        allowed = [fault for fault in faults if part_of(fault) in wrong]
        allowed += fit.parameters.speed_alternatives
        start = Posterior.of(fit.trusted, spreads, fit.best.holding & {*allowed})
        return likeliest(start, allowed, spreads)[0].surprise + _A_PART * len(wrong)

    parts = [part for part in PARTS if part in {*owners, *map(part_of, faults)}]
    found = {
        wrong: surprise(wrong)
        for size in range(len(parts) + 1)
        for wrong in itertools.combinations(parts, size)
    }
    best = min(found, key=found.__getitem__)
    ranked = sorted(best, key=lambda part: -found[tuple(other for other in best if other != part)])
    return Blame(ranked, is_wrong=found[()] > found[best] + PLAUSIBLE)
