"""The interface that every filter has."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from filters import dense, kernels
from filters.model import Model
from numerics.arrays import Array
from numerics.products import padded, padded_zeros


class Halted(Exception):
    """Raised by a filter that cannot go on, as when its covariance has no square root."""


class Diverged(Exception):
    """Raised when a filter's estimate has left the range of sensible numbers."""


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a filter knows before the first frame. The matrices are full."""

    model: Model
    mean: Array
    covariance: Array
    process_noise: Array
    measurement_noise: Array
    seed: int = 0  # for filters that draw random numbers

    def __post_init__(self) -> None:
        mean = np.array(self.mean, np.float64)
        if mean.ndim != 1 or not mean.size or not np.isfinite(mean).all():
            raise ValueError(f"mean must be a vector of finite numbers; its shape is {mean.shape}")
        object.__setattr__(self, "mean", mean)
        channels = len(np.atleast_1d(self.measurement_noise))
        sizes = {"covariance": len(mean), "process_noise": len(mean), "measurement_noise": channels}
        for name, size in sizes.items():
            object.__setattr__(self, name, _covariance(name, getattr(self, name), size))

    @property
    def states(self) -> int:
        return len(self.mean)

    @property
    def channels(self) -> int:
        return len(self.measurement_noise)


def _covariance(name: str, given: ArrayLike, size: int) -> Array:
    matrix = np.array(given, np.float64)
    if matrix.shape != (size, size) or not size:
        raise ValueError(f"{name} must be a full {size} x {size} matrix, not shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds NaN or infinity")
    rounding = 1e-10 * abs(matrix).max()
    if abs(matrix - matrix.T).max() > rounding:
        raise ValueError(f"{name} is not symmetric")
    shifted = padded(matrix + rounding * np.eye(size))
    if rounding and dense.cholesky(shifted, size, 0.0, padded_zeros(size, size)):
        raise ValueError(f"{name} is not positive semidefinite")
    return matrix


class Innovation(NamedTuple):
    """How a frame compared with its prediction; arrays are (channel,), NaN where missing."""

    residual: Array
    variance: Array
    nis: float  # residual' inv(S) residual, after any down-weighting
    suspects: tuple[int, ...] = ()  # channels that a robust update down-weighted


class Filter:
    """A recursive estimator. Subclass it, and take options as keyword arguments.

    `predict` and `update` move `mean` (state,) and `covariance` (state, state) on. A
    filter raises `Halted` if it cannot go on, and adds to `repairs` whenever it alters
    a covariance in order to go on.
    """

    uses_later_data: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.mean = problem.mean.copy()
        self.repairs = 0
        self._full_covariance = problem.covariance.copy()

    def predict(self) -> None:
        raise NotImplementedError

    def update(self, measurement: Array) -> Innovation | None:
        """Take in one frame, (channel,), in which NaN marks a missing channel."""
        raise NotImplementedError

    def smooth(self) -> Iterator[int]:
        """Step back through the frames, yielding each, if the filter uses later data."""
        raise NotImplementedError

    def widen(self, variances: Array) -> None:
        """Add to the covariance's diagonal, (state,), between two frames."""
        self.covariance = self.covariance + np.diag(variances)

    def reset(self, mean: Array, covariance: Array) -> None:
        """Go on from this belief instead, as when the model has changed."""
        self.mean = mean
        self.covariance = covariance

    @property
    def covariance(self) -> Array:
        return self._full_covariance

    @covariance.setter
    def covariance(self, matrix: Array) -> None:
        self._full_covariance = matrix

    @property
    def variance(self) -> Array:
        return self.covariance.diagonal().copy()

    @property
    def consider_variance(self) -> Array | float:
        """The part of `variance` that allows for errors of the model, and is in no gain."""
        return 0.0

    def distance(self, state: Array) -> float:
        """The squared Mahalanobis distance to a state; NaN unless P is positive definite."""
        if (factor := self._definite_factor()) is None:
            return np.nan
        whitened = kernels.whiten(factor, state - self.mean)
        return float(whitened @ whitened)

    def _definite_factor(self) -> Array | None:
        size = self.problem.states
        factor = padded_zeros(size, size)
        return None if dense.cholesky(padded(self.covariance), size, 0.0, factor) else factor


def mahalanobis(covariance: Array, error: Array) -> float:
    """The squared distance; NaN unless the covariance is positive definite."""
    factor = padded_zeros(*covariance.shape)
    if dense.cholesky(padded(covariance), len(error), 0.0, factor):
        return np.nan
    whitened = kernels.whiten(factor, error)
    return float(whitened @ whitened)


def require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)
