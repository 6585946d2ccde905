"""`local`'s update by what a plant measures besides its terminals, one scalar after another."""

import numpy as np

from models.lone_machine import ED, EFD, EQ, I_D, I_Q, KD, KQ, SHOWN, SLIP, STATES
from models.machines import equations
from models.machines.equations import MachineConstants
from models.operating_point import Array
from numerics.vectors import LANES
from pipeline.estimators.per_machine import local_kernel as kernel

_NUDGE = 1e-6


def take_in(
    bank: kernel.Bank,
    report: Array,
    constants: MachineConstants,
    synchronous: float,
    signals: Array,
    noise_std: Array,
) -> Array:
    """`signals` are (one of `PLANT_SIGNALS`, machine) in pu, with NaN for what is missing.

    Returns their innovations in standard deviations. An outlier is left out.
    """
    size, innovations = bank.mean.shape[1], np.full(signals.shape, np.nan)
    running = bank.history[: signals.shape[1], kernel.RUNNING] > 0
    for kind, values in enumerate(signals):
        if not len(chosen := np.flatnonzero(running & np.isfinite(values))):
            continue
        at = chosen // LANES, ..., chosen % LANES
        mean, lower = bank.mean[at], np.tril(bank.covariance[at].reshape(-1, size, size))
        covariance = lower + np.tril(lower, -1).transpose(0, 2, 1)
        points = mean.T[:STATES, None] + _NUDGE * np.eye(STATES, STATES + 1, 1)[..., None]
        expected, *nudged = _signals(constants[chosen], synchronous, points)[kind]
        slopes = (np.array(nudged) - expected).T / _NUDGE
        cross = np.einsum("mij,mj->mi", covariance[..., :STATES], slopes)
        spread = (cross[:, :STATES] * slopes).sum(axis=1) + noise_std[kind] ** 2
        residual = values[chosen] - expected
        innovations[kind, chosen] = residual / np.sqrt(spread)
        gain = cross * ((residual**2 < bank.threshold * spread) / spread)[:, None]
        bank.mean[at] = mean + gain * residual[:, None]
        bank.covariance[at] = (covariance - gain[..., None] * cross[:, None]).reshape(-1, size**2)
        deviations = bank.deviations[at]
        deviations -= (deviations[..., :STATES] @ slopes[..., None]) * gain[:, None]
        bank.deviations[at] = deviations
        variances = np.einsum("mii->mi", covariance) - gain * cross
        variances += bank.deviation_weight * (deviations**2).sum(axis=1)
        report[: 2 * SHOWN, chosen] = np.hstack([bank.mean[at][:, :SHOWN], variances[:, :SHOWN]]).T
    return innovations


def _signals(constants: MachineConstants, synchronous: float, x: Array) -> tuple[Array, ...]:
    ifd = equations.field_current(constants, *x[[I_D, I_Q, EQ, ED, KD, KQ]])
    return x[EFD], ifd, 1 + x[SLIP] / synchronous
