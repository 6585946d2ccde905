"""Adaptive process noise, by matching the innovations' covariance."""

import numpy as np
from numpy.typing import ArrayLike

from filters.base import Filter, Innovation
from filters.wrapped import Wrapped
from numerics.arrays import Array

# All of these were set by trial; see "How the defaults were chosen" in docs/filters.md.
TOLERATED = 1.5  # a mean squared innovation, in its own variances; chance alone gives 1
RATE = 0.2  # of the factor's logarithm, for each unit of excess in a frame
LARGEST_SQUARE = 12.0  # so that one outlier does not pass for a wrong model
LARGEST_LOG_FACTOR = float(np.log(1e6))
# A slight excess that lasts is no sign of a wrong model, only of process noise set too low.
_TRIM_RATE = 0.1  # of the slow factor's logarithm, for each unit of excess in a frame
_LARGEST_TRIM = 100.0
_TRIM_CHANNELS = 4  # one PMU's; fewer than these move it more slowly


class Adaptive(Wrapped):
    """Multiplies each state's process variance by a factor of its own, which is never below 1.

    `observing` (state, channel) marks the channels that each factor follows. It grows while
    their squared innovations are too large, and falls back while they are not. A second, slow
    factor on all states holds the mean of all of them at 1. Channels with the same number in
    `vectors` are judged together, so that the choice of their axes does not matter. A filter
    that returns no innovations is left as it is. In each frame, for the channels' squared
    innovations over their variances:

        log factor += RATE (their mean - TOLERATED)
    """

    def __init__(self, inner: Filter, observing: Array, vectors: ArrayLike | None = None) -> None:
        super().__init__(inner)
        self._groups, self._group_of = np.unique(observing, axis=0, return_inverse=True)
        self._vectors = np.arange(observing.shape[1]) if vectors is None else np.asarray(vectors)
        self._logs = np.zeros(len(self._groups))
        self._trim = 0.0
        self._variances = self.problem.process_noise.diagonal()

    @property
    def factors(self) -> Array:
        return np.exp(self._logs)[self._group_of]

    def predict(self) -> None:
        if self._trim or self._logs.any():
            self.inner.widen((self.factors * np.exp(self._trim) - 1) * self._variances)
        self.inner.predict()

    def update(self, measurement: Array) -> Innovation | None:
        if innovation := self.inner.update(measurement):
            squares, variances = (
                np.bincount(self._vectors, part)[self._vectors]
                for part in (innovation.residual**2, innovation.variance)
            )
            ratios = squares / variances
            seen = ratios >= 0
            ratios = np.where(seen, np.minimum(ratios, LARGEST_SQUARE), 0)
            counts = self._groups @ seen
            steps = RATE * (self._groups @ ratios - TOLERATED * counts) / np.maximum(counts, 1)
            self._logs = np.clip(self._logs + steps, 0, LARGEST_LOG_FACTOR)
            step = _TRIM_RATE * (ratios.sum() - seen.sum()) / max(seen.sum(), _TRIM_CHANNELS)
            self._trim = float(np.clip(self._trim + step, 0, np.log(_LARGEST_TRIM)))
        return innovation
