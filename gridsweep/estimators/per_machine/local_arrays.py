"""The arrays that `local`'s kernel works on.

Machines go in blocks of eight, one in each lane of a vector, and a block's arrays are (entries, 8).
"""

from typing import Any, NamedTuple

import numpy as np

from models.controllers import plant
from models.machines.lone_machine import DRIVE, NOISES, SHOWN
from numerics.arrays import Array, Indices
from numerics.products import aligned_zeros
from numerics.vectors import LANES

# Columns of `Bank.history`.
RUNNING = 0  # 1 while the machine's filter runs
GAP = 1  # frames since its last whole one
LOG_FACTOR = 2  # on its process noise
WAS_OUTLIER = 3  # 1 if its last voltage was
LAST_CHANGE = 4  # of i_q and of i_d, in a frame
LAST_VOLTAGE = 6  # real and imaginary
LAST_ANGLE = 8  # as of its last whole frame
MEAN_SLIP = 9  # likewise
HISTORY = 10

# Rows of a report, (row, machine).
MEAN = 0
VARIANCE = SHOWN
RESIDUAL = 2 * SHOWN  # real and imaginary
RESIDUAL_VARIANCE = RESIDUAL + 2
NIS = RESIDUAL_VARIANCE + 2
FACTOR = NIS + 1  # on the process noise
FLAGS = FACTOR + 1
CURRENT_STEP = FLAGS + 1  # the part of the current's change that may have come all at once
REPORT = CURRENT_STEP + 1

# The bits of FLAGS.
BAD_VOLTAGE = 1
BAD_CURRENT = 2
FAILED = 4

# Rows of `Work.measured`.
VOLTAGE = 0  # real and imaginary
VOLTAGE_NOISE = 2  # R's three entries
WEIGHT = 5  # of the update: 1, Huber's, or 0 for no voltage

# Rows of `Work.scalars`.
COSINE = 0  # of the angle to come
SINE = 1
LATEST_NIS = 2
CHECKSUM = 3  # of the estimate, which is finite if all of that is


class Bank(NamedTuple):
    """All that is kept from frame to frame."""

    constants: Array  # (block, model, constant, lane); model 0 is the stated one
    memory: Array  # (block, row, lane): the controllers' at their start
    rows: Indices  # of that memory, which are states
    mean: Array  # (block, state, lane)
    covariance: Array  # (block, state * state, lane); only the lower triangle is kept up
    deviations: Array  # (block, other model, state, lane): its estimate less the stated model's
    drift: Array  # (block, state, lane): variances for a frame
    history: Array  # (machine, column)
    trackers: Array  # (machine, voltage or current, tracker)
    finds_noise: Array  # (voltage or current,)
    to_machine_base: Array  # (machine,)
    period: float
    threshold: float  # of the NIS, for an outlier
    deviation_weight: float  # what a squared deviation adds to a variance


class Work(NamedTuple):
    """Room for one block. The outputs are the states, and then the voltage's two parts."""

    drive: Array  # as `lone_machine.advance` takes it
    noise: Array  # Q's diagonal
    root: Array  # the Cholesky factor of P + Q
    point: Array  # one cubature point
    images: Array  # the outputs of each point
    predicted: Array  # their mean
    joint: Array  # their covariance
    measured: Array
    residual: Array
    gain: Array
    memory: Array  # as `plant.control` takes it
    scalars: Array

    @classmethod
    def of(cls, size: int) -> "Work":
        """Make room for filters with so many states."""
        inputs = size + NOISES
        outputs = size + 2
        rows = {
            "drive": DRIVE,
            "noise": size,
            "root": size**2,
            "point": inputs,
            "images": 2 * inputs * outputs,
            "predicted": outputs,
            "joint": outputs**2,
            "measured": WEIGHT + 1,
            "residual": 2,
            "gain": 2 * size,
            "memory": len(plant.INPUTS) + plant.MEMORY,
            "scalars": CHECKSUM + 1,
        }
        return cls(**{name: aligned_zeros(count, LANES) for name, count in rows.items()})


def by_machine(blocks: Array) -> Array:
    """Turn (block, row, lane) into (row, machine)."""
    return blocks.transpose(1, 0, 2).reshape(blocks.shape[1], -1)


def lanes_of(machines: Indices) -> tuple[Any, ...]:
    """Return the index that takes (block, ..., lane) to these machines' (machine, ...)."""
    return machines // LANES, ..., machines % LANES


def symmetric(matrices: Array) -> Array:
    """Complete (machine, n, n) from its lower triangles."""
    lower = np.tril(matrices)
    return np.asarray(lower + np.tril(lower, -1).transpose(0, 2, 1))
