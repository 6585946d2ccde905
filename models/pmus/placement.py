"""PMU placement by the empirical observability Gramian, as the paper's placement was made."""

import numpy as np

from models.dynamics.paper import GridModel
from models.network.operating_point import OperatingPoint
from numerics.arrays import Array

HORIZON = 5.0
SAMPLE_PERIOD = 1 / 30
MAX_STATES = 600  # a Gramian for each machine takes machines x states**2 of memory
_NUDGE = 1e-3
# Keeps the determinant above zero while some states are still unseen.
_FLOOR = 1e-9


def gramians(point: OperatingPoint, substeps: int) -> Array:
    """The Gramian of a PMU at each machine, (machine, state, state).

    Each state of the pre-fault equilibrium is nudged both ways, and the Gramian
    sums the products of the channels' responses over the horizon.
    """
    count = len(point.case.machines)
    model = GridModel(
        point, point.admittance(), range(count), period=SAMPLE_PERIOD, substeps=substeps
    )
    size = len(model.equilibrium)
    states = model.equilibrium[:, None] + _NUDGE * np.hstack([np.eye(size), -np.eye(size)])
    rows = np.argsort(model.channels.machines[model.channels.of_row], kind="stable").reshape(
        count, -1
    )
    sums = np.zeros((count, size, size))
    for _ in range(round(HORIZON / SAMPLE_PERIOD)):
        channels = model.measure(states)
        slopes = (channels[:, :size] - channels[:, size:]) / (2 * _NUDGE)
        by_machine = slopes[rows]
        sums += by_machine.transpose(0, 2, 1) @ by_machine
        states = model.transition(states)
    return sums * SAMPLE_PERIOD


def log_determinant(gramian: Array) -> float:
    return float(np.linalg.slogdet(gramian + _FLOOR * np.eye(len(gramian)))[1])


def place_greedily(machine_gramians: Array, count: int) -> list[int]:
    """Machine indices in order of choice, each adding most to the Gramian's log-determinant."""
    chosen: list[int] = []
    total = np.zeros_like(machine_gramians[0])
    # A machine's gain only shrinks as others are chosen, so a stale gain is an upper bound.
    gains = np.full(len(machine_gramians), np.inf)
    while len(chosen) < count:
        fresh = set()
        base = log_determinant(total)
        while (best := int(gains.argmax())) not in fresh:
            gains[best] = round(log_determinant(total + machine_gramians[best]) - base, 6)
            fresh.add(best)
        chosen.append(best)
        total += machine_gramians[best]
        gains[best] = -np.inf
    return chosen
