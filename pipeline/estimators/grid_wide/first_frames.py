"""What the first frames say of the data's angle reference, and of how well the case fits."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from models.detailed import ratings
from models.dynamics import GridModel
from models.network import Complex
from models.operating_point import Array
from models.uncertain.model import UncertainModel

FIRST_FRAMES = 3  # with a voltage, which is as far as anything here looks ahead


def _beside_prior(
    model: GridModel | UncertainModel, mean: Array, frames: Array
) -> Iterator[tuple[Complex, Complex]]:
    """Each frame's phasors, and those that the prior's mean leads to."""
    state = mean[:, None]
    for phasors in model.channels.to_phasors(frames):
        yield phasors, model.channels.to_phasors(model.measure(state)[:, 0])
        state = model.transition(state)


def _row_variances(model: GridModel, mean: Array, covariance: Array) -> Array:
    jacobian = model.measure_jacobian(mean)
    return np.asarray(((jacobian @ covariance) * jacobian).sum(axis=1))


def reference_angle(model: GridModel | UncertainModel, mean: Array, frames: Array) -> float:
    """How far the first voltages are turned from those that the prior expects."""
    voltages = model.channels.is_voltage
    heard = np.flatnonzero(np.isfinite(frames[:, model.channels.rows[0, voltages]]).any(axis=1))
    pairs = _beside_prior(model, mean, frames[: heard[:FIRST_FRAMES].max(initial=-1) + 1])
    return float(np.angle(sum(np.nansum((seen * own.conj())[voltages]) for seen, own in pairs)))


def reference_variance(model: GridModel, mean: Array, covariance: Array, noise: Array) -> float:
    rows = model.channels.rows[:, model.channels.is_voltage]
    spreads = _row_variances(model, mean, covariance)[rows] + noise[rows] / rows.shape[1]
    return float(2 * np.mean(spreads))


def excess_currents(
    model: GridModel, mean: Array, covariance: Array, frames: Array, noise: Array
) -> tuple[NDArray[np.int64], Array]:
    """The machines whose current is measured, and how far it is beyond twice its variance.

    That is in pu of their ratings, and marks a case that is not the grid of that moment. It is the
    least over the first two frames, so that an outlier does not count.
    """
    channels = model.channels
    own = ~channels.is_voltage & (channels.machines >= 0)
    allowed = (_row_variances(model, mean, covariance) + noise)[channels.rows].sum(axis=0)
    first = int(np.isfinite(frames).any(axis=1).argmax())
    pairs = _beside_prior(model, mean, frames[: first + 2])
    misses = np.fmin.reduce([abs(seen - expected) ** 2 for seen, expected in pairs])
    excess, machines = np.nan_to_num(misses - 2 * allowed)[own], channels.machines[own]
    return machines, np.sqrt(np.maximum(excess, 0)) / ratings(model.point)[machines]
