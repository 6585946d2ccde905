"""An extended Kalman smoother on a plant, with the slopes of its predictions by each unknown.

The voltage drives the model, and the current and E_fd are measured. For the states x, which
include the last frame's true voltage, and the new voltage and its bow u, one frame is

    [x'; y] = f(x, u),        J = df / d[x; u]

The `inputs` are [x; u], and the `outputs` [x'; y]. So the voltage's noise is allowed for, however
an exciter multiplies it. There are three passes: `_filter`, `_smooth`, and `_follow` for the
slopes. Noise that is in both a slope and an innovation would bias a fit, so the slopes are taken
along the smoothed and denoised course, as instrumental variables.
"""

from typing import Any, NamedTuple

import numpy as np

from models.playback.kernel import advance
from models.playback.rows import CURRENT, NEW_VOLTAGE, STEP, SYNCHRONOUS, VOLTAGE, Structure
from numerics.arrays import Array, Indices, Mask
from numerics.compiling import helper, inlined, kernel
from numerics.products import in_blocks, in_every_lane, padded_size
from numerics.vectors import LANES, broadcast, row_of, set_row, store
from numerics.wavelets import without

NUDGE = 1e-6  # for forward differences
OUTPUTS = 3  # in y: the current along and across the measured one, and E_fd
INPUTS = 4  # in u: the two parts of the voltage, and of its bow
# What the model may have left out: a change through each of these lags, in seconds, times a gain.
OMITTED_LAGS = (
    *(0.0, 0.5, 5.0),  # a governor: of the speed, on T_m
    *(0.0, 0.5, 5.0),  # an exciter: of the voltage, on E_fd
    *(0.0, 0.2, 2.0),  # a stabiliser: of the speed, on E_fd
)
OMITTED = len(OMITTED_LAGS)
_EXCITER = 3  # where its lags begin
_STABILISER = 6


class Copies(NamedTuple):
    """The model in many lanes, as (block, row, lane). The first lane is the model itself."""

    constants: Array
    omitted: Array  # the gains
    lanes: Array


class Record(NamedTuple):
    """An event, with the arrays that `Signals` describes."""

    drive: Array
    input_noise: Array
    measured: Array
    noise: Array
    angle_walk: Array
    only_noise: Mask
    denoised: Array
    structure: Structure
    voltage: float  # its magnitude at rest
    slip: float  # at rest


class Innovations(NamedTuple):
    """The measurements less their predictions, as (frame, output); zero where there are none."""

    values: Array  # whitened
    slopes: Array  # (frame, output, lane): of the whitened predictions, for one `NUDGE`
    variances: Array


class _Work(NamedTuple):
    inputs: Indices  # their rows in a lane
    outputs: Indices
    constants: Array  # the first copy's, in every lane
    omitted: Array  # likewise
    centre: Array  # (row,): the filter's estimate, as a lane
    nudged: Array  # (block, row, lane): that, and that with each input nudged
    mean: Array  # (output,)
    lagged: Array  # what the omitted gains multiply
    points: Array  # (frame, input): as filtered, and then as smoothed
    jacobians: Array  # (frame, output, input)
    cross: Array  # (frame, output, input): J times the inputs' covariance
    gains: Array  # (frame, measurement, output): Kalman's


def smooth_event(
    copies: Copies, record: Record, states: Indices, covariance: Array, process_noise: Array
) -> tuple[Innovations, Array]:
    """Filter an event from its second frame on.

    Args:
        states: x, as rows of a lane. Any machine's angle and slip come first, and the voltage last.
        covariance: of x in the first frame.
        process_noise: (state,), variances for a frame.

    Returns:
        The innovations, and the smoothed states in each frame but the last.
    """
    inputs = np.r_[states, NEW_VOLTAGE : NEW_VOLTAGE + INPUTS]
    outputs = np.r_[states, CURRENT : CURRENT + OUTPUTS]
    frames = len(record.drive)
    work = _Work(
        inputs=inputs,
        outputs=outputs,
        constants=in_every_lane(copies.constants[0, :, 0]),
        omitted=in_every_lane(copies.omitted[0, :, 0]),
        centre=copies.lanes[0, :, 0].copy(),
        nudged=in_blocks(np.zeros((copies.lanes.shape[1], padded_size(len(inputs) + 1)))),
        mean=np.empty(len(outputs)),
        lagged=np.zeros(OMITTED),
        points=np.empty((frames, len(inputs))),
        jacobians=np.empty((frames, len(outputs), len(inputs))),
        cross=np.empty((frames, len(outputs), len(inputs))),
        gains=np.empty((frames, OUTPUTS, len(outputs))),
    )
    innovations = Innovations(
        values=np.zeros((frames, OUTPUTS)),
        slopes=np.zeros((frames, OUTPUTS, LANES * len(copies.lanes))),
        variances=np.zeros((frames, OUTPUTS)),
    )
    _filter(work, record, covariance, process_noise, innovations)
    _smooth(work, innovations)
    smoothed = work.points[1:, : len(states)].copy()

    work.points[1:] = without(work.points[1:], record.only_noise[:, 1:])
    work.lagged[:] = 0
    distances = copies.lanes.copy()
    distances[:, states] -= copies.lanes[0, states, :1]
    _follow(work, copies._replace(lanes=distances), record, innovations)
    return innovations, smoothed


@kernel
def _filter(work: _Work, record: Record, covariance: Array, noise: Array, out: Innovations) -> None:
    """Run the extended Kalman filter. The outputs' covariance is J diag(P + Q, cov u) J'."""
    size = len(noise)
    _, outputs, inputs = work.jacobians.shape
    of_inputs = np.zeros((inputs, inputs))
    joint = np.zeros((outputs, outputs))
    joint[:size, :size] = covariance
    for frame in range(1, len(record.drive)):
        _predict(work, record, frame)
        for i in range(size):
            for j in range(size):
                of_inputs[i, j] = (joint[i, j] + joint[j, i]) * 0.5
            of_inputs[i, i] += noise[i]
        of_inputs[0, 0] += record.angle_walk[frame] ** 2
        _set_input_noise(of_inputs, size, record.drive[frame], record.input_noise[frame])
        np.dot(work.jacobians[frame], of_inputs, work.cross[frame])
        np.dot(work.cross[frame], work.jacobians[frame].T, joint)
        _correct(work, joint, record, frame, out)
        slip = work.centre[work.inputs[1]]
        _step_lags(work, record, slip, work.centre[VOLTAGE], work.centre[VOLTAGE + 1])


@helper
def _predict(work: _Work, record: Record, frame: int) -> None:
    """Find the outputs' mean, and J by forward differences.

    f is linearised about the denoised voltage, since noise could take an exciter to its limits.
    What the recorded voltage has beyond that is then added through J.
    """
    nudged, centre = work.nudged, work.centre
    inputs, outputs = work.inputs, work.outputs
    drive, denoised = record.drive[frame], record.denoised[frame]
    for row in range(INPUTS):
        centre[NEW_VOLTAGE + row] = denoised[row] if row < 2 else drive[row]
    for block in range(len(nudged)):
        for row in range(len(centre)):
            set_row(nudged[block], row, broadcast(centre[row]))
    for j in range(len(inputs)):
        lane = j + 1
        work.points[frame, j] = centre[inputs[j]]
        nudged[lane // LANES, inputs[j], lane % LANES] += NUDGE
    for block in range(len(nudged)):
        _advance(work.constants, work.omitted, nudged[block], record, frame, work.lagged)

    for row in range(len(centre)):
        centre[row] = nudged[0, row, 0]
    jacobian = work.jacobians[frame]
    for i in range(len(outputs)):
        mean = nudged[0, outputs[i], 0]
        work.mean[i] = mean
        for j in range(len(inputs)):
            lane = j + 1
            jacobian[i, j] = (nudged[lane // LANES, outputs[i], lane % LANES] - mean) * (1 / NUDGE)

    for part in range(2):
        j = len(inputs) - INPUTS + part
        noise = drive[part] - denoised[part]
        work.points[frame, j] += noise
        for i in range(len(outputs)):
            work.mean[i] += jacobian[i, j] * noise


@helper
def _correct(work: _Work, joint: Array, record: Record, frame: int, out: Innovations) -> None:
    """Condition the outputs on one measurement after another, so that no matrix is inverted."""
    mean = work.mean
    measured = record.measured[frame]
    count = len(mean)
    size = _direction(measured[0], measured[1])[2]
    # Across itself the current is zero, or NaN if it is missing.
    for k, value in enumerate((size, 0.0 * size, measured[2])):
        if not np.isfinite(value):
            continue
        row = count - OUTPUTS + k
        innovation = value - mean[row]
        variance = joint[row, row] + record.noise[frame, k] ** 2
        out.values[frame, k] = innovation / np.sqrt(variance)
        out.variances[frame, k] = variance
        gain = work.gains[frame, k]
        for i in range(count):
            gain[i] = joint[row, i] / variance
            mean[i] += gain[i] * innovation
        for i in range(count):
            scaled = gain[i] * variance
            for j in range(count):
                joint[i, j] -= scaled * gain[j]
    for i in range(count - OUTPUTS):
        work.centre[work.outputs[i]] = mean[i]


@kernel
def _smooth(work: _Work, out: Innovations) -> None:
    """Smooth the inputs by Bryson and Frazier's adjoint a, which needs no inverse.

    Backwards through the frames, and through each one's measurements k, with the innovation e,
    its variance s and the gain K:

        a[k] += e / s - K'a;    then    inputs += cov(inputs) J'a,    and J'a goes a frame back.
    """
    frames, outputs, inputs = work.jacobians.shape
    size = outputs - OUTPUTS
    adjoint = np.zeros(outputs)
    of_inputs = np.zeros(inputs)
    for frame in range(frames - 1, 0, -1):
        for i in range(outputs):
            adjoint[i] = of_inputs[i] if i < size else 0.0
        for k in range(OUTPUTS - 1, -1, -1):
            if out.variances[frame, k] != 0:
                change = out.values[frame, k] / np.sqrt(out.variances[frame, k])
                for i in range(outputs):
                    change -= work.gains[frame, k, i] * adjoint[i]
                adjoint[size + k] += change
        of_inputs[:] = 0
        for i in range(outputs):
            for j in range(inputs):
                of_inputs[j] += work.jacobians[frame, i, j] * adjoint[i]
                work.points[frame, j] += work.cross[frame, i, j] * adjoint[i]


@kernel
def _follow(work: _Work, copies: Copies, record: Record, out: Innovations) -> None:
    """Find the slopes: how each copy's prediction would differ, with the filter's own gains."""
    size = len(work.outputs) - OUTPUTS
    for frame in range(1, len(record.drive)):
        for block in range(len(copies.lanes)):
            _follow_block(work, copies, block, record, frame, out)
        _step_lags(work, record, work.mean[1], work.mean[size - 2], work.mean[size - 1])


@helper
def _follow_block(
    work: _Work, copies: Copies, block: int, record: Record, frame: int, out: Innovations
) -> None:
    """Step eight copies. Before and after, their states are distances d from the first copy's.

    For the smoothed inputs z, and a copy's own model f_j:

        [d; dy] = f_j(z + d) - f(z);    the slope is dy / sqrt(s), and then d -= K dy.
    """
    inputs, outputs = work.inputs, work.outputs
    lanes = copies.lanes[block]
    for j in range(len(inputs)):
        distance = row_of(lanes, inputs[j]) if j < len(inputs) - INPUTS else broadcast(0.0)
        set_row(lanes, inputs[j], distance + work.points[frame, j])
    _advance(copies.constants[block], copies.omitted[block], lanes, record, frame, work.lagged)
    for i in range(len(outputs)):
        if block == 0:
            work.mean[i] = lanes[outputs[i], 0]
        set_row(lanes, outputs[i], row_of(lanes, outputs[i]) - work.mean[i])
    for k in range(OUTPUTS):
        if out.variances[frame, k] != 0:
            slope = row_of(lanes, CURRENT + k)
            gain = work.gains[frame, k]
            store(out.slopes[frame], k, block * LANES, slope / np.sqrt(out.variances[frame, k]))
            for i in range(len(outputs)):
                set_row(lanes, outputs[i], row_of(lanes, outputs[i]) - slope * gain[i])


@helper
def _advance(
    constants: Array, omitted: Array, lanes: Array, record: Record, frame: int, lagged: Array
) -> None:
    """Apply f to eight lanes, and turn their currents to the axes of the measured one."""
    tm = efd = broadcast(0.0)
    for k in range(_EXCITER):
        tm = tm + row_of(omitted, k) * lagged[k]
    for k in range(_EXCITER, OMITTED):
        efd = efd + row_of(omitted, k) * lagged[k]
    advance(constants, lanes, record.drive[frame], record.structure, (tm, efd))

    cos, sin, _ = _direction(record.measured[frame, 0], record.measured[frame, 1])
    real = row_of(lanes, CURRENT)
    imaginary = row_of(lanes, CURRENT + 1)
    set_row(lanes, CURRENT, real * cos + imaginary * sin)
    set_row(lanes, CURRENT + 1, imaginary * cos - real * sin)


@helper
def _step_lags(work: _Work, record: Record, slip: float, real: float, imaginary: float) -> None:
    """Pass the speed's and the voltage's changes through `OMITTED_LAGS`, by backward Euler."""
    period = work.constants[STEP, 0] * record.structure.steps
    speed = (slip - record.slip) / work.constants[SYNCHRONOUS, 0]
    rise = np.hypot(real, imaginary) - record.voltage
    for k in range(OMITTED):
        signal = rise if _EXCITER <= k < _STABILISER else speed
        work.lagged[k] += (signal - work.lagged[k]) * period / (OMITTED_LAGS[k] + period)


@inlined
def _set_input_noise(covariance: Array, first: int, drive: Array, spreads: Array) -> None:
    """Fill in the covariance of u, from the voltage's spreads along and across, and its bow's."""
    cos, sin, _ = _direction(drive[0], drive[1])
    along = spreads[0] ** 2
    across = spreads[1] ** 2
    covariance[first, first] = along * cos * cos + across * sin * sin
    covariance[first + 1, first + 1] = along * sin * sin + across * cos * cos
    covariance[first, first + 1] = covariance[first + 1, first] = (along - across) * cos * sin
    covariance[first + 2, first + 2] = covariance[first + 3, first + 3] = spreads[2] ** 2


@inlined
def _direction(real: float, imaginary: float) -> Any:
    """Return a phasor's cosine, sine and size."""
    size = np.sqrt(real * real + imaginary * imaginary)
    return (real / size, imaginary / size, size) if size > 0 else (1.0, 0.0, size)
