"""One frame of `local`, compiled: `filters.lanes` around `models.lone_machine`.

Machines go in blocks of eight, and a block's arrays are (entries, 8). What differs from machine
to machine, such as a missing phasor or an outlier, is settled lane by lane before the vectors run.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from filters import lanes
from models import pmu_noise
from models.controllers import plant
from models.lone_machine import (
    CURRENT,
    DELTA,
    DRIVE,
    EQ,
    HELD,
    I_D,
    I_Q,
    JUMP,
    NOISE_ACROSS,
    NOISE_ALONG,
    NOISES,
    SHOWN,
    SLIP,
    STATES,
    STEPS,
    X,
    advance,
)  # fmt: skip
from models.network import Complex
from models.operating_point import Array
from numerics.compiling import helper, inlined, kernel
from numerics.trig import sin_cos
from numerics.vectors import LANES, broadcast, load, row_of, set_row, store

# Columns of `history`, which has a row for each machine. The first is 1 while its filter runs.
RUNNING, GAP, LOG_FACTOR, WAS_OUTLIER, LAST_CHANGE, LAST_VOLTAGE = 0, 1, 2, 3, 4, 6
LAST_ANGLE, MEAN_SLIP, HISTORY = 8, 9, 10  # as of its last whole frame
# Rows of `report`, after the means and the variances.
RESIDUAL, RESIDUAL_VARIANCE, NIS, FACTOR, FLAGS, CURRENT_STEP, REPORT = 12, 14, 16, 17, 18, 19, 20
# The bits of FLAGS.
BAD_VOLTAGE, BAD_CURRENT, FAILED = 1, 2, 4

_ALONG, _ACROSS = (at + pmu_noise.FOR_A_FILTER for at in (pmu_noise.ALONG, pmu_noise.ACROSS))
# Half a turn on, with its fluxes and its field reversed, a machine has the same terminals. No
# field drives e'_q this far below zero.
_MIRRORED = -0.4  # pu
_SLIP_MEMORY = 2.0  # seconds, which is longer than a swing
# These two were set by trial; see "How the defaults were chosen" in docs/filters.md.
_TIMING = 0.35  # standard deviation of a step's place in its frame; a uniform one has 0.29
_CURRENT_WALK = 0.3  # pu in a second, for which a missing current may have moved unseen


class Bank(NamedTuple):
    """All that is kept from frame to frame."""

    constants: Array  # (block, model, constant, lane); model 0 is the stated one
    memory: Array  # (block, row, lane): the controllers' at their start
    rows: Any  # of that memory, which are states
    mean: Array  # (block, state, lane)
    covariance: Array  # (block, state * state, lane)
    deviations: Array  # (block, other model, state, lane)
    drift: Array  # (block, state, lane): variances for a frame
    history: Array  # (machine, note)
    trackers: Array  # (machine, voltage or current, tracker)
    learns: Array  # (voltage or current,): whether its noise is to be found
    to_machine_base: Array  # (machine,)
    period: float
    threshold: float  # of the NIS, for an outlier
    deviation_weight: float  # what a squared deviation adds to a variance


class Work(NamedTuple):
    drive: Array
    noise: Array  # Q's diagonal
    root: Array
    point: Array
    images: Array
    predicted: Array
    joint: Array
    measured: Array  # the voltage, R's three entries, and the update's weight
    residual: Array
    gain: Array
    memory: Array
    spare: Array  # the cosine and sine of the angle to come, the NIS, and a sum to check


def work_rows(size: int) -> tuple[int, ...]:
    """Of each array of `Work`, for filters with so many states."""
    span, outputs, memory = size + NOISES, size + 2, len(plant.INPUTS) + plant.MEMORY
    return (
        DRIVE,
        size,
        size**2,
        span,
        2 * span * outputs,
        outputs,
        outputs**2,
        6,
        2,
        2 * size,
        memory,
        4,
    )


_INPUTS = len(plant.INPUTS)
_NOISE, _WEIGHT = 2, 5  # rows of `measured`


def by_machine(blocks: Array) -> Array:
    return blocks.transpose(1, 0, 2).reshape(blocks.shape[1], -1)


@inlined
def _put(array: Array, row: int, lane: int, value: complex) -> None:
    array[row, lane], array[row + 1, lane] = value.real, value.imag


@inlined
def _direction(phasor: complex) -> complex:
    size = math.sqrt(phasor.real**2 + phasor.imag**2)
    return phasor * (1 / size) if size > 0 else 1 + 0j


@inlined
def _square(value: complex) -> float:
    return value.real**2 + value.imag**2


@inlined
def _change(mean: Array, lane: int, current: complex, to_rotor: complex) -> complex:
    """Of the current since the last frame, as i_q + j i_d."""
    return (current * to_rotor).conjugate() - complex(mean[I_Q, lane], mean[I_D, lane])


@inlined
def _give_current(
    bank: Bank, work: Work, mean: Array, m: int, lane: int, current: complex, to_rotor: complex
) -> None:
    history, drive, tracker = bank.history[m], work.drive, bank.trackers[m, 1]
    last = complex(history[LAST_CHANGE], history[LAST_CHANGE + 1])
    if current != current:
        # A swing goes on as it went, so the error of holding the current grows with the gap.
        walk = (_square(last) + (_CURRENT_WALK * bank.period) ** 2) * (2 * history[GAP] + 1)
        along, across = complex(math.sqrt(walk), 0), complex(0, math.sqrt(walk))
        jump, current, drive[HELD, lane] = 0j, 0j, 1.0
    else:
        base, direction = bank.to_machine_base[m], _direction(current)
        along = direction * (base * math.sqrt(tracker[_ALONG]))
        across = direction * complex(0, base * math.sqrt(tracker[_ACROSS]))
        change = _change(mean, lane, current, to_rotor)
        jump = change - last if _square(change - last) < _square(change) else change
        by_noise = 4 * (_square(along) + _square(across))
        jump = jump * (1 - by_noise / _square(jump)) if _square(jump) > by_noise else 0j
        drive[HELD, lane] = 0.0
    _put(drive, CURRENT, lane, current)
    _put(drive, NOISE_ALONG, lane, along)
    _put(drive, NOISE_ACROSS, lane, across)
    _put(drive, JUMP, lane, jump * _TIMING)


@inlined
def _give_voltage(bank: Bank, work: Work, m: int, lane: int, voltage: complex) -> None:
    tracker, measured, u = bank.trackers[m, 0], work.measured, _direction(voltage)
    along = tracker[_ALONG] + pmu_noise.LEAST_NOISE**2
    across = tracker[_ACROSS] + pmu_noise.LEAST_NOISE**2
    _put(measured, 0, lane, voltage)
    measured[_NOISE, lane] = along * u.real**2 + across * u.imag**2
    measured[_NOISE + 1, lane] = (along - across) * u.real * u.imag
    measured[_NOISE + 2, lane] = along * u.imag**2 + across * u.real**2
    measured[_WEIGHT, lane] = voltage == voltage


@helper
def _advance_alone(bank: Bank, c: Array, steps: int, work: Work, out: Array) -> None:
    advance(c, steps, work.drive, work.point, STATES, bank.rows, work.memory, out)


@helper
def _advance_controlled(bank: Bank, c: Array, steps: int, work: Work, out: Array) -> None:
    advance(c, steps, work.drive, work.point, bank.mean.shape[1], bank.rows, work.memory, out)


@inlined
def _advance(bank: Bank, c: Array, steps: int, work: Work, size: int, out: Array) -> None:
    if size == STATES:
        _advance_alone(bank, c, steps, work, out)
    else:
        _advance_controlled(bank, c, steps, work, out)


@inlined
def _predict(bank: Bank, block: int, steps: int, work: Work, size: int) -> None:
    """From the factor in `work`, as far as the residual and its NIS in spare[2]."""
    points, outputs = 2 * (size + NOISES), size + 2
    for k in range(points):
        lanes.cubature_point(bank.mean[block], work.root, size, NOISES, k, work.point)
        _advance(bank, bank.constants[block, 0], steps, work, size, work.images[k * outputs :])
    lanes.moments(work.images, points, outputs, work.predicted, work.joint)
    for row in range(2):
        set_row(work.residual, row, row_of(work.measured, row) - row_of(work.predicted, size + row))
    set_row(work.spare, 2, lanes.nis(work.joint, size, work.measured[_NOISE:], work.residual))


@inlined
def _outlying_phasors(
    history: Array, turn: complex, voltage: complex, by_current: float, residual: float
) -> int:
    """Which phasor of a frame with a large NIS is wrong, from the squares of their effects on V."""
    by_voltage = _square(voltage - complex(history[LAST_VOLTAGE], history[LAST_VOLTAGE + 1]) * turn)
    if residual < 0.25 * min(by_voltage, by_current):  # they moved together, as at a fault
        return 0
    if by_voltage > 4 * by_current:
        return BAD_VOLTAGE
    return BAD_CURRENT if by_current > 4 * by_voltage else BAD_VOLTAGE | BAD_CURRENT


@inlined
def _follow_other_models(bank: Bank, block: int, steps: int, work: Work, size: int) -> None:
    """Move each deviation on; `work.root` has the last frame's mean."""
    deviations, point = bank.deviations[block], work.point
    for model in range(len(deviations) + 1):
        for i in range(size):
            value = row_of(work.root, i)
            set_row(point, i, value + row_of(deviations[model - 1], i) if model else value)
        for i in range(size, size + NOISES):
            set_row(point, i, broadcast(0.0))
        image = work.images[(size + 2) * min(model, 1) :]
        _advance(bank, bank.constants[block, model], steps, work, size, image)
        if model:
            lanes.follow(image, work.images, work.gain, size, deviations[model - 1])


@kernel
def step(bank: Bank, work: Work, voltages: Complex, currents: Complex, report: Array) -> None:
    """One frame, on the system base with NaN for what is missing; `report` is (row, machine)."""
    for block in range(len(bank.mean)):
        _step_block(bank, work, block, voltages, currents, report, STATES)


@kernel
def step_with_controllers(
    bank: Bank, work: Work, voltages: Complex, currents: Complex, report: Array
) -> None:
    """The same for any count of states, which is slower than for a constant one."""
    for block in range(len(bank.mean)):
        for row in range(bank.memory.shape[1]):
            set_row(work.memory, _INPUTS + row, row_of(bank.memory[block], row))
        _step_block(bank, work, block, voltages, currents, report, bank.mean.shape[1])


@inlined
def _step_block(
    bank: Bank,
    work: Work,
    block: int,
    voltages: Complex,
    currents: Complex,
    report: Array,
    size: int,
) -> None:
    c, mean, covariance = bank.constants[block, 0], bank.mean[block], bank.covariance[block]
    first, spare = block * LANES, work.spare
    sin, cos = sin_cos(row_of(mean, DELTA) + row_of(mean, SLIP) * bank.period)
    set_row(spare, 0, cos)
    set_row(spare, 1, sin)
    steps = 1
    for lane in range(LANES):
        m = first + lane
        steps = max(steps, int(c[STEPS, lane]))
        if bank.learns[0]:
            pmu_noise.track(bank.trackers[m, 0], voltages[m].real, voltages[m].imag)
        if bank.learns[1]:
            pmu_noise.track(bank.trackers[m, 1], currents[m].real, currents[m].imag)
        to_rotor = complex(spare[0, lane], -spare[1, lane])
        _give_current(bank, work, mean, m, lane, currents[m] * bank.to_machine_base[m], to_rotor)
        _give_voltage(bank, work, m, lane, voltages[m])
        widening = bank.history[m, LOG_FACTOR]
        report[FACTOR, m], report[FLAGS, m] = math.exp(widening) if widening else 1.0, 0
    for i in range(size):
        set_row(work.noise, i, row_of(bank.drift[block], i) * load(report, FACTOR, first))
    lanes.factor(covariance, work.noise, size, work.root)
    _predict(bank, block, steps, work, size)
    store(report, NIS, first, row_of(spare, 2))
    for row in range(2):
        store(report, RESIDUAL + row, first, row_of(work.residual, row))
        own = row_of(work.joint, (size + row) * (size + 3))
        store(report, RESIDUAL_VARIANCE + row, first, own + row_of(work.measured, _NOISE + 2 * row))
    if _screen(bank, work, block, voltages, currents, report):
        _predict(bank, block, steps, work, size)
    _update_history(bank, work, block, voltages, currents, report)

    for i in range(size):  # the factor is no longer needed, so its array keeps the last mean
        set_row(work.root, i, row_of(mean, i))
    noise, weight = work.measured[_NOISE:], row_of(work.measured, _WEIGHT)
    lanes.condition(
        work.predicted, work.joint, size, noise, work.residual, weight, work.gain, mean, covariance
    )
    if bank.deviation_weight:
        _follow_other_models(bank, block, steps, work, size)
    check = broadcast(0.0)
    for i in range(SHOWN):
        variance = row_of(covariance, i * size + i)
        for model in range(bank.deviations.shape[1]):
            deviation = row_of(bank.deviations[block, model], i)
            variance = variance + deviation * deviation * bank.deviation_weight
        store(report, i, first, row_of(mean, i))
        store(report, SHOWN + i, first, variance)
        check = check + variance + row_of(mean, i)
    set_row(spare, 3, check)
    for lane in range(LANES):
        if not abs(spare[3, lane]) < np.inf or mean[EQ, lane] < _MIRRORED:
            report[FLAGS, first + lane] = FAILED


@helper
def _screen(
    bank: Bank, work: Work, block: int, voltages: Complex, currents: Complex, report: Array
) -> bool:
    """Leave out the phasors that are outliers; return whether a current was among them."""
    again, mean, spare = False, bank.mean[block], work.spare
    for lane in range(LANES):
        m = block * LANES + lane
        history = bank.history[m]
        if not spare[2, lane] > bank.threshold or history[WAS_OUTLIER] or not history[RUNNING]:
            continue
        to_rotor, by_current = complex(spare[0, lane], -spare[1, lane]), 0.0
        if currents[m] == currents[m]:
            change = _change(mean, lane, currents[m] * bank.to_machine_base[m], to_rotor)
            by_current = _square(change) * bank.constants[block, 0, X, lane] ** 2
        angle = mean[SLIP, lane] * bank.period
        residual = work.residual[0, lane] ** 2 + work.residual[1, lane] ** 2
        flags = _outlying_phasors(
            history, complex(math.cos(angle), math.sin(angle)), voltages[m], by_current, residual
        )
        report[FLAGS, m] = flags
        if flags & BAD_VOLTAGE:
            work.measured[_WEIGHT, lane] = 0.0
        if flags & BAD_CURRENT:
            _give_current(bank, work, mean, m, lane, complex(np.nan, np.nan), to_rotor)
            again = True
    return again


@helper
def _update_history(
    bank: Bank, work: Work, block: int, voltages: Complex, currents: Complex, report: Array
) -> None:
    mean, predicted = bank.mean[block], work.predicted
    for lane in range(LANES):
        m = block * LANES + lane
        history, nis = bank.history[m], work.spare[2, lane]
        held, heard = work.drive[HELD, lane] > 0, work.measured[_WEIGHT, lane] > 0
        if heard:
            # A second outlier in a row may be the model's fault, so it gets Huber's weight.
            if nis > bank.threshold:
                work.measured[_WEIGHT, lane] = math.sqrt(bank.threshold / nis)
            history[LOG_FACTOR] = lanes.adapted_log_factor(history[LOG_FACTOR], nis / 2)
            history[LAST_VOLTAGE], history[LAST_VOLTAGE + 1] = voltages[m].real, voltages[m].imag
        else:
            history[LAST_VOLTAGE], history[LAST_VOLTAGE + 1] = (
                predicted[len(mean), lane],
                predicted[len(mean) + 1, lane],
            )
        if voltages[m] == voltages[m]:
            history[WAS_OUTLIER] = report[NIS, m] > bank.threshold
        if not held:
            share = 1 / (1 + history[GAP])
            history[LAST_CHANGE] = (predicted[I_Q, lane] - mean[I_Q, lane]) * share
            history[LAST_CHANGE + 1] = (predicted[I_D, lane] - mean[I_D, lane]) * share
        history[GAP] = history[GAP] + 1 if held or not heard else 0
        if not history[GAP] and nis <= bank.threshold:
            slip = predicted[SLIP, lane] - history[MEAN_SLIP]
            history[LAST_ANGLE] = predicted[DELTA, lane]
            history[MEAN_SLIP] += slip * min(bank.period / _SLIP_MEMORY, 1.0)
        report[CURRENT_STEP, m] = (
            math.hypot(work.drive[JUMP, lane], work.drive[JUMP + 1, lane]) / _TIMING
        )
