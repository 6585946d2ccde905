"""Process noise that grows where the innovations say that the model is wrong."""

import numpy as np
from numpy.typing import ArrayLike

from filters.base import Filter, Innovation
from filters.wrapped import Wrapped
from numerics.products import Array

_TOLERATED = 1.5  # a mean squared innovation, in its own variances; chance alone gives 1
_RATE = 0.2
_LARGEST_SURPRISE = 12.0  # so that one outlier does not pass for a wrong model
_LARGEST_FACTOR = 1e6
# A slight excess that lasts is no sign of a wrong model, only of process noise set too low.
_TRIM_RATE, _LARGEST_TRIM = 0.1, 100.0
_TRIM_CHANNELS = 4  # fewer than these move it more slowly


class Adaptive(Wrapped):
    """Multiplies each state's process variance by a factor of its own, which is never below 1.

    `witnesses` (state, channel) says which channels speak for each state. A factor grows while
    their squared innovations are too large, and falls back while they are not. A second, slow
    factor on all states holds the mean of all of them at 1. Channels with the same number in
    `vectors` are judged together, so that the choice of their axes does not matter. A filter
    that returns no innovations is left as it is.
    """

    def __init__(self, inner: Filter, witnesses: Array, vectors: ArrayLike | None = None) -> None:
        super().__init__(inner)
        self._groups, self._group_of = np.unique(witnesses, axis=0, return_inverse=True)
        self._vectors = np.arange(witnesses.shape[1]) if vectors is None else np.asarray(vectors)
        self._logs, self._trim = np.zeros(len(self._groups)), 0.0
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
            seen = (surprise := squares / variances) >= 0
            surprise = np.where(seen, np.minimum(surprise, _LARGEST_SURPRISE), 0)
            counts = self._groups @ seen
            steps = _RATE * (self._groups @ surprise - _TOLERATED * counts) / np.maximum(counts, 1)
            self._logs = np.clip(self._logs + steps, 0, np.log(_LARGEST_FACTOR))
            step = _TRIM_RATE * (surprise.sum() - seen.sum()) / max(seen.sum(), _TRIM_CHANNELS)
            self._trim = float(np.clip(self._trim + step, 0, np.log(_LARGEST_TRIM)))
        return innovation
