"""What `local` believes of a machine's controllers when it starts: that they rest with it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from models.case import Controller, Machine
from models.controllers.filter_states import KINDS
from models.controllers.rest import ControllerTables, controllers_at_rest
from models.lone_machine import CONTROL_INPUTS, STATES
from models.machines.equations import MachineConstants
from models.operating_point import Array
from pipeline.estimators.base import Indices

_NUDGE = 1e-4  # far above what is left of a rest's residuals


class ControllerBelief:
    """A filter's states are the machine's, these `rows` of the memory, and one idle if that
    makes their count even.
    """

    def __init__(
        self,
        machines: Sequence[Machine],
        controllers: Sequence[Controller],
        frequency: float,
        rows: NDArray[np.int64],
    ) -> None:
        self._machines, self._controllers, self._frequency = machines, controllers, frequency
        self.rows = rows
        self.kinds = [KINDS[row] for row in self.rows]
        self.size = STATES + len(self.rows) + len(self.rows) % 2
        self.notes: dict[str, None] = {}

    def extended(
        self, chosen: Indices, constants: MachineConstants, state: Array, covariance: Array
    ) -> tuple[Array, Array, ControllerTables]:
        """The machines' belief with their controllers', through the slopes of the rest."""
        count, machines = len(chosen), [self._machines[m] for m in chosen]
        nudges = _NUDGE * np.eye(len(CONTROL_INPUTS))[..., None]
        inputs = np.hstack([*(state[CONTROL_INPUTS] + nudges.transpose(1, 0, 2))])
        tables, nudged = (
            controllers_at_rest(
                machines * copies,
                self._controllers,
                constants[np.tile(np.arange(count), copies)],
                self._frequency,
                at,
            )
            for copies, at in ((1, state[CONTROL_INPUTS]), (len(CONTROL_INPUTS), inputs))
        )
        self.notes |= dict.fromkeys(tables.altered)
        own, memory = slice(STATES, STATES + len(self.rows)), tables.memory[self.rows]
        slopes, mean = np.zeros((self.size, STATES, count)), np.zeros((self.size, count))
        slopes[:STATES], mean[:STATES], mean[own] = np.eye(STATES)[..., None], state, memory
        moved = nudged.memory[self.rows].reshape(len(self.rows), -1, count)
        slopes[own, CONTROL_INPUTS] = (moved - memory[:, None]) / _NUDGE
        spread = np.einsum("ikm,klm->ilm", slopes, covariance)
        return mean, np.einsum("ilm,jlm->ijm", spread, slopes), tables
