"""Consider covariance analysis: bands that allow for stated errors of the model, never fitted."""

from collections.abc import Iterator, Sequence

import numpy as np

from filters.base import Filter, Innovation
from filters.model import Model, linearise
from filters.wrapped import Wrapped
from numerics.arrays import Array


class WiderBands(Wrapped):
    """Adds variances that are in no gain, (state,), so the estimate is the inner filter's."""

    def __init__(self, inner: Filter, added: Array) -> None:
        super().__init__(inner)
        self._added = added

    @property
    def covariance(self) -> Array:
        matrix = self.inner.covariance.copy()
        matrix[np.diag_indices(len(matrix))] += self._added
        return matrix

    @covariance.setter
    def covariance(self, matrix: Array) -> None:
        self.inner.covariance = matrix - np.diag(self._added)

    def reset(self, mean: Array, covariance: Array) -> None:
        """Take a covariance like this filter's own, of which the added part stays outside."""
        self.inner.reset(mean, covariance - np.diag(self._added))

    @property
    def variance(self) -> Array:
        return self.inner.variance + self._added

    @property
    def consider_variance(self) -> Array:
        return self._added + self.inner.consider_variance


class ConsiderCovariance(WiderBands):
    """Follows how far the estimate would move if the filter had each of some nearby models.

    Each deviation goes through its own model, and is corrected with the gain that the filter's
    covariance implies. `weight` times the sum of their squares is added to the variances; the
    estimate itself is the inner filter's. `offsets` (model, state) are the deviations at first.
    """

    def __init__(
        self, inner: Filter, others: Sequence[Model], offsets: Array, weight: float
    ) -> None:
        self._others = others
        self._deviations = offsets.T.copy()
        self._weight = weight
        super().__init__(inner, weight * (self._deviations**2).sum(axis=1))
        self._history = [self._added]  # for a smoother, which keeps what the filter had

    def predict(self) -> None:
        self._deviations = self._differences("transition")
        self.inner.predict()

    def update(self, measurement: Array) -> Innovation | None:
        problem = self.problem
        misses = self._differences("measure")
        jacobian = linearise(problem.model, "measure", self.mean, problem.channels)[1]
        cross = jacobian(self.inner.covariance)
        innovation = self.inner.update(measurement)
        used = ~np.isnan(measurement)
        used[list(innovation.suspects) if innovation else []] = False
        s = (jacobian(cross.T) + problem.measurement_noise)[np.ix_(used, used)]
        self._deviations -= cross[used].T @ np.linalg.solve(s, misses[used])
        self._added = self._weight * (self._deviations**2).sum(axis=1)
        if self.uses_later_data:
            self._history.append(self._added)
        return innovation

    def smooth(self) -> Iterator[int]:
        for frame in self.inner.smooth():
            self._added = self._history[frame]
            yield frame

    def _differences(self, name: str) -> Array:
        mean = self.mean[:, None]
        pairs = zip(self._others, self._deviations.T, strict=True)
        images = [getattr(other, name)(mean + deviation[:, None]) for other, deviation in pairs]
        return np.asarray(np.hstack(images) - getattr(self.problem.model, name)(mean))
