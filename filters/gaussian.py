"""Filters that carry a covariance matrix in the kernels' padded form."""

from filters import dense, kernels
from filters.base import Filter, Problem
from filters.correction import Correction
from numerics.products import Array, padded, padded_zeros


class CovarianceFilter(Filter):
    def __init__(self, problem: Problem, outlier_threshold: float | None) -> None:
        super().__init__(problem)
        self._size = problem.states
        self._covariance = padded(problem.covariance)
        self._process_noise = padded(problem.process_noise)
        self._factor = padded_zeros(self._size, self._size)
        self._correction = Correction(problem, outlier_threshold)

    @property
    def covariance(self) -> Array:
        kernels.mirror(self._covariance)
        return self._covariance[: self._size, : self._size].copy()

    @covariance.setter
    def covariance(self, matrix: Array) -> None:
        self._covariance[: self._size, : self._size] = matrix

    @property
    def variance(self) -> Array:
        return self._covariance.diagonal()[: self._size].copy()

    def _definite_factor(self) -> Array | None:
        return (
            None
            if dense.cholesky(self._covariance, self._size, 0.0, self._factor)
            else self._factor
        )
