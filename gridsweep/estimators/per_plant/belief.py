"""An extended Kalman filter's belief about a plant, from one start until it stops.

The voltage drives the model, and the current is measured. From the states x and the frame's input
u, the model gives the new states, the current and the reported values r:

    y = [x'; i; r] = f(x, u),        cov y = J diag(P + Q, cov u) J',        J = df / d[x; u]

The units' shares and the machines' parameters are not estimated. For each of them, a deviation d
follows how far x would be off if that were wrong by a standard deviation, with the model f_d:

    dy = f_d(x + d, u) - f(x, u),        dy <- dy - K di

for the gain K. The bands have the squares of those, besides the covariance.
"""

from typing import NamedTuple

import numpy as np

from gridsweep.estimators.per_plant.first_rest import OF_FRAME, FirstRest
from gridsweep.estimators.per_plant.state_space import Drifts, Reported
from gridsweep.estimators.per_plant.voltage_course import INPUTS, Drive
from models.playback import kernel, rows
from models.playback.rows import Structure
from numerics.arrays import Array
from numerics.products import in_blocks, padded_size
from numerics.vectors import LANES

_NUDGE = 1e-6  # for forward differences


class Prediction(NamedTuple):
    """Of y."""

    mean: Array
    covariance: Array
    deviations: Array  # (y, deviation)
    rows: Array  # all of the model's, states or not


class Belief:
    """The first lane has the estimate. The next have the deviations, and then x and u nudged.

    Attributes:
        rows: the model's, with the estimated states among them.
        reported_mean, reported_covariance: of r; the latter with the deviations.
    """

    def __init__(
        self,
        rest: FirstRest,
        structure: Structure,
        reported: list[Reported],
        drifts: Drifts,
        period: float,
    ) -> None:
        self._structure = structure
        self._states = states = rest.states
        self._count = count = len(states)
        self._current = slice(count, count + 2)
        self._process_noise = drifts.root @ drifts.root.T * period
        self._kept = np.exp(-drifts.fading * period)[:, None]
        self.rows = rest.rows[:, 0].copy()

        readout = np.zeros((len(reported), len(self.rows)))
        for weights, state in zip(readout, reported, strict=True):
            weights[[*state.terms]] = [*state.terms.values()]
        summed = np.flatnonzero(readout.any(axis=0))
        self._watched = np.r_[states, rows.CURRENT, rows.CURRENT + 1, summed]
        self._readout = readout[:, summed]

        slopes = rest.rows[:, 1:]
        root = np.hstack([slopes[states, :OF_FRAME], drifts.in_motion])
        self._covariance = root @ root.T
        self._deviations = slopes[states, OF_FRAME:]
        of_reported = np.hstack([readout @ slopes, readout[:, states] @ drifts.in_motion])
        self.reported_mean: Array = readout @ self.rows
        self.reported_covariance: Array = of_reported @ of_reported.T
        self._lay_out_lanes(rest)

    @property
    def voltage(self) -> complex:
        """The last frame's true voltage."""
        return complex(*self.rows[rows.VOLTAGE : rows.VOLTAGE + 2])

    def _lay_out_lanes(self, rest: FirstRest) -> None:
        first_state = 1 + self._deviations.shape[1]
        first_input = first_state + self._count
        self._of_deviations = slice(1, first_state)
        self._of_states = slice(first_state, first_input)
        self._of_inputs = slice(first_input, first_input + INPUTS)
        lanes = padded_size(first_input + INPUTS)

        nudges = np.zeros((len(self.rows), lanes))
        nudges[:, self._of_deviations] = _NUDGE * rest.rows[:, 1 + OF_FRAME :]
        nudges[self._states, self._of_states] = _NUDGE * np.eye(self._count)
        constants = np.tile(rest.constants[:, :1], lanes)
        constants[:, self._of_deviations] += _NUDGE * rest.constants[:, 1 + OF_FRAME :]
        constants[rows.STEP_TIMES, first_input + kernel.ADDED] += _NUDGE
        offsets = np.zeros((1, kernel.OFFSETS, lanes))
        offsets[0, : kernel.ADDED, self._of_inputs] = _NUDGE * np.eye(kernel.ADDED, INPUTS)
        self._nudges = in_blocks(nudges)
        self._lanes = in_blocks(nudges)
        self._constants = in_blocks(constants)
        self._offsets = in_blocks(offsets)
        blocks, within = np.divmod(np.arange(1, first_state), LANES)
        self._deviations_at = blocks, self._states[:, None], within

    def predict(self, drive: Drive, widening: float) -> Prediction:
        """Take the belief through a frame, without changing it. `widening` multiplies Q."""
        count = self._count
        self._nudges[self._deviations_at] = _NUDGE * self._deviations
        np.add(self.rows[:, None], self._nudges, out=self._lanes)
        (played,) = kernel.play_blocks(
            self._constants,
            self._lanes,
            drive.row[None],
            self._structure,
            self._offsets,
            self._watched,
        )
        outputs = np.vstack([played[: count + 2], self._readout @ played[count + 2 :]])
        outputs[:count] *= self._kept
        slopes = (outputs - outputs[:, :1]) / _NUDGE
        of_states, of_inputs = slopes[:, self._of_states], slopes[:, self._of_inputs]
        if drive.is_guessed:  # the last two states are the voltage
            of_states[:, -2:] += of_inputs[:, :2]
        before = self._covariance + widening * self._process_noise
        from_inputs = of_inputs @ drive.root
        return Prediction(
            mean=outputs[:, 0] + of_inputs @ drive.beyond,
            covariance=of_states @ before @ of_states.T + from_inputs @ from_inputs.T,
            deviations=slopes[:, self._of_deviations],
            rows=self._lanes[0, :, 0].copy(),
        )

    def current_of(self, prediction: Prediction) -> tuple[Array, Array]:
        """Return the mean and the covariance of the current's two parts."""
        return prediction.mean[self._current], prediction.covariance[self._current, self._current]

    def accept(self, prediction: Prediction, residual: Array | None, spread: Array) -> None:
        """End the frame, given the current less its prediction, and the covariance of that."""
        mean, covariance, deviations, self.rows = prediction
        if residual is not None:
            cross = covariance[:, self._current]
            gain = cross @ np.linalg.inv(spread)
            mean = mean + gain @ residual
            covariance = covariance - gain @ cross.T
            deviations = deviations - gain @ deviations[self._current]
        of_states, of_reported = slice(self._count), slice(self._count + 2, None)
        self.rows[self._states] = mean[of_states]
        self._covariance = (covariance + covariance.T)[of_states, of_states] / 2
        self._deviations = deviations[of_states]
        self.reported_mean = mean[of_reported]
        self.reported_covariance = (
            covariance[of_reported, of_reported]
            + deviations[of_reported] @ deviations[of_reported].T
        )
