"""The Rauch-Tung-Striebel smoother (AIAA Journal 3, 1965), on the EKF."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from filters.base import Halted, Problem
from filters.extended import ExtendedFilter
from filters.model import linearise
from numerics.products import Array


class Smoother(ExtendedFilter):
    """Each estimate uses the whole record, so it keeps a covariance for every frame."""

    uses_later_data = True

    def __init__(self, problem: Problem, *, outlier_threshold: float | None = None) -> None:
        super().__init__(problem, outlier_threshold=outlier_threshold)
        self._history: list[tuple[Array, Array]] = []

    def predict(self) -> None:
        self._history.append((self.mean, self.covariance))
        super().predict()

    def smooth(self) -> Iterator[int]:
        problem = self.problem
        yield len(self._history)
        while self._history:
            mean, covariance = self._history.pop()
            predicted, jacobian = linearise(problem.model, "transition", mean, problem.states)
            cross = jacobian(covariance)
            spread = jacobian(cross.T) + problem.process_noise
            try:
                gain = cho_solve(cho_factor(spread), cross).T
            except np.linalg.LinAlgError:
                raise Halted("the predicted covariance is not positive definite") from None
            self.mean = mean + gain @ (self.mean - predicted)
            self.covariance = covariance + gain @ (self.covariance - spread) @ gain.T
            yield len(self._history)
