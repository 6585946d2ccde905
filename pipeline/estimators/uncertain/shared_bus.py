"""Units at one bus whose output is measured only as a sum."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from filters.base import Filter, Innovation
from filters.wrapped import Wrapped
from models.detailed import ratings
from models.dynamics import SHOWN_TYPES
from models.operating_point import Array
from models.uncertain.model import UncertainModel
from textfiles.errors import first_few

# Each unit has at most one of each, unlike its controllers' states.
_ALIKE = (*SHOWN_TYPES, "kd", "kq", "reference")


def shared_states(model: UncertainModel, has_data: NDArray[np.bool_]) -> list[list[int]]:
    """For each such bus and each kind of state, those units' states."""
    machines, groups = model.point.case.machines, defaultdict(list)
    metered = {*model.channels.machines[has_data & ~model.channels.is_voltage].tolist()}
    for row in np.flatnonzero(np.isin(model.state_types, _ALIKE)).tolist():
        if (machine := int(model.state_machines[row])) not in metered:
            groups[machines[machine].bus, model.state_types[row]].append(row)
    return [rows for rows in groups.values() if len(rows) > 1]


def guessed_shares(model: UncertainModel, groups: list[list[int]]) -> list[str]:
    """A warning, if only generic regulators say how such units share a response."""
    rows = np.intersect1d([row for group in groups for row in group], model.regulated).astype(int)
    machines = model.point.case.machines
    if not (buses := sorted({machines[k].bus for k in model.state_machines[rows].tolist()})):
        return []
    return [
        f"The units at bus {first_few(map(str, buses))} are measured only together, and not all of "
        "their exciters and governors are modelled. The bands of their speeds may be too narrow."
    ]


class HeldDifferences(Wrapped):
    """No frame corrects the differences within a group of states, as in Schmidt's filter.

    The phasors say next to nothing of them. An area's noisy sources are in both the Jacobian and
    the innovation, though, and would pull them steadily one way. So each state of a group gets
    the mean of their corrections, weighted by the ratings of the units that are in service.
    """

    def __init__(self, inner: Filter, model: UncertainModel, groups: list[list[int]]) -> None:
        super().__init__(inner)
        self._model, self._rows = model, np.concatenate(groups)
        self._units = model.state_machines[self._rows]
        owners = np.repeat(range(len(groups)), [*map(len, groups)])
        self._ratings = (owners[:, None] == owners) * ratings(model.point)[self._units]

    def _differences(self) -> Array:
        """Takes the states to how far each is from its group's mean. A tripped unit is in none."""
        running = self._model.transfers.in_service[self._units]
        weights = self._ratings * np.outer(running, running) + np.diag(~running)
        return np.asarray(np.eye(len(running)) - weights / weights.sum(axis=1, keepdims=True))

    def update(self, measurement: Array) -> Innovation | None:
        rows, block, differences = self._rows, np.ix_(self._rows, self._rows), self._differences()
        predicted, spread = self.mean[rows], self.covariance[block]
        innovation = self.inner.update(measurement)
        mean, covariance = self.mean.copy(), self.covariance.copy()
        mean[rows] -= differences @ (mean[rows] - predicted)
        covariance[block] += differences @ (spread - covariance[block]) @ differences.T
        self.inner.reset(mean, covariance)
        return innovation
