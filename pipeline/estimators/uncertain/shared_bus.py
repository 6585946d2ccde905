"""Units at one bus whose output is measured only as a sum."""

from collections import defaultdict

import numpy as np

from filters.base import Filter, Innovation
from filters.wrapped import Wrapped
from models.operating_point import Array
from models.uncertain.model import UncertainModel

_INPUTS = ("tm", "efd", "reference")


def shared_inputs(model: UncertainModel) -> list[list[int]]:
    """For each such bus and each kind of input, those units' states."""
    machines, groups = model.point.case.machines, defaultdict(list)
    metered = {*model.channels.machines[~model.channels.is_voltage].tolist()}
    for row in np.flatnonzero(np.isin(model.state_types, _INPUTS)).tolist():
        if (machine := int(model.state_machines[row])) not in metered:
            groups[machines[machine].bus, model.state_types[row]].append(row)
    return [rows for rows in groups.values() if len(rows) > 1]


class HeldDifferences(Wrapped):
    """No frame corrects the differences within a group of states, as in Schmidt's filter.

    The phasors say next to nothing of them. An area's noisy sources are in both the Jacobian and
    the innovation, though, and would pull them steadily one way.
    """

    def __init__(self, inner: Filter, groups: list[list[int]]) -> None:
        super().__init__(inner)
        self._rows = np.concatenate(groups)
        owners = np.repeat(range(len(groups)), [*map(len, groups)])
        together = owners[:, None] == owners
        self._differences = np.eye(len(owners)) - together / together.sum(axis=1)

    def update(self, measurement: Array) -> Innovation | None:
        rows, block, differences = self._rows, np.ix_(self._rows, self._rows), self._differences
        predicted, spread = self.mean[rows], self.covariance[block]
        innovation = self.inner.update(measurement)
        mean, covariance = self.mean.copy(), self.covariance.copy()
        mean[rows] -= differences @ (mean[rows] - predicted)
        covariance[block] += differences @ (spread - covariance[block]) @ differences
        self.inner.reset(mean, covariance)
        return innovation
