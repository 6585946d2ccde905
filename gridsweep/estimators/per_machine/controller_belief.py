"""What `local` believes of a machine's controllers when it starts: that they rest with it."""

from collections.abc import Sequence

import numpy as np

from models.case import Controller, Machine
from models.controllers.filter_states import KINDS
from models.controllers.rest import ControllerTables, controllers_at_rest
from models.machines.equations import MachineConstants
from models.machines.lone_machine import CONTROL_INPUTS, STATES
from numerics.arrays import Array, Indices

_NUDGE = 1e-4  # far above what is left of a rest's residuals


class ControllerBelief:
    """Extends a machine's belief to the states of its controllers.

    Attributes:
        rows: those of the controllers' memory that are states.
        size: of a filter: the machine's states, those, and an idle one if that makes it even.
        notes: on what had to be altered for a controller to rest.
    """

    def __init__(
        self,
        machines: Sequence[Machine],
        controllers: Sequence[Controller],
        frequency: float,
        rows: Indices,
    ) -> None:
        self._machines = machines
        self._controllers = controllers
        self._frequency = frequency
        self.rows = rows
        self.kinds = [KINDS[row] for row in rows]
        self.size = STATES + len(rows) + len(rows) % 2
        self.notes: dict[str, None] = {}

    def extended(
        self, chosen: Indices, constants: MachineConstants, state: Array, covariance: Array
    ) -> tuple[Array, Array, ControllerTables]:
        """Return the joint mean and covariance of some machines, and their controllers' tables.

        The controllers rest at g(x) for the machine's state x. With J = [I; dg/dx], the mean is
        [x; g(x)] and the covariance J P J'.

        Args:
            state, covariance: x, (state, machine), and P, (state, state, machine).
        """
        count = len(chosen)
        inputs = state[CONTROL_INPUTS]
        tables = self._at_rest(chosen, constants, [inputs])
        nudges = _NUDGE * np.eye(len(inputs))[..., None]
        nudged = self._at_rest(chosen, constants, [inputs + nudge for nudge in nudges])
        self.notes |= dict.fromkeys(tables.altered)

        added = slice(STATES, STATES + len(self.rows))
        memory = tables.memory[self.rows]
        mean = np.zeros((self.size, count))
        mean[:STATES] = state
        mean[added] = memory
        slopes = np.zeros((self.size, STATES, count))
        slopes[:STATES] = np.eye(STATES)[..., None]
        moved = nudged.memory[self.rows].reshape(len(self.rows), -1, count)
        slopes[added, CONTROL_INPUTS] = (moved - memory[:, None]) / _NUDGE
        cross = np.einsum("ikm,klm->ilm", slopes, covariance)
        return mean, np.einsum("ilm,jlm->ijm", cross, slopes), tables

    def _at_rest(
        self, chosen: Indices, constants: MachineConstants, versions: list[Array]
    ) -> ControllerTables:
        """Find the rests for several versions of the inputs at once, one after another."""
        machines = [self._machines[m] for m in chosen] * len(versions)
        repeated = constants[np.tile(np.arange(len(chosen)), len(versions))]
        inputs = np.hstack(versions)
        return controllers_at_rest(machines, self._controllers, repeated, self._frequency, inputs)
