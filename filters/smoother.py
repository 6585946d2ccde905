"""The Rauch-Tung-Striebel smoother (AIAA Journal 3, 1965), on the EKF."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from filters.base import Halted, Problem
from filters.extended import ExtendedFilter
from filters.model import linearise
from numerics.arrays import Array


class Smoother(ExtendedFilter):
    """A filter whose estimates use the whole record. It keeps a covariance for every frame.

    It does not smooth across a `reset`.
    """

    uses_later_data = True

    def __init__(self, problem: Problem, *, outlier_threshold: float | None = None) -> None:
        super().__init__(problem, outlier_threshold=outlier_threshold)
        self._history: list[tuple[Array, Array, Array]] = []
        self._widening = np.zeros(problem.states)  # since the last update
        self._resets: set[int] = set()

    def predict(self) -> None:
        widening = self._widening
        self._widening = np.zeros(self.problem.states)
        self._history.append((self.mean, self.covariance - np.diag(widening), widening))
        super().predict()

    def widen(self, variances: Array) -> None:
        """Add process noise, which is no part of the last frame's own covariance."""
        self._widening = self._widening + variances
        super().widen(variances)

    def reset(self, mean: Array, covariance: Array) -> None:
        self._resets.add(len(self._history))
        super().reset(mean, covariance)

    def smooth(self) -> Iterator[int]:
        problem = self.problem
        yield len(self._history)
        while self._history:
            mean, covariance, widening = self._history.pop()
            if len(self._history) + 1 in self._resets:
                self.mean = mean
                self.covariance = covariance
                yield len(self._history)
                continue
            predicted, jacobian = linearise(problem.model, "transition", mean, problem.states)
            cross = jacobian(covariance)
            widened = cross + jacobian(np.diag(widening)) if widening.any() else cross
            spread = jacobian(widened.T) + problem.process_noise
            try:
                gain = cho_solve(cho_factor(spread), cross).T
            except np.linalg.LinAlgError:
                raise Halted("the predicted covariance is not positive definite") from None
            self.mean = mean + gain @ (self.mean - predicted)
            self.covariance = covariance + gain @ (self.covariance - spread) @ gain.T
            yield len(self._history)
