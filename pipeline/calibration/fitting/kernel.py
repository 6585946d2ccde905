"""An extended Kalman smoother on a plant, with the slopes of its predictions by each parameter.

The voltage drives the model, and the current is the measurement. A frame's true voltage is a
state, so its noise is allowed for, however an exciter multiplies it. The slopes come from nudged
copies of the model that share the filter's gains. Noise that is in both a slope and an innovation
would bias a fit, so the slopes are taken along the smoothed and denoised course, as instruments.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.playback import kernel as model
from models.playback.kernel import CURRENT, NEW_VOLTAGE, ROWS, SLIP, VOLTAGE, advance
from numerics.compiling import helper, inlined, kernel
from numerics.products import Array, in_blocks, padded_size
from numerics.vectors import LANES, broadcast, row_of, set_row, store
from numerics.wavelets import without

NUDGE = 1e-6
OUTPUTS, INPUTS = 3, 4
# What the model may have left out: the speed's and the voltage's changes, each through these lags
# in seconds, and times a gain. The speed acts on T_m, and then the voltage and the speed on E_fd.
OMITTED_LAGS = (0.0, 0.5, 5.0, 0.0, 0.5, 5.0, 0.0, 0.2, 2.0)
OMITTED = len(OMITTED_LAGS)


class Copies(NamedTuple):
    """(block, row, lane). The first lane is the model itself."""

    constants: Array
    omitted: Array  # the gains
    lanes: Array


class Record(NamedTuple):
    """As in `Signals`, with the voltage's magnitude and the slip at rest."""

    drive: Array
    input_noise: Array
    measured: Array
    noise: Array
    angle_walk: Array
    only_noise: NDArray[np.bool_]
    denoised: Array
    steps: int
    voltage: float
    slip: float


class Innovations(NamedTuple):
    """Whitened, as (frame, output); zero where nothing was measured."""

    values: Array
    slopes: Array  # (frame, output, lane), for one `NUDGE`
    variances: Array


class _Work(NamedTuple):
    """Those from `points` on have an entry for each frame."""

    inputs: NDArray[np.int64]  # the rows of a lane that the Jacobian is by, and those that it is of
    outputs: NDArray[np.int64]
    constants: Array  # the model's own, in every lane
    gains: Array
    centre: Array
    nudged: Array
    mean: Array
    lagged: Array
    points: Array  # the inputs, as filtered and then as smoothed
    jacobians: Array
    products: Array  # of the Jacobian and the inputs' covariance
    kalman: Array  # a row of gains for each measurement


@helper
def _advance(c: Array, gains: Array, lanes: Array, drive: Array, steps: int, lagged: Array) -> None:
    tm = efd = broadcast(0.0)
    for k in range(3):
        tm = tm + row_of(gains, k) * lagged[k]
    for k in range(3, OMITTED):
        efd = efd + row_of(gains, k) * lagged[k]
    advance(c, lanes, drive, steps, tm, efd)


@inlined
def _turn(lanes: Array, cos: float, sin: float) -> None:
    """The current, to its parts along and across a direction."""
    real, imaginary = row_of(lanes, CURRENT), row_of(lanes, CURRENT + 1)
    set_row(lanes, CURRENT, real * cos + imaginary * sin)
    set_row(lanes, CURRENT + 1, imaginary * cos - real * sin)


@inlined
def _direction(real: float, imaginary: float) -> Any:
    size = np.sqrt(real * real + imaginary * imaginary)
    return (real / size, imaginary / size, size) if size > 0 else (1.0, 0.0, size)


@inlined
def _add_input_noise(covariance: Array, at: int, drive: Array, spreads: Array) -> None:
    cos, sin, _ = _direction(drive[0], drive[1])
    along, across = spreads[0] ** 2, spreads[1] ** 2
    covariance[at, at] = along * cos * cos + across * sin * sin
    covariance[at + 1, at + 1] = along * sin * sin + across * cos * cos
    covariance[at, at + 1] = covariance[at + 1, at] = (along - across) * cos * sin
    covariance[at + 2, at + 2] = covariance[at + 3, at + 3] = spreads[2] ** 2


@helper
def _predict(work: _Work, record: Record, frame: int) -> None:
    """The outputs' mean, and their Jacobian by forward differences.

    It is linearised about the denoised voltage, since noise could take an exciter to its limits.
    """
    nudged, inputs, outputs, centre = work.nudged, work.inputs, work.outputs, work.centre
    cos, sin, _ = _direction(record.measured[frame, 0], record.measured[frame, 1])
    for row in range(INPUTS):
        centre[NEW_VOLTAGE + row] = (
            record.denoised[frame, row] if row < 2 else record.drive[frame, row]
        )
    for block in range(len(nudged)):
        for row in range(CURRENT):
            set_row(nudged[block], row, broadcast(centre[row]))
    for j in range(1, len(inputs) + 1):
        work.points[frame, j - 1] = centre[inputs[j - 1]]
        nudged[j // LANES, inputs[j - 1], j % LANES] += NUDGE
    for block in range(len(nudged)):
        _advance(
            work.constants,
            work.gains,
            nudged[block],
            record.drive[frame],
            record.steps,
            work.lagged,
        )
        _turn(nudged[block], cos, sin)
    for row in range(CURRENT):
        centre[row] = nudged[0, row, 0]
    jacobian = work.jacobians[frame]
    for i in range(len(outputs)):
        work.mean[i] = mean = nudged[0, outputs[i], 0]
        for j in range(1, len(inputs) + 1):
            jacobian[i, j - 1] = (nudged[j // LANES, outputs[i], j % LANES] - mean) * (1 / NUDGE)
    for row in range(2):
        j, noise = (
            len(inputs) - INPUTS + row,
            record.drive[frame, row] - record.denoised[frame, row],
        )
        work.points[frame, j] += noise
        for i in range(len(outputs)):
            work.mean[i] += jacobian[i, j] * noise


@helper
def _correct(work: _Work, joint: Array, record: Record, frame: int, out: Innovations) -> None:
    """With one measurement after another."""
    mean, measured, count = work.mean, record.measured[frame], len(work.mean)
    along = _direction(measured[0], measured[1])[2]
    for k, value in enumerate((along, 0.0 * along, measured[2])):
        if not np.isfinite(value):
            continue
        at, gain = count - OUTPUTS + k, work.kalman[frame, k]
        innovation, variance = value - mean[at], joint[at, at] + record.noise[frame, k] ** 2
        out.values[frame, k], out.variances[frame, k] = innovation / np.sqrt(variance), variance
        for i in range(count):
            gain[i] = joint[at, i] / variance
            mean[i] += gain[i] * innovation
        for i in range(count):
            scaled = gain[i] * variance
            for j in range(count):
                joint[i, j] -= scaled * gain[j]
    for i in range(count - OUTPUTS):
        work.centre[work.outputs[i]] = mean[i]


@helper
def _lag(work: _Work, record: Record, slip: float, real: float, imaginary: float) -> None:
    period = work.constants[model.STEP, 0] * record.steps
    speed = (slip - record.slip) / work.constants[model.SYNCHRONOUS, 0]
    rise = np.hypot(real, imaginary) - record.voltage
    for k in range(OMITTED):
        signal = rise if 3 <= k < 6 else speed
        work.lagged[k] += (signal - work.lagged[k]) * period / (OMITTED_LAGS[k] + period)


@kernel
def _filter(work: _Work, record: Record, covariance: Array, noise: Array, out: Innovations) -> None:
    size, (_, outputs, inputs), centre = len(noise), work.jacobians.shape, work.centre
    before, joint = np.zeros((inputs, inputs)), np.zeros((outputs, outputs))
    joint[:size, :size] = covariance
    for frame in range(1, len(record.drive)):
        _predict(work, record, frame)
        for i in range(size):
            for j in range(size):
                before[i, j] = (joint[i, j] + joint[j, i]) * 0.5
            before[i, i] += noise[i]
        before[0, 0] += record.angle_walk[frame] ** 2
        _add_input_noise(before, size, record.drive[frame], record.input_noise[frame])
        np.dot(work.jacobians[frame], before, work.products[frame])
        np.dot(work.products[frame], work.jacobians[frame].T, joint)
        _correct(work, joint, record, frame, out)
        _lag(work, record, centre[SLIP], centre[VOLTAGE], centre[VOLTAGE + 1])


@kernel
def _smooth(work: _Work, out: Innovations) -> None:
    """By Bryson and Frazier's adjoint, which needs no inverse."""
    frames, outputs, inputs = work.jacobians.shape
    adjoint, earlier, size = np.zeros(outputs), np.zeros(inputs), outputs - OUTPUTS
    for frame in range(frames - 1, 0, -1):
        for i in range(outputs):
            adjoint[i] = earlier[i] if i < size else 0.0
        for k in range(OUTPUTS - 1, -1, -1):
            if out.variances[frame, k] != 0:
                pull = out.values[frame, k] / np.sqrt(out.variances[frame, k])
                for i in range(outputs):
                    pull -= work.kalman[frame, k, i] * adjoint[i]
                adjoint[size + k] += pull
        earlier[:] = 0
        for i in range(outputs):
            for j in range(inputs):
                earlier[j] += work.jacobians[frame, i, j] * adjoint[i]
                work.points[frame, j] += work.products[frame, i, j] * adjoint[i]


@helper
def _follow_block(
    work: _Work, copies: Copies, block: int, record: Record, frame: int, out: Innovations
) -> None:
    """One frame. Before and after it, the lanes' states are distances from the first lane's."""
    inputs, outputs, lanes = work.inputs, work.outputs, copies.lanes[block]
    for j in range(len(inputs)):
        distance = row_of(lanes, inputs[j]) if j < len(inputs) - INPUTS else broadcast(0.0)
        set_row(lanes, inputs[j], distance + work.points[frame, j])
    _advance(
        copies.constants[block],
        copies.omitted[block],
        lanes,
        record.drive[frame],
        record.steps,
        work.lagged,
    )
    cos, sin, _ = _direction(record.measured[frame, 0], record.measured[frame, 1])
    _turn(lanes, cos, sin)
    for i in range(len(outputs)):
        if block == 0:
            work.mean[i] = lanes[outputs[i], 0]
        set_row(lanes, outputs[i], row_of(lanes, outputs[i]) - work.mean[i])
    for k in range(OUTPUTS):
        if out.variances[frame, k] != 0:
            slope, gain = row_of(lanes, CURRENT + k), work.kalman[frame, k]
            store(out.slopes[frame], k, block * LANES, slope / np.sqrt(out.variances[frame, k]))
            for i in range(len(outputs)):
                set_row(lanes, outputs[i], row_of(lanes, outputs[i]) - slope * gain[i])


@kernel
def _follow(work: _Work, copies: Copies, record: Record, out: Innovations) -> None:
    size = len(work.outputs) - OUTPUTS
    for frame in range(1, len(record.drive)):
        for block in range(len(copies.lanes)):
            _follow_block(work, copies, block, record, frame, out)
        _lag(work, record, work.mean[1], work.mean[size - 2], work.mean[size - 1])


def smooth_event(
    copies: Copies,
    record: Record,
    states: NDArray[np.int64],
    covariance: Array,
    process_noise: Array,
) -> tuple[Innovations, Array]:
    """From the second frame on; also gives the smoothed states in each frame but the last.

    `states` are rows of a lane. The angle and the slip come first, and the voltage's last.
    """
    inputs = np.r_[states, NEW_VOLTAGE : NEW_VOLTAGE + INPUTS]
    outputs, frames = np.r_[states, CURRENT : CURRENT + OUTPUTS], len(record.drive)
    work = _Work(
        inputs=inputs,
        outputs=outputs,
        constants=in_blocks(copies.constants[0, :, :1].repeat(LANES, axis=1))[0],
        gains=in_blocks(copies.omitted[0, :, :1].repeat(LANES, axis=1))[0],
        centre=copies.lanes[0, :, 0].copy(),
        nudged=in_blocks(np.zeros((ROWS, padded_size(len(inputs) + 1)))),
        mean=np.empty(len(outputs)),
        lagged=np.zeros(OMITTED),
        points=np.empty((frames, len(inputs))),
        jacobians=np.empty((frames, len(outputs), len(inputs))),
        products=np.empty((frames, len(outputs), len(inputs))),
        kalman=np.empty((frames, OUTPUTS, len(outputs))),
    )
    shape, lanes = (frames, OUTPUTS), copies.lanes.copy()
    out = Innovations(np.zeros(shape), np.zeros((*shape, LANES * len(lanes))), np.zeros(shape))
    _filter(work, record, covariance, process_noise, out)
    _smooth(work, out)
    smoothed = work.points[1:, : len(states)].copy()
    work.points[1:] = without(work.points[1:], record.only_noise[:, 1:])
    work.lagged[:], lanes[:, states] = 0, lanes[:, states] - lanes[0, states, :1]
    _follow(work, copies._replace(lanes=lanes), record, out)
    return out, smoothed
