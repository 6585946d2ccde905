"""The Kalman update that the filters share, with missing channels and bad data.

Matrices are padded as in `filters.kernels`. They belong to the filter, and are worked on in
place; each function says what it leaves in them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from filters import dense, kernels
from filters.base import Halted, Innovation, Problem
from filters.outliers import OutlierTest
from numerics.arrays import Array
from numerics.products import padded_zeros


class Gain(NamedTuple):
    """What an update changes. K S K' is rows' rows, or `explicit` rows if S had no factor."""

    step: Array  # K times the residual
    innovation: Innovation
    rows: Array  # (channel, state): (K U')' where S = U'U, or else P_yx
    explicit: Array | None = None  # K

    def subtract_from(self, covariance: Array) -> None:
        """P becomes P - K S K'."""
        states = len(self.step)
        channels = len(self.innovation.residual)
        if self.explicit is None:
            dense.add_gram(covariance, self.rows, channels, -1.0, covariance)
        else:
            covariance[:states, :states] -= self.explicit @ self.rows[:channels, :states]


class Correction:
    """Turns a residual, its covariance S and the cross-covariance P_yx into a `Gain`."""

    def __init__(self, problem: Problem, outlier_threshold: float | None) -> None:
        self._states = problem.states
        self._channels = problem.channels
        self._s_factor = padded_zeros(problem.channels, problem.channels)
        self.outliers = OutlierTest(problem.channels, outlier_threshold)

    def weigh(self, residual: Array, s: Array, cross: Array) -> Gain:
        """Find the gain from the innovation covariance `s` and the cross covariance.

        `s` is spoilt, and `cross` becomes the gain's rows.
        """
        size, factor = self._channels, self._s_factor
        variance = s.diagonal()[:size].copy()
        known, missing = without_missing(residual, cross)
        if len(missing):
            variance[missing] = np.nan
            s[missing] = s[:, missing] = 0
            s[missing, missing] = 1
        if dense.cholesky(s, size, 0.0, factor):
            # A negative sigma-point weight can make S indefinite; the formulas stay the same.
            kernels.mirror(s)
            inverse = invert(s[:size, :size])
            gain = cross[:size, : self._states].T @ inverse
            nis = float(known @ inverse @ known)
            return Gain(gain @ known, Innovation(residual, variance, nis), cross, gain)
        if extra := self.outliers.find(factor, known):
            for channel, addition in extra.items():
                s[channel, channel] += addition
            dense.cholesky(s, size, 0.0, factor)
        step, nis = solve_gain(factor, known, cross, self._states)
        return Gain(step, Innovation(residual, variance, nis, tuple(extra)), cross)


def without_missing(residual: Array, cross: Array) -> tuple[Array, NDArray[np.intp]]:
    """The residual with zeros for the missing channels, whose rows of `cross` become zero too."""
    missing = np.isnan(residual).nonzero()[0]
    if len(missing):
        cross[missing] = 0
        residual = residual.copy()
        residual[missing] = 0
    return residual, missing


def solve_gain(s_factor: Array, residual: Array, cross: Array, states: int) -> tuple[Array, float]:
    """K times the residual, and the NIS, where S = U'U. `cross` becomes (K U')'."""
    channels = len(residual)
    dense.solve_transposed(s_factor, channels, cross)
    whitened = kernels.whiten(s_factor, residual)
    return (whitened @ cross[:channels])[:states], whitened @ whitened


def invert(innovation_covariance: Array) -> Array:
    try:
        return np.asarray(np.linalg.inv(innovation_covariance), np.float64)
    except np.linalg.LinAlgError:
        raise Halted("the innovation covariance is singular") from None
