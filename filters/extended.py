"""Extended Kalman filters."""

import numpy as np

from filters import dense, kernels
from filters.base import Filter, Innovation, Problem, require
from filters.correction import invert
from filters.gaussian import CovarianceFilter
from filters.model import Product, linearise
from numerics.arrays import Array
from numerics.products import padded_zeros, transpose


class ExtendedFilter(CovarianceFilter):
    """The EKF, with P kept symmetric. Jacobians are only ever applied, never formed.

    With `iterations` above 1 this is the iterated EKF (Bell and Cathey, IEEE Trans.
    Automatic Control 38, 1993). The update is linearised again at its own result, until
    the linearisation misses no channel there by more than `tolerance` noise deviations.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        iterations: int = 1,
        tolerance: float = 0.01,
        outlier_threshold: float | None = None,
    ) -> None:
        super().__init__(problem, outlier_threshold)
        require(
            iterations == int(iterations) >= 1, f"iterations must be 1 or more, not {iterations}"
        )
        require(tolerance >= 0, f"tolerance must not be negative, but is {tolerance}")
        self._iterations = int(iterations)
        self._allowed_miss = tolerance * np.sqrt(problem.measurement_noise.diagonal())
        self._noisy = self._process_noise.nonzero()
        self._square = padded_zeros(self._size, self._size)
        self._by_channel = padded_zeros(self._size, problem.channels)[: self._size]

    def predict(self) -> None:
        size = self._size
        if propagate := getattr(self.problem.model, "propagate", None):
            kernels.mirror(self._covariance)
            self.mean = propagate(self.mean, self._covariance)
            self._covariance[self._noisy] += self._process_noise[self._noisy]
            return
        self.mean, jacobian = linearise(self.problem.model, "transition", self.mean, size)
        if (factor := self._definite_factor()) is None:
            self._propagate(jacobian, self._square[:size], self._process_noise, self._covariance)
            return
        # F P F' = (F U')(F U')', which applies the Jacobian once instead of twice.
        transpose(factor, self._square)
        transpose(jacobian(self._square[:size]), self._square)
        dense.add_gram(self._process_noise, self._square, size, 1.0, self._covariance)

    def update(self, measurement: Array) -> Innovation:
        model, channels = self.problem.model, self.problem.channels
        s, cross = self._innovation_covariance, self._cross_covariance
        expected, jacobian = linearise(model, "measure", self.mean, channels)
        for remaining in reversed(range(self._iterations)):
            cross[:channels] = self._propagate(
                jacobian, self._by_channel, self._measurement_noise, s
            )
            gain = self._correction.weigh(measurement - expected, s, cross)
            step = gain.step
            if not remaining:
                break
            linear = expected + jacobian(step[:, None])[:, 0]
            actual, jacobian = linearise(model, "measure", self.mean + step, channels)
            if (abs(actual - linear) <= self._allowed_miss).all():
                break
            expected = actual - jacobian(step[:, None])[:, 0]
        return self._apply(gain)

    def _propagate(self, jacobian: Product, work: Array, noise: Array, out: Array) -> Array:
        """Set out = J P J' + noise, and return J P."""
        kernels.mirror(self._covariance)
        once = jacobian(self._covariance[: self._size])
        transpose(once, work)
        kernels.symmetrise(jacobian(work), noise, out)
        return once


class UnsymmetrizedFilter(Filter):
    """The EKF as the paper ran it: nothing stops rounding from making P unsymmetric."""

    def predict(self) -> None:
        problem = self.problem
        self.mean, jacobian = linearise(problem.model, "transition", self.mean, problem.states)
        self.covariance = jacobian(jacobian(self.covariance).T).T + problem.process_noise

    def update(self, measurement: Array) -> Innovation:
        problem = self.problem
        expected, jacobian = linearise(problem.model, "measure", self.mean, problem.channels)
        residual = measurement - expected
        seen = ~np.isnan(residual)
        cross = jacobian(self.covariance.T).T
        full = jacobian(cross) + problem.measurement_noise
        s = full[seen][:, seen]
        inverse = invert(s)
        gain = cross[:, seen] @ inverse
        self.mean = self.mean + gain @ residual[seen]
        self.covariance = self.covariance - gain @ s @ gain.T
        nis = float(residual[seen] @ inverse @ residual[seen])
        return Innovation(residual, np.where(seen, full.diagonal(), np.nan), nis)
