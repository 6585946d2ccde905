"""Process noise for not knowing a machine's governor, which matters only while it acts."""

import numpy as np

from filters.base import Filter
from filters.wrapped import Wrapped
from models.dynamics.paper import GridModel
from models.machines.regulators import GOVERNOR_REACH, Regulators

# Both were set by trial; see "How the defaults were chosen" in docs/filters.md.
_MEMORY = 1.0  # seconds; a governor answers a lasting slip, and hardly an oscillation
_SHARE = 2.0  # of what the generic governor does in a second


class GovernorNoise(Wrapped):
    """Noise on T_m, since the real governor may do nothing, or far more than the generic one.

    The generic one, of droop R and lag T_g, moves T_m at the rate s / (R T_g) for a slip s in pu.
    With s averaged over `_MEMORY`, each frame of T seconds adds to the variance of T_m

        (share s / (R T_g))^2 T.

    The share is `_SHARE`, times the `remainder` for a machine whose own governor is modelled.
    """

    def __init__(self, inner: Filter, model: GridModel, remainder: float) -> None:
        super().__init__(inner)
        self._speeds = model.rows_of("omega")
        self._torques = model.rows_of("tm")
        self._synchronous = 2 * np.pi * model.point.case.frequency
        self._period = model.period
        self._shares = _SHARE * np.where(model.is_controlled()[self._torques], remainder, 1.0)
        self._mean_slip = np.zeros(len(self._speeds))

    def predict(self) -> None:
        slip = self.mean[self._speeds] / self._synchronous - 1
        slip = np.clip(slip, -GOVERNOR_REACH, GOVERNOR_REACH)
        self._mean_slip += (slip - self._mean_slip) * min(self._period / _MEMORY, 1)
        rates = self._mean_slip / (Regulators.droop * Regulators.governor_time)
        variances = np.zeros(len(self.mean))
        variances[self._torques] = (self._shares * rates) ** 2 * self._period
        self.inner.widen(variances)
        self.inner.predict()
