"""The Kalman update that the filters share, with missing channels and bad data."""

import numpy as np
from numpy.typing import NDArray

from filters import dense, kernels
from filters.base import Halted, Innovation, Problem
from filters.outliers import OutlierTest
from numerics.products import Array, padded, padded_zeros


class Correction:
    """A filter fills in S and the cross-covariance, and gets the changes to its mean and P."""

    def __init__(self, problem: Problem, outlier_threshold: float | None) -> None:
        self._states, self._channels = problem.states, problem.channels
        self.noise = padded(problem.measurement_noise)
        self.innovation_covariance = padded(self.noise)  # S
        self.factor = padded(self.noise)  # of S
        self.cross = padded_zeros(problem.channels, problem.states)  # P_yx
        self.outliers = OutlierTest(problem.channels, outlier_threshold)
        self._gain: Array | None = None  # formed only when S has no factor

    def weigh(self, residual: Array) -> tuple[Array, Innovation]:
        """K times the residual."""
        size, s = self._channels, self.innovation_covariance
        variance = s.diagonal()[:size].copy()
        known, missing = self.without_missing(residual, variance)
        if len(missing):
            s[missing] = s[:, missing] = 0
            s[missing, missing] = 1
        self._gain = None
        if dense.cholesky(s, size, 0.0, self.factor):
            # A negative sigma-point weight can make S indefinite; the formulas stay the same.
            kernels.mirror(s)
            inverse = invert(s[:size, :size])
            self._gain = self.cross[:size, : self._states].T @ inverse
            nis = float(known @ inverse @ known)
            return self._gain @ known, Innovation(residual, variance, nis)
        if extra := self.outliers.find(self.factor, known):
            for channel, addition in extra.items():
                s[channel, channel] += addition
            dense.cholesky(s, size, 0.0, self.factor)
        step, nis = self.solve(known)
        return step, Innovation(residual, variance, nis, tuple(extra))

    def reduce(self, covariance: Array) -> None:
        """End the frame: take K S K' of the last `weigh` from the padded covariance."""
        size, states = self._channels, self._states
        if self._gain is None:
            dense.add_gram(covariance, self.cross, size, -1.0, covariance)
        else:
            covariance[:states, :states] -= self._gain @ self.cross[:size, :states]
        self.outliers.end_frame()

    def without_missing(self, residual: Array, variance: Array) -> tuple[Array, NDArray[np.intp]]:
        """Cut the missing channels' ties to the state; return the residual with zeros there."""
        missing = np.isnan(residual).nonzero()[0]
        if len(missing):
            self.cross[missing] = 0
            variance[missing] = np.nan
            residual = residual.copy()
            residual[missing] = 0
        return residual, missing

    def solve(self, residual: Array) -> tuple[Array, float]:
        """With S = U'U in `factor`: K residual and the NIS. `cross` becomes (K U')'."""
        dense.solve_transposed(self.factor, self._channels, self.cross)
        whitened = kernels.whiten(self.factor, residual)
        return (whitened @ self.cross[: self._channels])[: self._states], whitened @ whitened


def invert(innovation_covariance: Array) -> Array:
    try:
        return np.asarray(np.linalg.inv(innovation_covariance), np.float64)
    except np.linalg.LinAlgError:
        raise Halted("the innovation covariance is singular") from None
