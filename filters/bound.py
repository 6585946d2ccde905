"""The posterior Cramer-Rao bound (Tichavsky, Muravchik and Nehorai, IEEE Trans. SP 46, 1998)."""

import numpy as np

from filters.base import Problem
from filters.extended import ExtendedFilter
from numerics.arrays import Array


def posterior_bound(problem: Problem, trajectory: Array, measurements: Array) -> Array:
    """The least error variance of any filter, (frame, state), linearised along a trajectory.

    This is the EKF's covariance with every Jacobian taken at the true state.
    `trajectory` has a row for each of the model's steps, a whole number of which make
    a frame. Of `measurements`, (frame, channel), only which are missing matters.
    """
    steps = (len(trajectory) - 1) // (len(measurements) - 1)
    recursion = ExtendedFilter(problem)
    variances = np.empty((len(measurements), problem.states))
    variances[0] = recursion.variance
    for frame in range(1, len(measurements)):
        for step in range((frame - 1) * steps, frame * steps):
            recursion.mean = trajectory[step]
            recursion.predict()
        recursion.mean = trajectory[frame * steps]
        recursion.update(measurements[frame])
        variances[frame] = recursion.variance
    return variances
