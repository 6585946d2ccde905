"""The true trajectory after a fault."""

import numpy as np

from models.case import Case
from models.dynamics.paper import GridModel
from models.network.operating_point import OperatingPoint
from numerics.arrays import Array


def simulate(model: GridModel, start: Array, noise: Array) -> Array:
    """States (step + 1, state) from `start`, with a row of `noise` added after each step."""
    states = np.empty((len(noise) + 1, len(start)))
    states[0] = start
    for step, kick in enumerate(noise):
        np.add(model.transition(states[step, :, None])[:, 0], kick, out=states[step + 1])
    return states


def process_variance(noise_free: Array, fraction: float) -> Array:
    """The paper's Q: the square of a fraction of each state's largest change in one step."""
    return (fraction * abs(np.diff(noise_free, axis=0)).max(axis=0)) ** 2


def inertia_weights(case: Case) -> Array:
    """Return each machine's weight in the centre of inertia."""
    energy = np.array([machine.h * machine.mva for machine in case.machines])
    return energy / energy.sum()


def loses_synchronism(point: OperatingPoint, states: Array) -> bool:
    """Whether two machines ever slip a whole turn against each other."""
    travel = states[:, : len(point.delta)] - point.delta
    return bool((np.fmax.reduce(travel, axis=1) - np.fmin.reduce(travel, axis=1) > 2 * np.pi).any())
