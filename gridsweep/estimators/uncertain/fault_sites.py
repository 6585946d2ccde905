"""Where a fault is: every node is followed side by side, since each drives the machines its way."""

import numpy as np
from numpy.typing import NDArray

from gridsweep.estimators.uncertain.explanations import Explanations
from gridsweep.estimators.uncertain.rivals import DEPENDENCE
from models.uncertain.model import UncertainModel
from numerics.arrays import Array, Complex


class FaultSites:
    """The filter's fault is at the `leader`. A node's mean is the filter's plus its deviation."""

    def __init__(self, model: UncertainModel) -> None:
        count = len(model.point.voltage) - len(model.area.sources)
        branches = np.bincount(model.transfers.network.ends.ravel(), minlength=count)[:count]
        self._model, self.leader = model, 0
        self.surprises = -2 * np.log(np.maximum(branches, 1))  # faults are on the branches
        self.deviations = np.zeros((len(model.equilibrium), count))
        # Out of the machines, beyond the model's disturbance.
        self._currents: Complex = np.zeros((len(model.disturbance), count), complex)

    def predict(self, mean: Array) -> None:
        currents = self._model.disturbance[:, None] + self._currents
        moved = self._model.transition(mean[:, None] + self.deviations, currents)
        self.deviations, self._currents = moved - moved[:, [self.leader]], 0 * self._currents

    def update(self, mean: Array, found: Explanations) -> Array:
        """For a frame of the fault. Returns how the filter's mean moves, for a new leader."""
        rows = self._model.measure(mean[:, None] + self.deviations)
        surprises, currents = found.of_each_node(rows - rows[:, [self.leader]])
        self.surprises += surprises / DEPENDENCE
        self.leader = int(self.surprises.round(6).argmin())
        step = self.deviations[:, self.leader].copy()
        self.deviations -= step[:, None]
        self._offsets = rows - rows[:, [self.leader]]
        self._currents = currents - currents[:, [self.leader]]
        return step

    def correct(self, gain: Array, seen: NDArray[np.bool_]) -> None:
        """Update every node's mean with the gain that the filter's had."""
        self.deviations -= gain @ self._offsets[seen]

    @property
    def chances(self) -> Array:
        weights = np.exp((self.surprises.min() - self.surprises) / 2)
        return np.asarray(weights / weights.sum())

    @property
    def variance(self) -> Array:
        return np.asarray(self.deviations**2 @ self.chances)

    @property
    def covariance(self) -> Array:
        return np.asarray((self.deviations * self.chances) @ self.deviations.T)
