"""One frame of `local`, compiled: `filters.lanes` around `models.machines.lone_machine`.

A cubature Kalman filter (Arasaratnam and Haykin, 2009) takes the current as its input and the
voltage as its measurement (Singh and Pal, 2014). One transform gives both the next state and the
voltage, from points that also hold the current's noise. What differs from machine to machine, such
as a missing phasor or an outlier, is settled lane by lane before the vectors run.

In these functions, `m` is a machine's number in the bank, and `size` is the count of its states.
"""

import math

import numpy as np

from filters import lanes
from gridsweep.estimators.per_machine.local_arrays import (
    BAD_CURRENT,
    BAD_VOLTAGE,
    CHECKSUM,
    COSINE,
    CURRENT_STEP,
    FACTOR,
    FAILED,
    FLAGS,
    GAP,
    LAST_ANGLE,
    LAST_CHANGE,
    LAST_VOLTAGE,
    LATEST_NIS,
    LOG_FACTOR,
    MEAN,
    MEAN_SLIP,
    NIS,
    RESIDUAL,
    RESIDUAL_VARIANCE,
    RUNNING,
    SINE,
    VARIANCE,
    VOLTAGE,
    VOLTAGE_NOISE,
    WAS_OUTLIER,
    WEIGHT,
    Bank,
    Work,
)
from models.controllers import plant
from models.machines.lone_machine import (
    CURRENT,
    DELTA,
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
)
from models.pmus import noise as pmu_noise
from numerics.arrays import Array, Complex
from numerics.compiling import helper, inlined, kernel
from numerics.trig import sin_cos
from numerics.vectors import LANES, broadcast, load, row_of, set_row, store

# A tracker's variances, as a filter is to take them.
_ALONG = pmu_noise.ALONG + pmu_noise.FOR_A_FILTER
_ACROSS = pmu_noise.ACROSS + pmu_noise.FOR_A_FILTER
_CONTROL_INPUTS = len(plant.INPUTS)
# Half a turn on, with its fluxes and its field reversed, a machine has the same terminals. No
# field drives e'_q this far below zero.
_MIRRORED = -0.4  # pu
_SLIP_MEMORY = 2.0  # seconds, which is longer than a swing
# These two were set by trial; see "How the defaults were chosen" in docs/filters.md.
_TIMING = 0.35  # standard deviation of a step's place in its frame; a uniform one has 0.29
_CURRENT_WALK = 0.3  # pu in a second, for which a missing current may have moved unseen


@kernel
def step(bank: Bank, work: Work, voltages: Complex, currents: Complex, report: Array) -> None:
    """Take in one frame, on the system base and with NaN for what is missing."""
    for block in range(len(bank.mean)):
        _step_block(bank, work, block, voltages, currents, report, STATES)


@kernel
def step_with_controllers(
    bank: Bank, work: Work, voltages: Complex, currents: Complex, report: Array
) -> None:
    """Do as `step` does for any count of states, which is slower than for a constant one."""
    for block in range(len(bank.mean)):
        for row in range(bank.memory.shape[1]):
            set_row(work.memory, _CONTROL_INPUTS + row, row_of(bank.memory[block], row))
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
    mean, covariance = bank.mean[block], bank.covariance[block]
    first = block * LANES
    steps = _take_phasors(bank, work, block, voltages, currents, report)

    for i in range(size):
        set_row(work.noise, i, row_of(bank.drift[block], i) * load(report, FACTOR, first))
    lanes.factor(covariance, work.noise, size, work.root)
    _predict(bank, block, steps, work, size)
    _report_fit(work, size, report, first)
    if _screen(bank, work, block, voltages, currents, report):
        _predict(bank, block, steps, work, size)
    _update_history(bank, work, block, voltages, report)

    for i in range(size):  # the factor is no longer needed, so its array keeps the last mean
        set_row(work.root, i, row_of(mean, i))
    noise = work.measured[VOLTAGE_NOISE:]
    weight = row_of(work.measured, WEIGHT)
    lanes.condition(
        work.predicted, work.joint, size, noise, work.residual, weight, work.gain, mean, covariance
    )
    if bank.deviation_weight:
        _follow_other_models(bank, block, steps, work, size)
    _report_estimate(bank, work, block, size, report)


@inlined
def _take_phasors(
    bank: Bank, work: Work, block: int, voltages: Complex, currents: Complex, report: Array
) -> int:
    """Put a block's phasors and their noise in `work`. Return the most steps that a lane needs."""
    mean = bank.mean[block]
    sin, cos = sin_cos(row_of(mean, DELTA) + row_of(mean, SLIP) * bank.period)
    set_row(work.scalars, COSINE, cos)
    set_row(work.scalars, SINE, sin)
    steps = 1
    for lane in range(LANES):
        m = block * LANES + lane
        steps = max(steps, int(bank.constants[block, 0, STEPS, lane]))
        if bank.finds_noise[0]:
            pmu_noise.track(bank.trackers[m, 0], voltages[m].real, voltages[m].imag)
        if bank.finds_noise[1]:
            pmu_noise.track(bank.trackers[m, 1], currents[m].real, currents[m].imag)
        _give_current(bank, work, mean, m, lane, currents[m] * bank.to_machine_base[m])
        _give_voltage(bank, work, m, lane, voltages[m])
        log_factor = bank.history[m, LOG_FACTOR]
        report[FACTOR, m] = math.exp(log_factor) if log_factor else 1.0
        report[FLAGS, m] = 0
    return steps


@inlined
def _give_current(bank: Bank, work: Work, mean: Array, m: int, lane: int, current: complex) -> None:
    """Fill a lane of `work.drive`, for a current on the machine's base.

    The model draws a straight line between two frames' currents. What of the change neither the
    last frame's change nor the noise explains may have come all at once, and is the `JUMP`.
    """
    history = bank.history[m]
    drive = work.drive
    last_change = _get(history, LAST_CHANGE)
    if _is_missing(current):
        # A swing goes on as it went, so the error of holding the current grows with the gap.
        in_a_frame = _square(last_change) + (_CURRENT_WALK * bank.period) ** 2
        walk = math.sqrt(in_a_frame * (2 * history[GAP] + 1))
        along = complex(walk, 0)
        across = complex(0, walk)
        jump = current = 0j
        drive[HELD, lane] = 1.0
    else:
        tracker = bank.trackers[m, 1]
        base = bank.to_machine_base[m]
        direction = _direction(current)
        along = direction * (base * math.sqrt(tracker[_ALONG]))
        across = direction * complex(0, base * math.sqrt(tracker[_ACROSS]))
        change = _current_change(work, mean, lane, current)
        jump = change - last_change if _square(change - last_change) < _square(change) else change
        by_noise = 4 * (_square(along) + _square(across))
        jump = jump * (1 - by_noise / _square(jump)) if _square(jump) > by_noise else 0j
        drive[HELD, lane] = 0.0
    _put(drive, CURRENT, lane, current)
    _put(drive, NOISE_ALONG, lane, along)
    _put(drive, NOISE_ACROSS, lane, across)
    _put(drive, JUMP, lane, jump * _TIMING)


@inlined
def _give_voltage(bank: Bank, work: Work, m: int, lane: int, voltage: complex) -> None:
    """Fill a lane of `work.measured`. R is diag(along, across), turned to the voltage's angle."""
    tracker = bank.trackers[m, 0]
    measured = work.measured
    u = _direction(voltage)
    along = tracker[_ALONG] + pmu_noise.LEAST_NOISE**2
    across = tracker[_ACROSS] + pmu_noise.LEAST_NOISE**2
    _put(measured, VOLTAGE, lane, voltage)
    measured[VOLTAGE_NOISE, lane] = along * u.real**2 + across * u.imag**2
    measured[VOLTAGE_NOISE + 1, lane] = (along - across) * u.real * u.imag
    measured[VOLTAGE_NOISE + 2, lane] = along * u.imag**2 + across * u.real**2
    measured[WEIGHT, lane] = not _is_missing(voltage)


@inlined
def _predict(bank: Bank, block: int, steps: int, work: Work, size: int) -> None:
    """Transform the cubature points of `work.root`, and find the residual and its NIS."""
    points = 2 * (size + NOISES)
    outputs = size + 2
    for k in range(points):
        lanes.cubature_point(bank.mean[block], work.root, size, NOISES, k, work.point)
        _advance(bank, bank.constants[block, 0], steps, work, size, work.images[k * outputs :])
    lanes.moments(work.images, points, outputs, work.predicted, work.joint)
    for part in range(2):
        residual = row_of(work.measured, VOLTAGE + part) - row_of(work.predicted, size + part)
        set_row(work.residual, part, residual)
    nis = lanes.nis(work.joint, size, work.measured[VOLTAGE_NOISE:], work.residual)
    set_row(work.scalars, LATEST_NIS, nis)


@inlined
def _advance(bank: Bank, c: Array, steps: int, work: Work, size: int, out: Array) -> None:
    """Step `work.point` with the constants c. A machine alone has a compiled copy to itself."""
    if size == STATES:
        _advance_alone(bank, c, steps, work, out)
    else:
        _advance_controlled(bank, c, steps, work, out)


@helper
def _advance_alone(bank: Bank, c: Array, steps: int, work: Work, out: Array) -> None:
    advance(c, steps, work.drive, work.point, STATES, bank.rows, work.memory, out)


@helper
def _advance_controlled(bank: Bank, c: Array, steps: int, work: Work, out: Array) -> None:
    advance(c, steps, work.drive, work.point, bank.mean.shape[1], bank.rows, work.memory, out)


@inlined
def _report_fit(work: Work, size: int, report: Array, first: int) -> None:
    store(report, NIS, first, row_of(work.scalars, LATEST_NIS))
    for part in range(2):
        output = size + part
        predicted = row_of(work.joint, output * (size + 2) + output)
        noise = row_of(work.measured, VOLTAGE_NOISE + 2 * part)
        store(report, RESIDUAL + part, first, row_of(work.residual, part))
        store(report, RESIDUAL_VARIANCE + part, first, predicted + noise)


@helper
def _screen(
    bank: Bank, work: Work, block: int, voltages: Complex, currents: Complex, report: Array
) -> bool:
    """Leave out the phasors that are outliers. Return whether a current was among them."""
    mean = bank.mean[block]
    lost_a_current = False
    for lane in range(LANES):
        m = block * LANES + lane
        history = bank.history[m]
        is_outlier = work.scalars[LATEST_NIS, lane] > bank.threshold
        if not is_outlier or history[WAS_OUTLIER] or not history[RUNNING]:
            continue
        by_current = 0.0
        if not _is_missing(currents[m]):
            change = _current_change(work, mean, lane, currents[m] * bank.to_machine_base[m])
            by_current = _square(change) * bank.constants[block, 0, X, lane] ** 2
        angle = mean[SLIP, lane] * bank.period
        turned = _get(history, LAST_VOLTAGE) * complex(math.cos(angle), math.sin(angle))
        residual = work.residual[0, lane] ** 2 + work.residual[1, lane] ** 2
        flags = _outlying_phasors(_square(voltages[m] - turned), by_current, residual)
        report[FLAGS, m] = flags
        if flags & BAD_VOLTAGE:
            work.measured[WEIGHT, lane] = 0.0
        if flags & BAD_CURRENT:
            _give_current(bank, work, mean, m, lane, complex(np.nan, np.nan))
            lost_a_current = True
    return lost_a_current


@inlined
def _outlying_phasors(by_voltage: float, by_current: float, residual: float) -> int:
    """Say which phasor of a frame with a large NIS is wrong, as bits of `FLAGS`.

    The arguments are squares: of the voltage's change, of x'' times the current's, and of the
    residual. The phasor whose change is over twice the other's is blamed.
    """
    if residual < 0.25 * min(by_voltage, by_current):  # they moved together, as at a fault
        return 0
    if by_voltage > 4 * by_current:
        return BAD_VOLTAGE
    return BAD_CURRENT if by_current > 4 * by_voltage else BAD_VOLTAGE | BAD_CURRENT


@helper
def _update_history(bank: Bank, work: Work, block: int, voltages: Complex, report: Array) -> None:
    """Note what the next frames need of this one, and settle the weight of its update."""
    mean = bank.mean[block]
    predicted = work.predicted
    for lane in range(LANES):
        m = block * LANES + lane
        history = bank.history[m]
        nis = work.scalars[LATEST_NIS, lane]
        has_current = not work.drive[HELD, lane] > 0
        has_voltage = work.measured[WEIGHT, lane] > 0
        if has_voltage:
            # A second outlier in a row may be the model's fault, so it gets Huber's weight.
            if nis > bank.threshold:
                work.measured[WEIGHT, lane] = math.sqrt(bank.threshold / nis)
            history[LOG_FACTOR] = lanes.adapted_log_factor(history[LOG_FACTOR], nis / 2)
            history[LAST_VOLTAGE] = voltages[m].real
            history[LAST_VOLTAGE + 1] = voltages[m].imag
        else:
            history[LAST_VOLTAGE] = predicted[len(mean), lane]
            history[LAST_VOLTAGE + 1] = predicted[len(mean) + 1, lane]
        if not _is_missing(voltages[m]):
            history[WAS_OUTLIER] = report[NIS, m] > bank.threshold
        if has_current:
            share = 1 / (1 + history[GAP])
            history[LAST_CHANGE] = (predicted[I_Q, lane] - mean[I_Q, lane]) * share
            history[LAST_CHANGE + 1] = (predicted[I_D, lane] - mean[I_D, lane]) * share
        history[GAP] = 0 if has_current and has_voltage else history[GAP] + 1
        if not history[GAP] and nis <= bank.threshold:
            slip = predicted[SLIP, lane] - history[MEAN_SLIP]
            history[LAST_ANGLE] = predicted[DELTA, lane]
            history[MEAN_SLIP] += slip * min(bank.period / _SLIP_MEMORY, 1.0)
        jump = math.hypot(work.drive[JUMP, lane], work.drive[JUMP + 1, lane])
        report[CURRENT_STEP, m] = jump / _TIMING


@inlined
def _follow_other_models(bank: Bank, block: int, steps: int, work: Work, size: int) -> None:
    """Move each deviation d on, with the filter's gain K; `work.root` has the last mean x.

    For the other model's next state f_j and voltage h_j:

        d' = f_j(x + d) - f(x) - K (h_j(x + d) - h(x))
    """
    deviations = bank.deviations[block]
    point = work.point
    for model in range(len(deviations) + 1):
        for i in range(size):
            value = row_of(work.root, i)
            set_row(point, i, value + row_of(deviations[model - 1], i) if model else value)
        for i in range(size, size + NOISES):
            set_row(point, i, broadcast(0.0))
        image = work.images[(size + 2) * min(model, 1) :]  # the stated model's stays in front
        _advance(bank, bank.constants[block, model], steps, work, size, image)
        if model:
            lanes.follow(image, work.images, work.gain, size, deviations[model - 1])


@inlined
def _report_estimate(bank: Bank, work: Work, block: int, size: int, report: Array) -> None:
    """Report the means, and the variances with the deviations' squares. Flag a failure."""
    mean = bank.mean[block]
    first = block * LANES
    checksum = broadcast(0.0)
    for i in range(SHOWN):
        variance = row_of(bank.covariance[block], i * size + i)
        for model in range(bank.deviations.shape[1]):
            deviation = row_of(bank.deviations[block, model], i)
            variance = variance + deviation * deviation * bank.deviation_weight
        store(report, MEAN + i, first, row_of(mean, i))
        store(report, VARIANCE + i, first, variance)
        checksum = checksum + variance + row_of(mean, i)
    set_row(work.scalars, CHECKSUM, checksum)
    for lane in range(LANES):
        if not abs(work.scalars[CHECKSUM, lane]) < np.inf or mean[EQ, lane] < _MIRRORED:
            report[FLAGS, first + lane] = FAILED


@inlined
def _current_change(work: Work, mean: Array, lane: int, current: complex) -> complex:
    """Return the current's change since the last frame, as i_q + j i_d."""
    to_rotor = complex(work.scalars[COSINE, lane], -work.scalars[SINE, lane])
    return (current * to_rotor).conjugate() - complex(mean[I_Q, lane], mean[I_D, lane])


@inlined
def _is_missing(phasor: complex) -> bool:
    return phasor != phasor


@inlined
def _get(history: Array, column: int) -> complex:
    return complex(history[column], history[column + 1])


@inlined
def _put(array: Array, row: int, lane: int, value: complex) -> None:
    array[row, lane] = value.real
    array[row + 1, lane] = value.imag


@inlined
def _square(value: complex) -> float:
    return value.real**2 + value.imag**2


@inlined
def _direction(phasor: complex) -> complex:
    size = math.sqrt(_square(phasor))
    return phasor * (1 / size) if size > 0 else 1 + 0j
