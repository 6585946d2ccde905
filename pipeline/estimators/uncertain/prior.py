"""The belief at the first frame, and the process noise that is the same in every frame."""

from dataclasses import dataclass

import numpy as np

from models.dynamics import state_labels
from models.network import joined, split
from models.operating_point import Array
from pipeline.estimators.grid_wide import first_frames
from pipeline.estimators.grid_wide.moments import (
    FAULT_TIME,
    OFF_NOMINAL,
    drift_variance,
    swing_variance,
)
from pipeline.estimators.grid_wide.priors import prior_moments, unsettled_moments
from pipeline.estimators.inputs import FilterInputs
from pipeline.estimators.uncertain.errors import CaseErrors

_EXPONENT_SPREAD = 1.0  # from a constant impedance to a constant current
# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_TORQUE_SHARE = 0.5  # of T_m's drift; the noise for the model's errors has the rest
_SET_POINT_DRIFT = 0.1  # of that of T_m or E_fd
_UNLIKE_THE_ENSEMBLE = 0.15  # of how far its faults move each state
_REFERENCE_SPREAD = 0.05  # rad
_LEAST_VARIANCE = 1e-14  # of a state that stays as it is, so that P keeps its factor
_SOURCE_STEP = 0.001  # pu in a frame, at least


def process_noise(errors: CaseErrors, inputs: FilterInputs, cleared: int | None) -> Array:
    """`cleared` is the branch of a whole grid whose fault ended at frame 0, if any."""
    model, drift, period = errors.model, inputs.drift, inputs.period
    rows, variance = model.rows, np.full(len(model.equilibrium), _LEAST_VARIANCE)
    variance[rows["machine"]] = drift_variance(drift, model.machines)
    variance[model.state_types == "tm"] *= _TORQUE_SHARE**2
    if (shared := inputs.shared_model) and inputs.noise_from == "truth":
        known = dict(zip(state_labels(model.area.whole), shared.step_variance, strict=True))
        own = [known.get(label, 0.0) for label in model.machines.state_labels]
        variance[rows["machine"]] += shared.steps_per_frame * np.array(own)
    elif cleared is not None:
        variance[rows["machine"]] += swing_variance(model.machines, inputs, cleared)
    variance[rows["source_step"]] = _SOURCE_STEP**2
    variance[rows["set_point"]] = _SET_POINT_DRIFT**2 * variance[model.regulated]
    noise, injections = np.diag(variance), model.injections
    shares = np.where(injections.is_inverter, drift.inverter, drift.load) * np.sqrt(period)
    for way in (1, 1j):
        noise[rows["load"], rows["load"]] += errors.load_covariance(
            way * shares * injections.admittances
        )
    return noise * inputs.process_noise_factor


@dataclass(frozen=True, eq=False)
class Prior:
    """Its covariance is `known`, plus that of each of the `unknown` times a spread squared."""

    mean: Array
    known: Array
    unknown: dict[str, Array]  # (state, error)
    reference: float  # the data's angles less the case's

    @classmethod
    def of(
        cls, errors: CaseErrors, inputs: FilterInputs, cleared: int | None, q: Array, frames: Array
    ) -> "Prior":
        model, own = errors.model, errors.model.rows["machine"]
        mean, kinds = model.equilibrium.copy(), model.state_types
        known = np.diag(
            np.where(kinds == "source_step", 1, FAULT_TIME / inputs.period) * q.diagonal()
        )
        known += np.diag(_EXPONENT_SPREAD**2 * (kinds == "exponent"))
        if cleared is not None:
            mean[own], ensemble = prior_moments(inputs.prior, model.machines, cleared, inputs.seed)
            moved = (mean - model.equilibrium)[own] ** 2 + ensemble.diagonal()
            known[own, own] += ensemble + np.diag(_UNLIKE_THE_ENSEMBLE**2 * moved)
        swing = np.sqrt(unsettled_moments(model.machines)[1].diagonal())
        unknown = {"swing": np.eye(len(mean))[:, own] * swing} | errors.slopes
        unknown["speed"] = np.eye(len(mean))[:, kinds == "omega"]
        stated = {"loads": inputs.load_uncertainty, "calibration": inputs.calibration_uncertainty}
        for name, spread in (stated | {"sources": 1.0}).items():
            if not isinstance(spread, str):
                columns = spread * unknown.pop(name)
                known += columns @ columns.T
        if not inputs.own_reference and not len(model.area.sources):
            return cls(mean, known, unknown, 0.0)

        reference, sources = first_frames.reference_angle(model, mean, frames), model.rows["source"]
        turn = np.eye(len(mean))
        turn[sources, sources] = split(joined(turn[sources, sources]) * np.exp(1j * reference))
        mean = turn @ mean + reference * (kinds == "delta")
        together = (kinds == "delta") * 1.0
        together[sources] = split(1j * joined(mean[sources]))
        known = turn @ known @ turn.T + _REFERENCE_SPREAD**2 * np.outer(together, together)
        known += OFF_NOMINAL**2 * np.outer(kinds == "omega", kinds == "omega")
        return cls(mean, known, {name: turn @ part for name, part in unknown.items()}, reference)

    def covariance(self, spreads: dict[str, float]) -> Array:
        columns = np.hstack([spreads[name] * part for name, part in self.unknown.items()])
        return self.known + columns @ columns.T
