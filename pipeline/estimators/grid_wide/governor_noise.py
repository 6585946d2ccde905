"""Process noise for not knowing a machine's governor, which matters only while it acts."""

import numpy as np

from filters.base import Filter
from filters.wrapped import Wrapped
from models.detailed import DetailedModel
from models.machines.regulators import GOVERNOR_REACH, Regulators

# Both were set by trial; see "How the defaults were chosen" in docs/filters.md.
_MEMORY = 1.0  # seconds; a governor answers a lasting slip, and hardly an oscillation
_SHARE = 2.0  # of what the generic governor does in a second


class GovernorNoise(Wrapped):
    """The real governor may do nothing, or far more than the generic one does."""

    def __init__(self, inner: Filter, model: DetailedModel, remainder: float) -> None:
        super().__init__(inner)
        self._speeds, self._torques = (model.rows_of(kind) for kind in ("omega", "tm"))
        self._synchronous, self._period = 2 * np.pi * model.point.case.frequency, model.period
        self._shares = _SHARE * np.where(model.is_controlled()[self._torques], remainder, 1.0)
        self._mean_slip = np.zeros(len(self._speeds))

    def predict(self) -> None:
        slip = np.clip(
            self.mean[self._speeds] / self._synchronous - 1, -GOVERNOR_REACH, GOVERNOR_REACH
        )
        self._mean_slip += (slip - self._mean_slip) * min(self._period / _MEMORY, 1)
        action = self._mean_slip / (Regulators.droop * Regulators.governor_time)
        variances = np.zeros(len(self.mean))
        variances[self._torques] = (self._shares * action) ** 2 * self._period
        self.inner.widen(variances)
        self.inner.predict()
