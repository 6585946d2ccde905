"""What a grid-wide filter is told where the truth is not its own model, or is not known.

All of it comes from the case, the branch that tripped, and the first frames.
"""

from dataclasses import dataclass

import numpy as np

from models.detailed import DetailedModel, dispatch_doubt, ratings
from models.dynamics import GridModel
from models.operating_point import Array
from models.pmu import to_channels, to_phasors
from pipeline.config import schema
from pipeline.experiment.priors import Known, ensemble_variance, prior_moments, unsettled_moments

FIRST_FRAMES = 3  # with a voltage, which is as far as anything here looks ahead

_SWING_HORIZON = 10.0  # seconds of the ensemble's course
_FAULT_TIME = 0.1  # for which the states have drifted by the clearing
_LEAST_DISPATCH_DOUBT = 0.01  # pu of current, on each machine's rating
_NETWORK_SHARE = 0.7  # of the first frame's mismatch, which is taken to last
_OFF_NOMINAL = 0.1  # rad/s


@dataclass(frozen=True)
class Knowledge:
    known: Known
    reference: float  # the data's angle reference against the case's, in rad
    mismatch: float  # of the first currents against the case's, in pu of the machines' ratings


def drift_variance(drift: schema.Drift, model: GridModel) -> Array:
    """For one frame. Torque drifts in proportion to an output that is above the machine's base."""
    rates, point = drift.model_dump(), model.point
    spreads = np.array([rates.get(kind, drift.flux) for kind in model.state_types])
    oversize = (ratings(point) / ratings(point, False))[model.state_machines]
    return (spreads * np.where(model.state_types == "tm", oversize, 1)) ** 2 * model.period


def foreign_knowledge(
    model: GridModel,
    prior: schema.DiagonalPrior | schema.EnsemblePrior,
    drift: schema.Drift,
    measurements: Array,
    noise: Array,
    *,
    branch: int | None,
    own_reference: bool,
    seed: int = 0,
) -> Knowledge:
    """`branch` is the one that tripped at frame 0, if any, and `noise` each channel's variance.

    With `own_reference` the data's angles, and their frequency, need not be the case's.
    """
    variance, kinds = drift_variance(drift, model), model.state_types
    if branch is None:
        mean, covariance = unsettled_moments(model)
    else:
        half_cycle = 0.5 / model.point.case.frequency
        steps = half_cycle, round(_SWING_HORIZON / half_cycle)
        swing = ensemble_variance(prior, model, branch, seed, steps, drift.swing)
        variance += swing * model.period / half_cycle
        mean, covariance = prior_moments(prior, model, branch, seed)
    covariance = covariance + np.diag(variance * _FAULT_TIME / model.period)

    usable = np.flatnonzero(np.isfinite(to_phasors(measurements)[0]).any(axis=1))[:FIRST_FRAMES]
    reference = 0.0
    if own_reference and len(usable):
        reference = _reference_angle(model, mean, measurements[: usable[-1] + 1])
        mean = mean + reference * (kinds == "delta")
    if own_reference:
        doubts = _channel_variances(model, mean, covariance)[: 2 * len(model.pmus)]
        angle = 2 * np.mean(doubts + noise[: len(doubts)] / len(model.pmus))
        for kind, common in (("delta", angle), ("omega", _OFF_NOMINAL**2)):
            covariance += common * np.outer(kinds == kind, kinds == kind)

    excess = _excess_current(model, mean, covariance, measurements, noise)
    mismatch = float(np.percentile(excess, 75))
    if isinstance(model, DetailedModel):
        doubt = np.full(len(model.point.delta), mismatch)
        doubt[model.pmus] = np.maximum(excess, mismatch)
        oversize = ratings(model.point) / ratings(model.point, False)
        covariance += dispatch_doubt(model, np.hypot(doubt, _LEAST_DISPATCH_DOUBT) * oversize)
    known: Known = {
        "mean": mean,
        "covariance": covariance,
        "process_noise": np.diag(variance),
        "measurement_noise": np.diag(noise) + _network_noise(model, _NETWORK_SHARE * mismatch),
    }
    return Knowledge(known, reference, mismatch)


def _reference_angle(model: GridModel, mean: Array, first_frames: Array) -> float:
    """How far the first voltages are turned from those that the prior expects."""
    state, agreement = mean[:, None], 0j
    for voltage in to_phasors(first_frames)[0]:
        agreement += np.nansum(voltage * to_phasors(model.measure(state)[:, 0])[0].conj())
        state = model.transition(state)
    return float(np.angle(agreement))


def _channel_variances(model: GridModel, mean: Array, covariance: Array) -> Array:
    jacobian = model.measure_jacobian(mean)
    return np.asarray(((jacobian @ covariance) * jacobian).sum(axis=1))


def _excess_current(
    model: GridModel, mean: Array, covariance: Array, measurements: Array, noise: Array
) -> Array:
    """How much further each PMU's first current is from the prior's than doubt and noise explain.

    That is the mark of a case that is not quite the grid of that moment. It is the least over
    the first two frames, so that an outlier does not count.
    """
    count = len(model.pmus)
    allowed = (
        (_channel_variances(model, mean, covariance) + noise)[2 * count :]
        .reshape(2, count)
        .sum(axis=0)
    )
    state, misses = mean[:, None], []
    first = int(np.isfinite(measurements).any(axis=1).argmax())
    for frame in measurements[: first + 2]:
        misses.append(abs(to_phasors(frame - model.measure(state)[:, 0])[1]) ** 2)
        state = model.transition(state)
    excess = np.nan_to_num(np.fmin.reduce(misses) - 2 * allowed)
    return np.sqrt(np.maximum(excess, 0)) / ratings(model.point)[model.pmus]


def _network_noise(model: GridModel, size: float) -> Array:
    """An error in the current that the network takes, which the machine's own law still follows."""
    errors = np.diag(size * ratings(model.point)[model.pmus]).astype(complex)
    errors = np.vstack([errors, 1j * errors])
    effects = to_channels(-errors / model.point.machine_admittances[model.pmus], errors)
    return effects.T @ effects
