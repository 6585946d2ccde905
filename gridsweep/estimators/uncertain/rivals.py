"""Several explanations of an event, followed side by side until the data tell them apart.

This is a multiple-model filter whose members share one gain, so each costs only a mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from gridsweep.estimators.uncertain.detection import Expected
from gridsweep.estimators.uncertain.explanations import Explanation
from models.uncertain.model import UncertainModel
from numerics.arrays import Array
from numerics.chi_square import BAND

# Set by trial; see "How the defaults were chosen" in docs/filters.md.
MOST_RIVALS = 24
HOPELESS = 40.0  # in surprise, beyond the leader's
DEPENDENCE = 2.0  # frames whose errors of the model count as one
_TAIL = 16.0  # a squared innovation beyond this counts less and less, as of an outlier
_TENTATIVE = 8.0  # in surprise: odds of 1 to 50
_LOST = 10.0  # rad or rad/s from the filter's mean, where its gain no longer holds a rival
_WILD = 1e12  # standard deviations, for a rival whose numbers have overflowed
_SAME = 0.01  # in every state
_LEAD_TO_SWITCH = 2.0


@dataclass
class Rival:
    explanation: Explanation
    model: UncertainModel
    surprise: float
    deviation: Array  # of its mean from the filter's


class Rivals:
    """The first is the one that the filter has."""

    def __init__(
        self, model: UncertainModel, outcomes: list[tuple[Explanation, Array]], tentative: bool
    ) -> None:
        """Each explanation comes with its mean's deviation from the filter's.

        If the contest is `tentative`, none is ever ruled out.
        """
        models = {own: model.switched(own) for own in {pair[0].topology for pair in outcomes}}
        self.members = [
            Rival(own, models[own.topology], own.surprise, off) for own, off in outcomes
        ]
        self.frames, self._is_tentative = 0, tentative
        self._most_behind = _TENTATIVE if tentative else np.inf

    def predict(self, mean: Array) -> None:
        moved = [r.model.transition((mean + r.deviation)[:, None])[:, 0] for r in self.members]
        for rival, own in zip(self.members, moved, strict=True):
            rival.deviation = own - moved[0]

    def misses(self, mean: Array, measurement: Array, expected: Expected) -> Array:
        """Each one's whitened residual, (row that is there, rival)."""
        rows = np.hstack([r.model.measure((mean + r.deviation)[:, None]) for r in self.members])
        residuals = (measurement[:, None] - rows)[np.isfinite(measurement)]
        whitened = solve_triangular(expected.factor, residuals, lower=True, check_finite=False)
        return np.asarray(np.clip(np.nan_to_num(whitened, nan=np.inf), -_WILD, _WILD))

    def update(self, misses: Array, expected: Expected) -> None:
        level = max((misses**2).mean(axis=0).min(), 1.0)
        costs = _TAIL * np.log1p(misses**2 / (level * _TAIL)).sum(axis=0) / DEPENDENCE
        pulls = solve_triangular(expected.factor, misses - misses[:, :1], lower=True, trans="T")
        for rival, cost, step in zip(self.members, costs, pulls.T @ expected.cross, strict=True):
            rival.surprise += cost
            rival.deviation += step
        self.frames += 1

    def overtaken(self) -> Array | None:
        """Put the likeliest first if it leads clearly, and return how the filter's mean moves."""
        leader = min(self.members, key=lambda rival: rival.surprise)
        step = None
        if leader.surprise < self.members[0].surprise - _LEAD_TO_SWITCH:
            step = leader.deviation.copy()
            self.members.sort(key=lambda rival: rival is not leader)
            for rival in self.members:
                rival.deviation -= step
        kept: list[Rival] = []
        for rival in self.members:
            behind = min(rival.surprise - leader.surprise, self._most_behind)
            if twin := next((other for other in kept if _have_met(rival, other)), None):
                twin.surprise = float(-2 * np.logaddexp(-twin.surprise / 2, -rival.surprise / 2))
            elif not kept or (behind < HOPELESS and abs(rival.deviation).max() < _LOST):
                kept.append(rival)
        self.members = kept
        return step

    @property
    def probabilities(self) -> Array:
        surprises = np.array([rival.surprise for rival in self.members])
        weights = np.exp(-np.minimum(surprises - surprises.min(), self._most_behind) / 2)
        return np.asarray(weights / weights.sum())

    @property
    def variance(self) -> Array:
        """Of their means, about the filter's. In a tentative contest, a 95% band holds each."""
        squares = np.square([rival.deviation for rival in self.members])
        least = squares.max(axis=0) / BAND**2 if self._is_tentative else 0.0
        return np.asarray(np.maximum(self.probabilities @ squares, least))

    @property
    def covariance(self) -> Array:
        deviations = np.array([rival.deviation for rival in self.members]).T
        return np.asarray((deviations * self.probabilities) @ deviations.T)


def _have_met(one: Rival, other: Rival) -> bool:
    """The same change, after faults at two sites that no longer differ in what they left."""
    return one.model is other.model and abs(one.deviation - other.deviation).max() < _SAME
