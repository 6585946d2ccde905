"""A grid-wide filter's prior, Q and R, from the case, the tripped branch and the first frames."""

from typing import TypedDict

import numpy as np

from models.controllers.filter_states import LEAST_DRIFTS
from models.detailed import DetailedModel, dispatch_covariance, ratings
from models.dynamics import GridModel, state_labels
from models.operating_point import Array
from pipeline.config import schema
from pipeline.estimators.grid_wide import first_frames
from pipeline.estimators.grid_wide.priors import ensemble_variance, prior_moments, unsettled_moments
from pipeline.estimators.inputs import FilterInputs, SharedModel

_SWING_HORIZON = 10.0  # seconds of the ensemble's course, as long as the paper's events
FAULT_TIME = 0.1  # the paper's, for which the states have drifted by the clearing
OFF_NOMINAL = 0.1  # rad/s, or 0.016 Hz: about how far a large grid strays in normal running
# These two were set by trial; see "How the defaults were chosen" in docs/filters.md.
_LEAST_DISPATCH_ERROR = 0.01  # pu of current, on each machine's rating
_LASTING_MISMATCH = 0.7  # of the first frame's, which is put down to the network


class Moments(TypedDict):
    """As `filters.estimate` takes them."""

    mean: Array
    covariance: Array
    process_noise: Array
    measurement_noise: Array


def drift_variance(drift: schema.Drift, model: GridModel) -> Array:
    """For one frame. Torque drifts in proportion to an output that is above the machine's base."""
    rates, point = drift.model_dump() | LEAST_DRIFTS, model.point
    spreads = np.array([rates.get(kind, drift.flux) for kind in model.state_types])
    if isinstance(model, DetailedModel):
        spreads[model.is_controlled()] *= drift.remainder
    oversize = (ratings(point) / ratings(point, False))[model.state_machines]
    return (spreads * np.where(model.state_types == "tm", oversize, 1)) ** 2 * model.period


def swing_variance(model: GridModel, inputs: FilterInputs, branch: int) -> Array:
    """For one frame, from how fast the ensemble's mean moves after a fault on that branch."""
    half_cycle = 0.5 / model.point.case.frequency
    steps = half_cycle, round(_SWING_HORIZON / half_cycle)
    swing = ensemble_variance(inputs.prior, model, branch, inputs.seed, steps, inputs.drift.swing)
    return swing * model.period / half_cycle


def on_own_model(
    model: GridModel, inputs: FilterInputs, shared: SharedModel, noise: Array
) -> Moments:
    """The paper's. `noise` is each row's variance."""
    prior, branch, step_variance = inputs.prior, inputs.branch, shared.step_variance
    assert branch is not None
    in_truth = np.isin(model.state_labels, state_labels(model.point.case))
    if inputs.noise_from == "ensemble":
        steps, share = (shared.step, shared.steps), shared.noise_share
        step_variance = ensemble_variance(prior, model, branch, inputs.seed, steps, share)[in_truth]
    variance = drift_variance(inputs.drift, model)
    steps_covered = 1 if inputs.process_noise == "step" else shared.steps_per_frame
    variance[in_truth] = step_variance * steps_covered
    mean, covariance = prior_moments(prior, model, branch, inputs.seed)
    q = np.diag(variance * inputs.process_noise_factor)
    if isinstance(prior, schema.EnsemblePrior):
        covariance = covariance + q
    return Moments(
        mean=mean, covariance=covariance, process_noise=q, measurement_noise=np.diag(noise)
    )


def on_other_data(
    model: GridModel, inputs: FilterInputs, branch: int | None, frames: Array, noise: Array
) -> tuple[Moments, float, float]:
    """With the data's angle reference, and the first currents' mismatch in pu of the ratings.

    `branch` is the one that tripped at frame 0, if any.
    """
    mean, covariance, variance = _before_any_frame(model, inputs, branch)
    reference = 0.0
    if inputs.own_reference:
        reference = first_frames.reference_angle(model, mean, frames)
        mean = mean + reference * (model.state_types == "delta")
        angle = first_frames.reference_variance(model, mean, covariance, noise)
        for kind, common in (("delta", angle), ("omega", OFF_NOMINAL**2)):
            covariance += common * np.outer(model.state_types == kind, model.state_types == kind)

    machines, excess = first_frames.excess_currents(model, mean, covariance, frames, noise)
    mismatch = float(np.percentile(excess, 75)) if len(excess) else 0.0
    if isinstance(model, DetailedModel):
        errors = np.full(len(model.point.delta), mismatch)
        errors[machines] = np.maximum(excess, mismatch)
        oversize = ratings(model.point) / ratings(model.point, False)
        covariance += dispatch_covariance(model, np.hypot(errors, _LEAST_DISPATCH_ERROR) * oversize)
    r = np.diag(noise) + _network_noise(model, _LASTING_MISMATCH * mismatch)
    moments = Moments(
        mean=mean, covariance=covariance, process_noise=np.diag(variance), measurement_noise=r
    )
    return moments, reference, mismatch


def _before_any_frame(
    model: GridModel, inputs: FilterInputs, branch: int | None
) -> tuple[Array, Array, Array]:
    """The prior's mean and covariance, and Q's diagonal."""
    variance = drift_variance(inputs.drift, model)
    if branch is None:
        mean, covariance = unsettled_moments(model)
    else:
        variance += swing_variance(model, inputs, branch)
        mean, covariance = prior_moments(inputs.prior, model, branch, inputs.seed)
    return (
        mean,
        covariance + np.diag(variance * FAULT_TIME / model.period),
        variance * inputs.process_noise_factor,
    )


def _network_noise(model: GridModel, size: float) -> Array:
    """An error in the current that the network takes, which the machine's own law still follows."""
    channels, point = model.channels, model.point
    machines = np.array([*channels.terminals()], int)[:, None]
    currents = (channels.machines == machines) * size * ratings(point)[machines]
    errors = currents * np.where(channels.is_voltage, -1 / point.machine_admittances[machines], 1)
    effects = channels.to_rows(np.vstack([errors, 1j * errors]))
    return effects.T @ effects
