"""Whether a frame is the first of an event."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, cholesky, solve_triangular

from filters.base import Filter, Halted
from gridsweep.estimators.grid_wide.first_frames import FIRST_FRAMES
from gridsweep.estimators.uncertain.explanations import Explanations
from models.uncertain.model import UncertainModel
from numerics.arrays import Array

_BY_CHANCE = 5.0  # standard deviations, at which noise alone makes a frame worth a closer look
# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_EVIDENCE = 30.0  # in surprise, by which an event must beat no event
_OUTLIER = 25.0  # the surprise of a bad sample
_LEVEL_MEMORY = 5  # frames
_FRESH_FOR = 10  # frames, that one frame's covariance serves for a quick look
_STEP_ERROR, _FADING = 0.1, 0.8  # of a change in an area's phasors, and what is left a frame on


class Expected(NamedTuple):
    """A frame beside the prediction. All but the residual are for the rows that are there."""

    residual: Array
    cross: Array  # H P
    covariance: Array
    factor: Array  # its lower one

    @classmethod
    def of(cls, running: Filter, model: UncertainModel, measurement: Array) -> "Expected":
        seen, (rows, jacobian) = np.isfinite(measurement), model.linearise_measure(running.mean)
        cross = jacobian(running.covariance)
        covariance = (jacobian(cross.T) + running.problem.measurement_noise)[np.ix_(seen, seen)]
        try:
            factor = cholesky(covariance, lower=True)
        except (np.linalg.LinAlgError, ValueError):
            raise Halted("the innovation covariance is not positive definite") from None
        return cls(measurement - rows, cross[seen], covariance, factor)


def largest_by_chance(rows: int, deviations: float = _BY_CHANCE) -> float:
    """Of a sum of so many squared normals, by Wilson and Hilferty's approximation."""
    variance = 2 / (9 * rows)
    return float(rows * (1 - variance + deviations * np.sqrt(variance)) ** 3)


class StepDetector:
    """`level` is the mean squared innovation of the last few frames, and at least 1."""

    def __init__(self, model: UncertainModel, level: float = 1.0) -> None:
        self._model, self.level, self._frames = model, level, 0
        self._last = np.full(2 * len(model.channels), np.nan)
        self._errors = np.zeros(len(self._last))  # of the model, by row
        self._recent: tuple[int, NDArray[np.bool_], Array] | None = None  # frame, rows and factor

    def is_ordinary(self, state: Array, measurement: Array) -> bool:
        """A quick look, by a recent frame's covariance, which is the costly part of `is_step`."""
        self._frames += 1
        if len(self._model.area.sources):
            # They take up a step outside, but the model follows it only so well.
            changes = self._model.channels.to_phasors(measurement - self._last)
            errors = _STEP_ERROR * abs(changes)[self._model.channels.of_row]
            self._errors, self._last = np.fmax(errors, _FADING * self._errors), measurement
        if not self._recent or self._frames > self._recent[0] + _FRESH_FOR:
            return False
        _, seen, factor = self._recent
        residual = measurement - self._model.measure(state[:, None])[:, 0]
        if not np.array_equal(seen, np.isfinite(residual)):
            return False
        square = float(np.sum(solve_triangular(factor, residual[seen], lower=True) ** 2))
        if is_ordinary := square < self.level * largest_by_chance(len(factor), _BY_CHANCE / 2):
            self._follow(square / len(factor))
        return is_ordinary

    def is_step(self, state: Array, expected: Expected, rivals: Array | None) -> bool:
        """Whether the frame is far less like its prediction than the last few were, and neither a
        few bad samples nor a model that is wrong all over explain that as well as an event.

        Nor must any rival expect it; `rivals` are their whitened residuals.
        """
        if self._frames < FIRST_FRAMES:  # a wide belief, as at a start, is far from linear
            return False
        seen, level = np.isfinite(expected.residual), self.level
        covariance = expected.covariance + np.diag(self._errors[seen] ** 2)
        residual, factor = expected.residual[seen], cholesky(covariance, lower=True)
        self._recent = self._frames, seen, expected.factor
        square = float(np.sum(solve_triangular(factor, residual, lower=True) ** 2))
        if rivals is not None:
            square = min(square, float((rivals**2).sum(axis=0).min()))
        if square > level * largest_by_chance(len(residual)):
            kept, bad = _without_outliers(residual, factor, level * _OUTLIER)
            if bad > max(len(residual) / 4, 3):
                return True
            square, as_no_event = min(square, kept), kept + bad * level * _OUTLIER
            if as_no_event > level * _EVIDENCE:
                found = Explanations(self._model, state, expected.residual, covariance)
                if found.least_square + level * _EVIDENCE < as_no_event:
                    return True
        self._follow(square / len(residual))
        return False

    def _follow(self, mean_square: float) -> None:
        self.level = max(self.level + (mean_square - self.level) / _LEVEL_MEMORY, 1.0)


def _without_outliers(residual: Array, factor: Array, threshold: float) -> tuple[float, int]:
    """The squared distance without each row that adds over `threshold`, and their count."""
    inverse, left = cho_solve((factor, True), np.eye(len(residual))), np.ones(len(residual), bool)
    while left.any():
        scores = left * (inverse @ residual) ** 2 / np.where(left, inverse.diagonal(), 1)
        if scores[worst := int(scores.argmax())] < threshold:
            break
        inverse = inverse - np.outer(inverse[worst], inverse[worst]) / inverse[worst, worst]
        left[worst] = False
    return float(residual[left] @ inverse[np.ix_(left, left)] @ residual[left]), int((~left).sum())
