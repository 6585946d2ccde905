"""Filters that carry a covariance matrix in the kernels' padded form."""

import numpy as np

from filters import dense, kernels
from filters.base import Filter, Innovation, Problem
from filters.correction import Correction, Gain
from numerics.arrays import Array
from numerics.products import padded, padded_zeros


class CovarianceFilter(Filter):
    def __init__(self, problem: Problem, outlier_threshold: float | None) -> None:
        super().__init__(problem)
        self._size = problem.states
        self._covariance = padded(problem.covariance)
        self._process_noise = padded(problem.process_noise)
        self._measurement_noise = padded(problem.measurement_noise)
        self._correction = Correction(problem, outlier_threshold)
        # Room for what each frame works out anew.
        self._factor = padded_zeros(self._size, self._size)  # U, with P = U'U
        self._innovation_covariance = padded_zeros(problem.channels, problem.channels)  # S
        self._cross_covariance = padded_zeros(problem.channels, self._size)  # P_yx

    def _apply(self, gain: Gain) -> Innovation:
        """End the frame: move the mean by the gain's step, and take K S K' from P."""
        self.mean = self.mean + gain.step
        gain.subtract_from(self._covariance)
        self._correction.outliers.end_frame()
        return gain.innovation

    def widen(self, variances: Array) -> None:
        self._covariance[np.diag_indices(self._size)] += variances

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
