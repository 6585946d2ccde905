"""Units at one bus whose output is measured only as a sum."""

from collections import defaultdict

import numpy as np

from filters.base import Filter, Innovation
from filters.wrapped import Wrapped
from models.dynamics.paper import SHOWN_TYPES
from models.uncertain.model import UncertainModel
from numerics.arrays import Array, Mask
from textfiles.errors import first_few

# Each unit has at most one of each, unlike its controllers' states.
_ALIKE = (*SHOWN_TYPES, "kd", "kq", "reference")


def shared_states(model: UncertainModel, has_data: Mask) -> list[list[int]]:
    """Group the states of the units whose own currents are not measured, by bus and by kind."""
    machines = model.point.case.machines
    groups = defaultdict(list)
    metered = {*model.channels.machines[has_data & ~model.channels.is_voltage].tolist()}
    for row in np.flatnonzero(np.isin(model.state_types, _ALIKE)).tolist():
        machine = int(model.state_machines[row])
        if machine not in metered:
            groups[machines[machine].bus, model.state_types[row]].append(row)
    return [rows for rows in groups.values() if len(rows) > 1]


def guessed_shares(model: UncertainModel, groups: list[list[int]]) -> list[str]:
    """Warn if only generic regulators say how such units share a response."""
    rows = np.intersect1d([row for group in groups for row in group], model.regulated).astype(int)
    machines = model.point.case.machines
    buses = sorted({machines[k].bus for k in model.state_machines[rows].tolist()})
    if not buses:
        return []
    return [
        f"The units at bus {first_few(map(str, buses))} are measured only together, and not all of "
        "their exciters and governors are modelled. The bands of their speeds may be too narrow."
    ]


class HeldDifferences(Wrapped):
    """Keeps frames from correcting the differences within a group, as Schmidt's filter does.

    The phasors say next to nothing of them. An area's noisy sources are in both the Jacobian and
    the innovation, though, and would pull them steadily one way. So each state of a group gets
    the mean of their corrections, weighted by the ratings of the units that are in service.

    With D taking states to their distances from those means, and the prediction (m-, P-):

        m = m+ - D (m+ - m-),        P = P+ + D (P- - P+) D'
    """

    def __init__(self, inner: Filter, model: UncertainModel, groups: list[list[int]]) -> None:
        super().__init__(inner)
        self._model = model
        self._rows = np.concatenate(groups)
        self._units = model.state_machines[self._rows]
        group_of = np.repeat(range(len(groups)), [*map(len, groups)])
        self._ratings = (group_of[:, None] == group_of) * model.point.ratings[self._units]

    def _differences(self) -> Array:
        """Return D. A unit that has tripped is in no group."""
        running = self._model.transfers.in_service[self._units]
        weights = self._ratings * np.outer(running, running) + np.diag(~running)
        return np.asarray(np.eye(len(running)) - weights / weights.sum(axis=1, keepdims=True))

    def update(self, measurement: Array) -> Innovation | None:
        rows = self._rows
        block = np.ix_(rows, rows)
        differences = self._differences()
        predicted_mean = self.mean[rows]
        predicted_covariance = self.covariance[block]
        innovation = self.inner.update(measurement)
        mean, covariance = self.mean.copy(), self.covariance.copy()
        mean[rows] -= differences @ (mean[rows] - predicted_mean)
        learned = predicted_covariance - covariance[block]
        covariance[block] += differences @ learned @ differences.T
        self.inner.reset(mean, covariance)
        return innovation
