"""A grid-wide filter's prior, Q and R, from the case, the tripped branch and the first frames."""

from typing import NamedTuple, TypedDict

import numpy as np

from gridsweep.estimators.grid_wide import first_frames
from gridsweep.estimators.grid_wide.priors import (
    ensemble_variance,
    prior_moments,
    unsettled_moments,
)
from gridsweep.estimators.inputs import FilterInputs, SharedModel
from gridsweep.estimators.options import Drift, EnsemblePrior
from models.controllers.filter_states import LEAST_DRIFTS
from models.dynamics.paper import GridModel, state_labels
from numerics.arrays import Array

_SWING_HORIZON = 10.0  # seconds of the ensemble's course, as long as the paper's events
FAULT_TIME = 0.1  # seconds: the paper's, for which the states have drifted by the clearing
OFF_NOMINAL = 0.1  # rad/s, or 0.016 Hz: about how far a large grid strays in normal running
# These two were set by trial; see "How the defaults were chosen" in docs/filters.md.
_LEAST_DISPATCH_ERROR = 0.01  # pu of current, on each machine's rating
_LASTING_MISMATCH = 0.7  # of the first frame's, which is put down to the network


class Moments(TypedDict):
    """m0, P0, Q and R, as `filters.estimate` takes them."""

    mean: Array
    covariance: Array
    process_noise: Array
    measurement_noise: Array


class AdaptedMoments(NamedTuple):
    """Moments that suit the first frames, and what those showed."""

    moments: Moments
    reference: float  # the data's angles less the case's, in rad
    mismatch: float  # of the first currents, in pu of the machines' ratings


def drift_variance(drift: Drift, model: GridModel) -> Array:
    """Return Q's diagonal for a random walk of each state: drift^2 T, for a frame of T seconds.

    T_m drifts in proportion to an output that is above the machine's base. Where the case's own
    controller moves T_m or E_fd, only the `remainder` of its drift is left.
    """
    by_kind = drift.model_dump() | LEAST_DRIFTS
    spreads = np.array([by_kind.get(kind, drift.flux) for kind in model.state_types])
    spreads[model.is_controlled()] *= drift.remainder
    oversize = (model.point.ratings / model.point.bases)[model.state_machines]
    return (spreads * np.where(model.state_types == "tm", oversize, 1)) ** 2 * model.period


def swing_variance(model: GridModel, inputs: FilterInputs, branch: int) -> Array:
    """Return Q's diagonal by the paper's rule, from the ensemble's mean after a fault there."""
    half_cycle = 0.5 / model.point.case.frequency
    swing = ensemble_variance(
        inputs.prior,
        model,
        branch,
        inputs.seed,
        step=half_cycle,
        steps=round(_SWING_HORIZON / half_cycle),
        share=inputs.drift.swing,
    )
    return swing * model.period / half_cycle


def on_own_model(
    model: GridModel, inputs: FilterInputs, shared: SharedModel, noise: Array
) -> Moments:
    """Return the paper's moments, for a truth that is the same model. `noise` is R's diagonal."""
    prior, branch = inputs.prior, inputs.branch
    assert branch is not None
    in_truth = np.isin(model.state_labels, state_labels(model.point.case))
    step_variance = shared.step_variance
    if inputs.noise_from == "ensemble":
        step_variance = ensemble_variance(
            prior, model, branch, inputs.seed, shared.step, shared.steps, shared.noise_share
        )[in_truth]
    steps_covered = 1 if inputs.process_noise == "step" else shared.steps_per_frame
    variance = drift_variance(inputs.drift, model)
    variance[in_truth] = step_variance * steps_covered
    q = np.diag(variance * inputs.process_noise_factor)
    mean, covariance = prior_moments(prior, model, branch, inputs.seed)
    if isinstance(prior, EnsemblePrior):
        covariance = covariance + q
    return Moments(
        mean=mean, covariance=covariance, process_noise=q, measurement_noise=np.diag(noise)
    )


def on_other_data(
    model: GridModel, inputs: FilterInputs, cleared: int | None, frames: Array, noise: Array
) -> AdaptedMoments:
    """Return moments for data that the model did not make.

    The prior is turned to the data's angle reference, and widened for a common angle and speed.
    Currents that are far from the expected ones widen it for another dispatch, and widen R.

    Args:
        cleared: the branch that tripped at frame 0, if any.
        frames: (frame, row).
        noise: each row's variance.
    """
    mean, covariance, q = _before_any_frame(model, inputs, cleared)
    reference = 0.0
    if inputs.own_reference:
        reference = first_frames.reference_angle(model, mean, frames)
        mean = mean + reference * (model.state_types == "delta")
        of_angle = first_frames.reference_variance(model, mean, covariance, noise)
        for kind, variance in (("delta", of_angle), ("omega", OFF_NOMINAL**2)):
            together = model.state_types == kind
            covariance += variance * np.outer(together, together)

    machines, excess = first_frames.excess_currents(model, mean, covariance, frames, noise)
    mismatch = float(np.percentile(excess, 75)) if len(excess) else 0.0
    errors = np.full(len(model.point.delta), mismatch)
    errors[machines] = np.maximum(excess, mismatch)
    oversize = model.point.ratings / model.point.bases
    covariance += model.dispatch_covariance(np.hypot(errors, _LEAST_DISPATCH_ERROR) * oversize)
    r = np.diag(noise) + network_noise(model, _LASTING_MISMATCH * mismatch)
    moments = Moments(mean=mean, covariance=covariance, process_noise=q, measurement_noise=r)
    return AdaptedMoments(moments, reference, mismatch)


def _before_any_frame(
    model: GridModel, inputs: FilterInputs, cleared: int | None
) -> tuple[Array, Array, Array]:
    """Return m0, P0 and Q, as the case and the tripped branch alone give them."""
    variance = drift_variance(inputs.drift, model)
    if cleared is None:
        mean, covariance = unsettled_moments(model)
    else:
        variance += swing_variance(model, inputs, cleared)
        mean, covariance = prior_moments(inputs.prior, model, cleared, inputs.seed)
    covariance = covariance + np.diag(variance * FAULT_TIME / model.period)
    return mean, covariance, np.diag(variance * inputs.process_noise_factor)


def network_noise(model: GridModel, size: float) -> Array:
    """Return the R of an error dI in the current that the network takes from each machine.

    Each part of dI has the standard deviation `size` times the machine's rating. The machine's
    stator, of admittance y, still holds, so its voltage is off by -dI / y with it.
    """
    channels, point = model.channels, model.point
    machines = np.array([*channels.terminals()], int)[:, None]
    currents = (channels.machines == machines) * size * point.ratings[machines]
    errors = currents * np.where(channels.is_voltage, -1 / point.machine_admittances[machines], 1)
    effects = channels.to_rows(np.vstack([errors, 1j * errors]))  # (error, row)
    return effects.T @ effects
