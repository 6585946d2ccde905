"""`local`'s time for a machine's frame beside FilterPy's, and its growth with the machines."""

import importlib.util
import time

import numba
import numpy as np

from benchmarks.harness import one_core, peak_megabytes, show
from gridsweep.estimators.per_machine.first_belief import first_belief
from models import initialise, load_case
from models.case import Machine
from models.machines.equations import MachineConstants
from models.machines.lone_machine import CONSTANTS, STATES, constants_of, steps_needed
from numerics.arrays import Array, Complex
from pipeline.estimate import LocalEstimator

_NOISE = 0.001
_FRAMES = 300
_DAMPING, _ACCELERATION = map(CONSTANTS.index, ("damping", "acceleration"))


def swinging(count: int, frames: int) -> tuple[list[Machine], Complex, Complex]:
    """NPCC's round-rotor machines over and over, each with its phasors turning a little."""
    point = initialise(load_case("npcc"))
    random = np.random.default_rng(0)
    chosen = np.resize(
        [k for k, machine in enumerate(point.case.machines) if machine.order == 4], count
    )
    turning = np.exp(0.05j * np.arange(frames) / 60)[:, None]
    voltage, current = (
        phasor[chosen] * turning + _NOISE * random.standard_normal((frames, count, 2)) @ [1, 1j]
        for phasor in point.terminal_phasors()
    )
    return [point.case.machines[k] for k in chosen], voltage, current


def _ours(count: int, uncertainty: float) -> tuple[float, float]:
    """Microseconds for a machine's frame, and the megabytes that the estimator adds."""
    machines, voltage, current = swinging(count, 60)
    LocalEstimator(machines[:1]).step(voltage[0, :1], current[0, :1])
    before = peak_megabytes()
    times = []
    estimator = LocalEstimator(machines, parameter_uncertainty=uncertainty)
    for frame in range(_FRAMES):
        at = min(frame % 118, 118 - frame % 118)  # to and fro, without a jump
        started = time.perf_counter()
        estimator.step(voltage[at], current[at])
        times.append(time.perf_counter() - started)
    assert not estimator.failures.any()
    return 1e6 * float(np.mean(times[60:])) / count, peak_megabytes() - before


@numba.njit(fastmath=True)
def _slopes(c: Array, x: Array, i_d: float, i_q: float) -> Array:
    _, _, a_d, a_q, b_d, b_q, d_gap, q_gap, d_leak, q_leak, eq_rate, ed_rate, kd_rate, kq_rate = c[
        :14
    ]
    slip, eq, ed, tm, efd, kd, kq = x[1:8]
    psi_d = kd + (eq - kd) * a_d
    psi_q = kq + (ed - kq) * a_q
    f = np.zeros(len(x))
    f[0], f[1] = slip, (tm - psi_d * i_q - psi_q * i_d - slip * c[_DAMPING]) * c[_ACCELERATION]
    f[2] = (efd - eq - (i_d * a_d + (eq - kd) * b_d) * d_gap) * eq_rate
    f[3] = ((i_q * a_q - (ed - kq) * b_q) * q_gap - ed) * ed_rate
    f[6], f[7] = (eq - kd - i_d * d_leak) * kd_rate, (ed - kq + i_q * q_leak) * kq_rate
    return f


@numba.njit(fastmath=True)
def _transition(point: Array, period: float, c: Array, current: complex) -> Array:
    """The same step for one point, whose last three entries are the current's noises."""
    x = point.copy()
    current = current + complex(point[STATES], point[STATES + 1])
    end = current * np.exp(-1j * (x[0] + x[1] * period))
    i_d = x[8]
    i_q = x[9]
    steps = int(c[-1])
    more_d = (-end.imag - i_d) / steps
    more_q = (end.real - i_q) / steps
    for _ in range(steps):
        first = _slopes(c, x, i_d, i_q)
        i_d, i_q = i_d + more_d, i_q + more_q
        x = x + (first + _slopes(c, x + first * c[-2], i_d, i_q)) * (c[-2] / 2)
    end = current * np.exp(-1j * x[0])
    x[8], x[9] = -end.imag, end.real
    return x


@numba.njit(fastmath=True)
def _measure(x: Array, c: Array) -> Array:
    v_q = x[6] + (x[2] - x[6]) * c[2] - x[8] * c[0] - x[9] * c[1]
    v_d = x[7] + (x[3] - x[7]) * c[3] + x[9] * c[0] - x[8] * c[1]
    voltage = complex(v_q, -v_d) * np.exp(1j * x[0])
    return np.array([voltage.real, voltage.imag])


def _filterpy() -> tuple[float, float]:
    """Microseconds for a frame of the same filter, and its angle's RMS distance from ours."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    (machine,), voltage, current = swinging(1, _FRAMES)
    constants = MachineConstants.of([machine], 60)
    base = 100 / machine.mva
    size = STATES + 3
    c = np.ascontiguousarray(
        constants_of(constants, 1 / 60, 60, steps_needed(constants, 1 / 60), False)[:-1, 0]
    )
    variances = _NOISE**2 * np.array([[1], [base**2]])
    mean, covariance = first_belief(constants, voltage[0], current[0] * base, variances)
    drift = np.diag(np.square([5e-4, 5e-3, 1e-3, 1e-3, 0.015, 0.5, 1e-3, 1e-3, 1e-9, 1e-9]) / 60)
    points = MerweScaledSigmaPoints(size, alpha=1.0, beta=0.0, kappa=0.0)  # the cubature rule
    ukf = UnscentedKalmanFilter(size, 2, 1 / 60, _measure, _transition, points)
    ukf.x[:STATES], ukf.P[:STATES, :STATES] = mean[:, 0], covariance[..., 0]
    ukf.Q = np.zeros((size, size))
    ukf.R = _NOISE**2 * np.eye(2)
    noises = np.diag([variances[1, 0], variances[1, 0], 1.0])
    angles = [mean[0, 0]]
    times = []
    for v, i in zip(voltage[1:, 0], current[1:, 0], strict=True):
        started = time.perf_counter()
        ukf.x[STATES:] = ukf.P[STATES:] = ukf.P[:, STATES:] = 0
        ukf.P[:STATES, :STATES] += drift
        ukf.P[STATES:, STATES:] = noises
        ukf.predict(c=c, current=i * base)
        ukf.update(np.array([v.real, v.imag]), c=c)
        times.append(time.perf_counter() - started)
        angles.append(ukf.x[0])
    ours = LocalEstimator([machine], noise_std=_NOISE)
    compiled = [ours.step(v, i).mean[0] for v, i in zip(voltage, current, strict=True)]
    return 1e6 * float(np.median(times)), float(
        np.sqrt(np.mean(np.subtract(angles, compiled) ** 2))
    )


def main(small: bool) -> None:
    peer = np.nan
    if importlib.util.find_spec("filterpy"):
        with one_core() as process:
            peer, distance = process.submit(_filterpy).result()
        print(
            f"FilterPy takes {peer:.0f} us for a machine's frame, and its angle is within "
            f"{distance:.1g} rad of ours."
        )
        if not distance < _NOISE / 2:
            raise SystemExit("FilterPy's estimates are not ours, so the times cannot be compared")
    rows = []
    for count in [8] if small else [1, 100, 1000, 3000, 10_000, 30_000]:
        with one_core() as process:
            (micros, megabytes), (uncertain, _) = (
                process.submit(_ours, count, u).result() for u in (0.0, 0.05)
            )
        load = f"{60 * count * micros / 1e6:.1%}"
        rows.append(
            [
                f"{count:,}",
                f"{micros:.2f}",
                f"{peer / micros:.0f}",
                load,
                f"{megabytes:.0f}",
                f"{uncertain:.2f}",
            ]
        )
    header = [
        "Machines",
        "us for a machine's frame",
        "x FilterPy",
        "Of a core at 60 frames/s",
        "MB",
        "us with uncertain figures",
    ]
    show("local on one core, finding its noise levels as it goes", header, rows)
