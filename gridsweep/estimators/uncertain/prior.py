"""The belief at the first frame, and the process noise that is the same in every frame."""

from dataclasses import dataclass

import numpy as np

from gridsweep.estimators.grid_wide import first_frames
from gridsweep.estimators.grid_wide.moments import (
    FAULT_TIME,
    OFF_NOMINAL,
    drift_variance,
    swing_variance,
)
from gridsweep.estimators.grid_wide.priors import prior_moments, unsettled_moments
from gridsweep.estimators.inputs import FilterInputs
from gridsweep.estimators.uncertain.errors import CaseErrors
from models.uncertain.model import UncertainModel
from numerics.arrays import Array, joined, split

_EXPONENT_SPREAD = 1.0  # from a constant impedance to a constant current
_LEAST_VARIANCE = 1e-14  # of a state that stays as it is, so that P keeps its factor
# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_TORQUE_SHARE = 0.5  # of T_m's drift; the noise for the model's errors has the rest
_SET_POINT_DRIFT = 0.1  # of that of T_m, E_fd or an inverter's other states
_UNLIKE_THE_ENSEMBLE = 0.15  # of how far its faults move each state
_REFERENCE_SPREAD = 0.05  # rad
_SOURCE_STEP = 0.001  # pu in a frame, at least


def process_noise(errors: CaseErrors, inputs: FilterInputs, cleared: int | None) -> Array:
    """Return the constant Q: random walks of the units' states, the set points and the loads.

    `cleared` is the branch of a whole grid whose fault ended at frame 0, if any.
    """
    model, drift = errors.model, inputs.drift
    rows, machines = model.rows, model.machines
    variance = np.full(len(model.equilibrium), _LEAST_VARIANCE)
    variance[rows["machine"]] = drift_variance(drift, machines)
    variance[model.state_types == "tm"] *= _TORQUE_SHARE**2
    if shared := inputs.truths_noise:
        variance[rows["machine"]] += shared.frame_variance(model.area.whole, machines.state_labels)
    elif cleared is not None:
        variance[rows["machine"]] += swing_variance(machines, inputs, cleared)
    of_inverters = np.where(model.inverters.is_set_point, _SET_POINT_DRIFT, 1.0) * drift.inverter
    variance[model.inverter_rows] = of_inverters**2 * inputs.period
    variance[rows["source_step"]] = _SOURCE_STEP**2
    variance[rows["set_point"]] = _SET_POINT_DRIFT**2 * variance[model.regulated]

    noise = np.diag(variance)
    injections = model.injections
    shares = np.where(injections.is_inverter, drift.inverter, drift.load) * np.sqrt(inputs.period)
    for direction in (1, 1j):  # along each admittance, and across it
        spreads = direction * shares * injections.admittances
        noise[rows["load"], rows["load"]] += errors.load_covariance(spreads)
    return noise * inputs.process_noise_factor


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal belief, whose covariance still depends on the spread s_c of each cause of error.

        P(s) = known + sum over c of s_c^2 A_c A_c'

    Attributes:
        by_cause: each A_c, (state, error).
        reference: the data's angles less the case's, in rad.
    """

    mean: Array
    known: Array
    by_cause: dict[str, Array]
    reference: float

    @classmethod
    def of(
        cls, errors: CaseErrors, inputs: FilterInputs, cleared: int | None, q: Array, frames: Array
    ) -> "Prior":
        """Build it in the data's angle reference. `cleared` is as for `process_noise`."""
        model = errors.model
        mean, known = _after_fault(errors, inputs, cleared, q)
        unit = np.eye(len(mean))
        swing = np.sqrt(unsettled_moments(model.machines)[1].diagonal())
        by_cause = {"swing": unit[:, model.rows["machine"]] * swing} | errors.slopes
        by_cause["speed"] = unit[:, model.state_types == "omega"]
        stated = {
            "loads": inputs.load_uncertainty,
            "calibration": inputs.calibration_uncertainty,
            "sources": 1.0,
        }
        for cause, spread in stated.items():
            if not isinstance(spread, str):  # or it is `auto`
                columns = spread * by_cause.pop(cause)
                known += columns @ columns.T
        prior = cls(mean, known, by_cause, 0.0)
        if not inputs.own_reference and not len(model.area.sources):
            return prior
        return prior._turned(model, first_frames.reference_angle(model, mean, frames))

    def covariance(self, spreads: dict[str, float]) -> Array:
        """Return P(s)."""
        columns = np.hstack([spreads[cause] * part for cause, part in self.by_cause.items()])
        return self.known + columns @ columns.T

    def shifted_mean(self, spreads: dict[str, float], score: Array) -> Array:
        """Return mean + P(s) score, without forming P(s)."""
        shifts = (spreads[c] ** 2 * part @ (score @ part) for c, part in self.by_cause.items())
        return np.asarray(self.mean + self.known @ score + sum(shifts))

    def _turned(self, model: UncertainModel, reference: float) -> "Prior":
        """Turn all angles and sources by the reference; and allow for a common angle and speed."""
        sources = model.rows["source"]
        is_angle, is_speed = model.state_types == "delta", model.state_types == "omega"
        turn = np.eye(len(self.mean))
        turn[sources, sources] = split(joined(turn[sources, sources]) * np.exp(1j * reference))
        mean = turn @ self.mean + reference * is_angle
        by_reference = is_angle * 1.0
        by_reference[sources] = split(1j * joined(mean[sources]))
        known = turn @ self.known @ turn.T
        known += _REFERENCE_SPREAD**2 * np.outer(by_reference, by_reference)
        known += OFF_NOMINAL**2 * np.outer(is_speed, is_speed)
        by_cause = {cause: turn @ part for cause, part in self.by_cause.items()}
        return Prior(mean, known, by_cause, reference)


def _after_fault(
    errors: CaseErrors, inputs: FilterInputs, cleared: int | None, q: Array
) -> tuple[Array, Array]:
    """Return the mean and the covariance that a right case would have."""
    model = errors.model
    kinds = model.state_types
    machines = model.rows["machine"]
    mean = model.equilibrium.copy()
    frames_drifted = np.where(kinds == "source_step", 1, FAULT_TIME / inputs.period)
    covariance = np.diag(frames_drifted * q.diagonal())
    covariance += np.diag(_EXPONENT_SPREAD**2 * (kinds == "exponent"))
    if cleared is not None:
        mean[machines], ensemble = prior_moments(inputs.prior, model.machines, cleared, inputs.seed)
        moved = (mean - model.equilibrium)[machines] ** 2 + ensemble.diagonal()
        covariance[machines, machines] += ensemble + np.diag(_UNLIKE_THE_ENSEMBLE**2 * moved)
        covariance[model.inverter_rows, model.inverter_rows] += model.after_dip(FAULT_TIME)
        covariance[model.rows["load"], model.rows["load"]] += errors.control_action
    return mean, covariance
