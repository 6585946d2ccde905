"""A filter fed one frame at a time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from filters.base import Diverged, Filter, Halted, Innovation, Problem
from filters.catalogue import Factory, find_filter
from filters.model import Model
from numerics.arrays import Array

DIVERGENCE_LIMIT = 1e12


class Estimate(NamedTuple):
    """What a `Stream` gives for one frame."""

    mean: Array  # (state,)
    variance: Array  # (state,)
    innovation: Innovation | None


class Stream:
    """Takes one frame and returns one estimate, in constant memory.

    The arguments are those of `estimate`. `step` raises `Halted` or `Diverged` when
    the filter fails, after which the stream is of no further use.
    """

    def __init__(
        self,
        method: str | Factory,
        model: Model,
        *,
        mean: Array,
        covariance: Array,
        process_noise: Array,
        measurement_noise: Array,
        seed: int = 0,
        divergence_limit: float = DIVERGENCE_LIMIT,
        **options: Any,
    ) -> None:
        problem = Problem(model, mean, covariance, process_noise, measurement_noise, seed)
        self.filter = find_filter(method)(problem, **options)
        if self.filter.uses_later_data:
            raise ValueError("a smoother needs the whole record; use filters.estimate")
        self._limit = divergence_limit

    def step(self, measurement: ArrayLike) -> Estimate:
        """Advance one frame period; `measurement` is (channel,), with NaN where missing."""
        frame = checked_frames([measurement], self.filter.problem.channels)[0]
        with np.errstate(all="ignore"):
            return advance(self.filter, frame, self._limit)


def checked_frames(measurements: Any, channels: int) -> Array:
    frames = np.asarray(measurements, np.float64)
    if frames.ndim != 2 or frames.shape[1] != channels or not len(frames):
        raise ValueError(f"expected measurements of shape (time, {channels}), not {frames.shape}")
    if np.isinf(frames).any():
        raise ValueError("the measurements hold an infinity; mark a missing channel with NaN")
    return frames


def advance(running: Filter, measurement: Array, limit: float) -> Estimate:
    try:
        running.predict()
        innovation = running.update(measurement)
    except np.linalg.LinAlgError as failure:
        raise Halted(f"a matrix cannot be factored: {failure}") from None
    mean, variance = running.mean, running.variance
    if not abs(mean).max() <= limit:
        raise Diverged(f"the estimate is not within {limit:g}")
    if not abs(variance).max() < np.inf:
        raise Diverged("the covariance is not finite")
    # A NaN from the model must not pass for a missing channel.
    if innovation and np.isnan(innovation.residual).sum() > np.isnan(measurement).sum():
        raise Diverged("the predicted measurement is not finite")
    return Estimate(mean.copy(), variance, innovation)
