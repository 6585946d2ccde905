"""What `local` believes of a machine at its first frame."""

import numpy as np
from numpy.typing import NDArray

from models.lone_machine import DELTA, EFD, SLIP, STATES, TM, state_at_rest
from models.machines.equations import MachineConstants
from models.network import Complex
from models.operating_point import Array
from pipeline.estimators.per_machine.bank import Flags

_MOST_FALSE_STARTS = 3  # in a row; more say that the noise or the figures are not as stated
_NUDGE = 1e-5  # pu, for forward differences
_OFF_NOMINAL = 0.3  # rad/s, or 0.05 Hz: the edge of a large grid's normal band
# How far the current that the windings have settled to may be from the first one, and how far
# the speed and the inputs may be from rest: for a machine at rest, and for one in motion.
# They were set by trial; see "How the defaults were chosen" in docs/filters.md.
_AT_REST = 0.002, {SLIP: _OFF_NOMINAL, TM: 0.002, EFD: 0.01}
_IN_MOTION = 0.15, {SLIP: 2.0, TM: 0.1, EFD: 0.5}


def _slopes(moved: Array, state: Array) -> Array:
    change = moved - state
    change[DELTA] = np.angle(np.exp(1j * change[DELTA]))
    return change / _NUDGE


def _outer(column: Array) -> Array:
    return column[:, None] * column


def first_belief(
    machines: MachineConstants, voltage: Complex, current: Complex, variances: Array
) -> tuple[Array, Array]:
    """The rest that the phasors imply, (state, machine), and its covariance for each machine.

    `variances` (2, machine) are those of the parts of the voltage and the current.
    """
    state = state_at_rest(machines, voltage, current, current)
    covariance = motion_covariance(machines, voltage, current, in_motion=False)
    for nudge in (_NUDGE, 1j * _NUDGE):
        by_voltage = state_at_rest(machines, voltage + nudge, current, current)
        by_current = state_at_rest(machines, voltage, current + nudge, current + nudge)
        for moved, variance in zip((by_voltage, by_current), variances, strict=True):
            covariance += _outer(_slopes(moved, state)) * variance
    return state, covariance


def motion_covariance(
    machines: MachineConstants, voltage: Complex, current: Complex, in_motion: bool
) -> Array:
    """The covariance that comes of the machine's not being quite at rest."""
    earlier, spreads = _IN_MOTION if in_motion else _AT_REST
    state = state_at_rest(machines, voltage, current, current)
    covariance = np.zeros((STATES, STATES, len(voltage)))
    for nudge in (_NUDGE, 1j * _NUDGE):
        moved = state_at_rest(machines, voltage, current, current + nudge)
        covariance += _outer(_slopes(moved, state) * earlier)
    for row, spread in spreads.items():
        covariance[row, row] += (spread * (np.maximum(abs(state[TM]), 1) if row == TM else 1)) ** 2
    return covariance


class FalseStarts:
    """No filter screens the frame that it starts from. If the next two disagree, it was wrong."""

    def __init__(self, machines: int) -> None:
        self._unproven, self._disagreements = np.zeros(machines, bool), np.zeros(machines, int)

    def started(self, chosen: NDArray[np.intp]) -> None:
        self._disagreements[chosen] *= self._unproven[chosen]
        self._unproven[chosen] = self._disagreements[chosen] < 2 * _MOST_FALSE_STARTS

    def found(self, whole: Flags, outlying: Flags, flagged: Flags) -> Flags:
        """From this frame: whose phasors all came, do not fit, and did not move together."""
        second = self._disagreements % 2 == 1
        disagrees = self._unproven & whole & outlying & (flagged | second)
        self._unproven &= disagrees | ~whole
        self._disagreements += disagrees
        return disagrees & second
