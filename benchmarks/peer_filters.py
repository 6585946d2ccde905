"""FilterPy and dynamax, each with the fastest model that its interface allows.

Each function does its compiling, and returns a run that gives the means of frames 1 on.
Both UKFs use kappa = 0, as `ukf_kappa` does: with 3 - n they halt on NPCC.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.plain_model import PlainModel
from filters import Problem
from numerics.arrays import Array

Run = Callable[[], Array]


def _constants(problem: Problem) -> dict[str, Any]:
    model: Any = problem.model
    point, machines = model.point, model.point.case.machines

    def column(name: str) -> Array:
        return np.array([getattr(machine, name) for machine in machines])

    flux = np.flatnonzero(column("order") == 4)
    base = point.case.base_mva / column("mva")
    y = model.admittance
    return {
        "w0": 2 * np.pi * point.case.frequency,
        "dt": model.period,
        "flux": flux,
        "pmus": model.pmus,
        "network": np.block([[y.real, -y.imag], [y.imag, y.real]]),
        "base": base,
        "eq0": point.eq_prime,
        "ed0": point.ed_prime,
        "tm": point.mechanical_torque,
        "efd": point.field_voltage[flux],
        "h": column("h"),
        "d": column("d"),
        "d_gap": (column("xd") - column("xd_prime"))[flux],
        "td0": column("td0_prime")[flux],
        "q_gap": (column("xq") - column("xd_prime"))[flux],
        "tq0": column("tq0_prime")[flux],
        "x": column("xd_prime") * base,
    }


def filterpy_ukf(problem: Problem, measurements: Array) -> Run:
    """FilterPy calls the model once for each point, so it gets a compiled one-point model."""
    w0, dt, flux, pmus, network, base, eq0, ed0, tm, efd, h, d, d_gap, td0, q_gap, tq0, x = (
        _constants(problem).values()
    )
    g, f = len(base), len(flux)
    to_pmus = np.ascontiguousarray(network[np.r_[pmus, g + pmus]])

    @numba.njit(fastmath=True)
    def internal(state: Array) -> tuple[Array, Array]:
        work = np.empty((4, g))
        psi = np.empty(2 * g)
        work[2] = eq0
        work[3] = ed0
        for k in range(f):
            work[2, flux[k]], work[3, flux[k]] = state[2 * g + k], state[2 * g + f + k]
        for m in range(g):
            work[0, m], work[1, m] = sin, cos = np.sin(state[m]), np.cos(state[m])
            psi[m], psi[g + m] = (
                work[3, m] * sin + work[2, m] * cos,
                work[2, m] * sin - work[3, m] * cos,
            )
        return work, psi

    @numba.njit(fastmath=True)
    def euler(state: Array) -> Array:
        work, psi = internal(state)
        current = network @ psi
        out = state.copy()
        k = 0
        for m in range(g):
            sin = work[0, m]
            cos = work[1, m]
            eq = work[2, m]
            ed = work[3, m]
            i_q = base[m] * (current[g + m] * sin + current[m] * cos)
            i_d = base[m] * (current[m] * sin - current[g + m] * cos)
            slip = state[g + m] - w0
            out[m] += dt * slip
            out[g + m] += dt * w0 / (2 * h[m]) * (tm[m] - eq * i_q - ed * i_d - d[m] * slip / w0)
            if k < f and flux[k] == m:
                out[2 * g + k] += dt * (efd[k] - eq - d_gap[k] * i_d) / td0[k]
                out[2 * g + f + k] += dt * (q_gap[k] * i_q - ed) / tq0[k]
                k += 1
        return out

    @numba.njit(fastmath=True)
    def transition(state: Array, _: float) -> Array:
        return (state + euler(euler(state))) / 2

    @numba.njit(fastmath=True)
    def measure(state: Array) -> Array:
        psi = internal(state)[1]
        count = len(pmus)
        current = to_pmus @ psi
        out = np.empty(4 * len(pmus))
        for k, m in enumerate(pmus):
            out[k], out[count + k] = (
                psi[m] + x[m] * current[count + k],
                psi[g + m] - x[m] * current[k],
            )
            out[2 * count + k], out[3 * count + k] = current[k], current[count + k]
        return out

    measure(transition(problem.mean, dt))
    return _filterpy(problem, measurements, transition, measure)


def filterpy_ukf_numpy_model(problem: Problem, measurements: Array) -> Run:
    """FilterPy as it is most often run, for scale; the ratios are to `filterpy_ukf`."""
    grid: Any = problem.model
    model = PlainModel(grid)
    return _filterpy(
        problem,
        measurements,
        lambda state, _: model.transition(state[:, None])[:, 0],
        lambda state: model.measure(state[:, None])[:, 0],
    )


def _filterpy(problem: Problem, measurements: Array, transition: Any, measure: Any) -> Run:
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    def run() -> Array:
        points = MerweScaledSigmaPoints(problem.states, alpha=1.0, beta=0.0, kappa=0.0)
        ukf = UnscentedKalmanFilter(
            problem.states, problem.channels, 1.0, measure, transition, points
        )
        ukf.x = problem.mean.copy()
        ukf.P = problem.covariance.copy()
        ukf.Q = problem.process_noise
        ukf.R = problem.measurement_noise
        means = []
        for frame in measurements[1:]:
            ukf.predict()
            ukf.update(frame)
            means.append(ukf.x)
        return np.array(means)

    return run


def _dynamax(problem: Problem, measurements: Array, unscented: bool) -> Run:
    """dynamax compiles and batches a JAX model, and differentiates it itself."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from dynamax import nonlinear_gaussian_ssm as ssm
    from dynamax.nonlinear_gaussian_ssm import inference_ukf

    c = _constants(problem)
    g = len(c["base"])
    flux = c["flux"]
    pmus = c["pmus"]

    def internal(state: Any) -> tuple[Any, ...]:
        eq = jnp.asarray(c["eq0"]).at[flux].set(state[2 * g : 2 * g + len(flux)])
        ed = jnp.asarray(c["ed0"]).at[flux].set(state[2 * g + len(flux) :])
        sin, cos = jnp.sin(state[:g]), jnp.cos(state[:g])
        return sin, cos, eq, ed, jnp.concatenate([ed * sin + eq * cos, eq * sin - ed * cos])

    def euler(state: Any) -> Any:
        sin, cos, eq, ed, psi = internal(state)
        real, imaginary = (c["network"] @ psi).reshape(2, g) * c["base"]
        i_q = imaginary * sin + real * cos
        i_d = real * sin - imaginary * cos
        slip = state[g : 2 * g] - c["w0"]
        surplus = c["tm"] - eq * i_q - ed * i_d - c["d"] * slip / c["w0"]
        d_axis = (c["efd"] - eq[flux] - c["d_gap"] * i_d[flux]) / c["td0"]
        q_axis = (c["q_gap"] * i_q[flux] - ed[flux]) / c["tq0"]
        return state + c["dt"] * jnp.concatenate(
            [slip, c["w0"] / (2 * c["h"]) * surplus, d_axis, q_axis]
        )

    def transition(state: Any) -> Any:
        return (state + euler(euler(state))) / 2

    def measure(state: Any) -> Any:
        psi = internal(state)[-1]
        x = c["x"][pmus]
        real, imaginary = (c["network"][np.r_[pmus, g + pmus]] @ psi).reshape(2, -1)
        return jnp.concatenate(
            [psi[pmus] + x * imaginary, psi[g + pmus] - x * real, real, imaginary]
        )

    @jax.jit
    def compiled(frames: Any) -> Any:
        # dynamax starts with an update, so its prior is ours predicted by one frame.
        mean, covariance, q = problem.mean, problem.covariance, problem.process_noise
        if unscented:
            weights = inference_ukf._compute_weights(problem.states, 1.0, 0.0, 0.0)
            arguments = (lambda state, _: transition(state), q, 0.0, *weights, 0.0)
            mean, covariance, _ = inference_ukf._predict(mean, covariance, *arguments)
        else:
            jacobian = jax.jacfwd(transition)(mean)
            mean = transition(mean)
            covariance = jacobian @ covariance @ jacobian.T + q
        noises = jnp.asarray(q), jnp.asarray(problem.measurement_noise)
        params = ssm.ParamsNLGSSM(mean, covariance, transition, noises[0], measure, noises[1])
        wanted = {"output_fields": ["filtered_means"]}
        if unscented:
            scaling = ssm.UKFHyperParams(alpha=1.0, beta=0.0, kappa=0.0)
            return ssm.unscented_kalman_filter(params, frames, scaling, **wanted).filtered_means
        return ssm.extended_kalman_filter(params, frames, **wanted).filtered_means

    frames = jnp.asarray(measurements[1:])
    executable = compiled.lower(frames).compile()
    return lambda: np.asarray(executable(frames))


PEERS: dict[str, Callable[[Problem, Array], Run]] = {
    "filterpy_ukf": filterpy_ukf,
    "filterpy_ukf, NumPy model": filterpy_ukf_numpy_model,
    "dynamax_ukf": lambda problem, measurements: _dynamax(problem, measurements, True),
    "dynamax_ekf": lambda problem, measurements: _dynamax(problem, measurements, False),
}
