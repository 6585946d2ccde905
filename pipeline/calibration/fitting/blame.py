"""Which parts of a plant the data find fault with."""

import itertools

import numpy as np

from filters.regression import PLAUSIBLE, Alternative, Posterior, likeliest
from models.playback.figures import PARTS
from pipeline.calibration.fitting.fit import Fit
from pipeline.calibration.fitting.parameters import SPEED

_AS_STATED = 0.01  # the spread of figures that are right
_A_PART = 2 * np.log(10)  # the surprise that one more is at fault


def parts_at_fault(fit: Fit) -> tuple[list[str], bool]:
    """Return the likeliest set of parts that are wrong in figures or kind, the most needed first.

    Also says whether the data rule out that nothing is wrong, at odds of 20 to 1.
    """
    figures = fit.plant.figures.figures
    owners = np.array([figure.part for figure in figures])

    def part_of(alternative: Alternative) -> str:
        is_named = alternative.name in (*PARTS, SPEED)
        return alternative.name if is_named else str(owners[alternative.members[0]])

    def surprise(wrong: tuple[str, ...]) -> float:
        spreads, right = fit.spreads.copy(), np.flatnonzero(~np.isin(owners, wrong))
        spreads[right] = np.minimum(spreads[right], _AS_STATED)
        allowed = [own for own in fit.alternatives if part_of(own) in (*wrong, SPEED)]
        start = Posterior.of(fit.trusted, spreads, fit.best.holding & {*allowed})
        return likeliest(start, allowed, spreads)[0].surprise + _A_PART * len(wrong)

    parts = [part for part in PARTS if part in {*owners, *map(part_of, fit.alternatives)}]
    sets = (own for size in range(len(parts) + 1) for own in itertools.combinations(parts, size))
    found = {wrong: surprise(wrong) for wrong in sets}
    best = min(found, key=found.__getitem__)
    ranked = sorted(best, key=lambda part: -found[tuple(own for own in best if own != part)])
    return ranked, found[()] > found[best] + PLAUSIBLE
