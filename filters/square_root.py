"""The square-root unscented Kalman filter (Algorithms 4 and 5)."""

import numpy as np

from filters import dense, kernels
from filters.base import Filter, Halted, Innovation, Problem
from filters.correction import solve_gain, without_missing
from filters.factor_update import update_factor
from filters.outliers import OutlierTest
from filters.transform import Weights, transforms
from numerics.arrays import Array
from numerics.products import padded, padded_zeros


def _root(matrix: Array) -> Array:
    """The padded factor of a positive semidefinite matrix that the user gave."""
    factor = padded_zeros(*matrix.shape)
    dense.cholesky(padded(matrix), len(matrix), 0.0, factor)
    return factor


class SquareRootFilter(Filter):
    """Carries the factor of P by orthogonal updates and downdates, and never forms P.

    The options are as in `UnscentedFilter`. A downdate that fails halts the filter.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        alpha: float = 0.5,
        beta: float = 2.0,
        kappa: float | None = 0.0,
        outlier_threshold: float | None = None,
    ) -> None:
        super().__init__(problem)
        states, channels = problem.states, problem.channels
        weights = Weights.of(states, alpha, beta, kappa)
        self._transition, self._measure = transforms(problem, weights, about_mean=True)
        self._outliers = OutlierTest(channels, outlier_threshold)
        self._factor = _root(problem.covariance)
        self._process_root = _root(problem.process_noise)
        self._noise_root = _root(problem.measurement_noise)
        self._downdate = padded(-np.ones((1, channels)))
        # Room for what each frame works out anew.
        self._s_factor = padded_zeros(channels, channels)
        self._cross_covariance = padded_zeros(channels, states)  # P_yx
        self._panel = padded_zeros(16, max(2 * states + 1, channels))
        self._work = padded_zeros(8, max(states, channels))

    def predict(self) -> None:
        moved = self._transition(self.mean, self._factor)
        self.mean = moved.mean
        self._factor[:] = self._process_root
        self._add(self._factor, self.problem.states, moved.rows, moved.size, moved.weights)

    def update(self, measurement: Array) -> Innovation:
        states, channels = self.problem.states, self.problem.channels
        s_factor, cross = self._s_factor, self._cross_covariance
        seen = self._measure(self.mean, self._factor)
        seen.cross_covariance(self._factor, out=cross)
        residual = measurement - seen.mean
        known, missing = without_missing(residual, cross)
        s_factor[:] = self._noise_root
        if len(missing):
            noise = self.problem.measurement_noise.copy()
            noise[missing] = noise[:, missing] = seen.rows[:, missing] = 0
            noise[missing, missing] = 1
            s_factor[:] = _root(noise)
        self._add(s_factor, channels, seen.rows, seen.size, seen.weights)
        variance = np.empty((1, channels))
        kernels.column_squares(s_factor, channels, variance)
        variance[0, missing] = np.nan
        if extra := self._outliers.find(s_factor, known):
            rows = np.eye(channels)[[*extra]]
            additions = np.array([[*extra.values()]])
            self._add(s_factor, channels, padded(rows), len(extra), padded(additions))
        self._outliers.end_frame()

        step, nis = solve_gain(s_factor, known, cross, states)  # `cross` is now (K U')'
        self.mean = self.mean + step
        self._add(self._factor, states, cross, channels, self._downdate)
        return Innovation(residual, variance[0], nis, tuple(extra))

    def _add(self, factor: Array, size: int, rows: Array, count: int, weights: Array) -> None:
        if not update_factor(factor, size, rows, count, weights, self._panel, self._work):
            raise Halted("a downdate of the covariance's factor failed")

    @property
    def covariance(self) -> Array:
        factor = self._factor[:, : self.problem.states]
        return factor.T @ factor

    @covariance.setter
    def covariance(self, matrix: Array) -> None:
        self._factor = _root(matrix)

    @property
    def variance(self) -> Array:
        squares = np.empty((1, self.problem.states))
        kernels.column_squares(self._factor, self.problem.states, squares)
        return squares[0]

    def _definite_factor(self) -> Array | None:
        return self._factor if self._factor.diagonal()[: self.problem.states].all() else None
