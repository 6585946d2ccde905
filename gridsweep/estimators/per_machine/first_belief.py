"""What `local` believes of a machine at its first frame."""

from typing import NamedTuple

import numpy as np

from models.machines.equations import MachineConstants
from models.machines.lone_machine import DELTA, EFD, SLIP, STATES, TM, state_at_rest
from numerics.arrays import Array, Complex, Indices, Mask, wrapped_angle

_MOST_FALSE_STARTS = 3  # in a row; more say that the noise or the parameters are not as stated
_NUDGE = 1e-5  # pu, for forward differences


class _Unrest(NamedTuple):
    """How far a machine may be from rest, as standard deviations."""

    current: float  # pu, between the one that the windings have settled to and the first one
    slip: float  # rad/s
    torque: float  # pu
    field: float  # pu


# These were set by trial; see "How the defaults were chosen" in docs/filters.md. A slip of
# 0.3 rad/s, or 0.05 Hz, is the edge of a large grid's normal band.
_AT_REST = _Unrest(current=0.002, slip=0.3, torque=0.002, field=0.01)
_IN_MOTION = _Unrest(current=0.15, slip=2.0, torque=0.1, field=0.5)


def first_belief(
    machines: MachineConstants, voltage: Complex, current: Complex, variances: Array
) -> tuple[Array, Array]:
    """Return the rest x(V, I) that the phasors imply, and its covariance.

    That is `motion_covariance`, plus variance * s s' for the slope s of x by each part of V and I.

    Args:
        variances: (2, machine), of each part of the voltage and of the current.

    Returns:
        (state, machine) and (state, state, machine).
    """
    state = state_at_rest(machines, voltage, current, current)
    covariance = motion_covariance(machines, voltage, current, in_motion=False)
    for nudge in (_NUDGE, 1j * _NUDGE):
        by_voltage = state_at_rest(machines, voltage + nudge, current, current)
        by_current = state_at_rest(machines, voltage, current + nudge, current + nudge)
        covariance += _outer(state_change(by_voltage, state) / _NUDGE) * variances[0]
        covariance += _outer(state_change(by_current, state) / _NUDGE) * variances[1]
    return state, covariance


def motion_covariance(
    machines: MachineConstants, voltage: Complex, current: Complex, in_motion: bool
) -> Array:
    """Return the covariance that comes of a machine's not being quite at rest."""
    unrest = _IN_MOTION if in_motion else _AT_REST
    state = state_at_rest(machines, voltage, current, current)
    covariance = np.zeros((STATES, STATES, len(voltage)))
    for nudge in (_NUDGE, 1j * _NUDGE):
        moved = state_at_rest(machines, voltage, current, earlier=current + nudge)
        covariance += _outer(state_change(moved, state) / _NUDGE * unrest.current)
    covariance[SLIP, SLIP] += unrest.slip**2
    covariance[TM, TM] += (unrest.torque * np.maximum(abs(state[TM]), 1)) ** 2
    covariance[EFD, EFD] += unrest.field**2
    return covariance


def state_change(moved: Array, state: Array) -> Array:
    """Return the difference of two states, (state, machine), without whole turns of the angle."""
    change = moved - state
    change[DELTA] = wrapped_angle(change[DELTA])
    return change


def _outer(column: Array) -> Array:
    return column[:, None] * column


class FalseStarts:
    """Finds starts that the next two frames disagree with, since none screens its first frame."""

    def __init__(self, machines: int) -> None:
        self._unproven = np.zeros(machines, bool)  # no frame has agreed with its start yet
        self._disagreements = np.zeros(machines, int)  # two for each false start in a row

    def started(self, chosen: Indices) -> None:
        self._disagreements[chosen] *= self._unproven[chosen]
        self._unproven[chosen] = self._disagreements[chosen] < 2 * _MOST_FALSE_STARTS

    def found(self, whole: Mask, outlying: Mask, flagged: Mask) -> Mask:
        """Take in a frame, and return the machines whose start it proves false.

        The arguments say whose phasors all came, do not fit, and did not move together.
        """
        is_second = self._disagreements % 2 == 1
        disagrees = self._unproven & whole & outlying & (flagged | is_second)
        self._unproven &= disagrees | ~whole
        self._disagreements += disagrees
        return disagrees & is_second
