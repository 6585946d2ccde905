"""What the first frames say of the data's angle reference, and of how well the case fits.

In each function, `mean` and `covariance` are the prior's, `frames` is (frame, row), and `noise` is
each row's variance.
"""

from collections.abc import Iterator

import numpy as np

from models.dynamics.interface import GridDynamics
from models.dynamics.paper import GridModel
from models.pmus.channels import Channels
from numerics.arrays import Array, Complex, Indices, Mask

FIRST_FRAMES = 3  # with a voltage, which is as far as anything here looks ahead


def has_voltage(frames: Array, channels: Channels) -> Mask:
    """Say which frames have any voltage."""
    return np.asarray(np.isfinite(frames[:, channels.rows[0, channels.is_voltage]]).any(axis=1))


def reference_angle(model: GridDynamics, mean: Array, frames: Array) -> float:
    """Return how far the first voltages are turned from the expected ones: arg sum(V V_exp*)."""
    voltages = model.channels.is_voltage
    first = np.flatnonzero(has_voltage(frames, model.channels))[:FIRST_FRAMES]
    pairs = _beside_prior(model, mean, frames[: first.max(initial=-1) + 1])
    products = (np.nansum((measured * expected.conj())[voltages]) for measured, expected in pairs)
    return float(np.angle(sum(products)))


def reference_variance(model: GridModel, mean: Array, covariance: Array, noise: Array) -> float:
    """Return the variance of `reference_angle`. Only the noise averages out over the PMUs."""
    rows = model.channels.rows[:, model.channels.is_voltage]
    variances = _row_variances(model, mean, covariance)[rows] + noise[rows] / rows.shape[1]
    return float(2 * np.mean(variances))


def excess_currents(
    model: GridModel, mean: Array, covariance: Array, frames: Array, noise: Array
) -> tuple[Indices, Array]:
    """Return the machines whose current is measured, and how far each is from the expected one.

        excess = sqrt(max(|I - I_exp|^2 - 2 variance, 0)) / rating

    It marks a case that is not the grid of that moment. It is the least over the first two frames,
    so that an outlier does not count.
    """
    channels = model.channels
    of_machines = ~channels.is_voltage & (channels.machines >= 0)
    variances = (_row_variances(model, mean, covariance) + noise)[channels.rows].sum(axis=0)
    first = int(np.isfinite(frames).any(axis=1).argmax())
    pairs = _beside_prior(model, mean, frames[: first + 2])
    squares = np.fmin.reduce([abs(measured - expected) ** 2 for measured, expected in pairs])
    excess = np.nan_to_num(squares - 2 * variances)[of_machines]
    machines = channels.machines[of_machines]
    return machines, np.sqrt(np.maximum(excess, 0)) / model.point.ratings[machines]


def _beside_prior(
    model: GridDynamics, mean: Array, frames: Array
) -> Iterator[tuple[Complex, Complex]]:
    """Yield each frame's phasors, and those that the prior's mean leads to."""
    state = mean[:, None]
    for phasors in model.channels.to_phasors(frames):
        yield phasors, model.channels.to_phasors(model.measure(state)[:, 0])
        state = model.transition(state)


def _row_variances(model: GridModel, mean: Array, covariance: Array) -> Array:
    """Return the diagonal of H P H'."""
    jacobian = model.measure_jacobian(mean)
    return np.asarray(((jacobian @ covariance) * jacobian).sum(axis=1))
