"""A filter around another, which changes one thing and leaves it the rest."""

from collections.abc import Iterator

from filters.base import Filter, Innovation
from numerics.arrays import Array


class Wrapped(Filter):
    def __init__(self, inner: Filter) -> None:
        self.inner = inner
        self.problem = inner.problem
        self.uses_later_data = inner.uses_later_data  # type: ignore[misc]

    def predict(self) -> None:
        self.inner.predict()

    def update(self, measurement: Array) -> Innovation | None:
        return self.inner.update(measurement)

    def smooth(self) -> Iterator[int]:
        return self.inner.smooth()

    def widen(self, variances: Array) -> None:
        self.inner.widen(variances)

    def reset(self, mean: Array, covariance: Array) -> None:
        self.inner.reset(mean, covariance)

    @property
    def mean(self) -> Array:  # type: ignore[override]
        return self.inner.mean

    @property
    def repairs(self) -> int:  # type: ignore[override]
        return self.inner.repairs

    @property
    def covariance(self) -> Array:
        return self.inner.covariance

    @covariance.setter
    def covariance(self, matrix: Array) -> None:
        self.inner.covariance = matrix

    @property
    def consider_variance(self) -> Array | float:
        return self.inner.consider_variance

    @property
    def variance(self) -> Array:
        return self.inner.variance
