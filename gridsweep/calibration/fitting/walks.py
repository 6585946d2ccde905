"""Choosing how large the random walks of an event are, by the likelihood of all the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridsweep.calibration.fitting.likelihood import (
    Filtered,
    Likelihood,
    NoFit,
    WalkScales,
    log_determinant,
    smooth,
)

# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
FIRST_SCALES = WalkScales(4, 4)  # large, so that a model that is far off does not lose the data
SCALE_PENALTY = 4.0  # of deviance, for each step up
_SCALE_COUNT = 6
_LEAST = WalkScales(0, 0)


class ChosenWalks(NamedTuple):
    filtered: Filtered
    added: float  # what these walks add to the log-determinant, beyond the least ones


def choose_walks(
    likelihood: Likelihood,
    event: int,
    current: Filtered,
    deviance: Callable[[Filtered], float],
    is_new: bool,
) -> ChosenWalks:
    """Go to the neighbouring scales of less `deviance`, until there are none.

    The least scales are always tried. For an event that `is_new` to the fit they are tried first,
    and end the search if they are better.
    """
    passes = {current.scales: current}
    deviances = {current.scales: deviance(current)}
    tried = {current.scales}
    best = current.scales
    waiting = [_LEAST] if is_new else [_LEAST, *_neighbours(best)]
    while waiting := [scales for scales in dict.fromkeys(waiting) if scales not in tried]:
        tried.update(waiting)
        for scales in waiting:
            if trial := likelihood.filter(event, current.start, current.at, scales):
                passes[scales] = trial
                deviances[scales] = deviance(trial)
        best = min(deviances, key=deviances.__getitem__)
        waiting = [] if is_new and best == _LEAST else _neighbours(best)

    if _LEAST in passes:
        baseline = passes[_LEAST].log_determinant
    else:
        baseline = _least_log_determinant(likelihood, event, current)
    return ChosenWalks(passes[best], passes[best].log_determinant - baseline)


def _least_log_determinant(likelihood: Likelihood, event: int, filtered: Filtered) -> float:
    """Return the log-determinant with the least walks that give one.

    A filter whose slopes ran away has one all the same, since its variances do not use them.
    """
    for scale in range(_SCALE_COUNT):
        innovations, _ = smooth(likelihood.plant, event, filtered.start, WalkScales(scale, scale))
        if np.isfinite(found := log_determinant(innovations)):
            return found
    raise NoFit


def _neighbours(scales: WalkScales) -> list[WalkScales]:
    moves = ((1, 1),) if scales == _LEAST else ((-1, 0), (1, 0), (0, -1), (0, 1))
    moved = (WalkScales(scales.tm + tm, scales.efd + efd) for tm, efd in moves)
    return [other for other in moved if min(other) >= 0 and max(other) < _SCALE_COUNT]
