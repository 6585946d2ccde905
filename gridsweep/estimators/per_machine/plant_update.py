"""`local`'s update by what a plant measures besides its terminals."""

import numpy as np

from gridsweep.estimators.options import LocalOptions
from gridsweep.estimators.per_machine import local_arrays as arrays
from models.machines import equations
from models.machines.equations import MachineConstants
from models.machines.lone_machine import ED, EFD, EQ, I_D, I_Q, KD, KQ, SHOWN, SLIP, STATES
from numerics.arrays import Array, Indices

_NUDGE = 1e-6


class SignalUpdate:
    """An extended Kalman update for one scalar signal y = h(x) after another.

        s = H P H' + r,    K = P H' / s,    x += K (y - h(x)),    P -= K H P

    Each deviation d of another model becomes d - K H d. An outlier gets K = 0.
    """

    def __init__(
        self,
        bank: arrays.Bank,
        report: Array,
        constants: MachineConstants,
        synchronous: float,
        options: LocalOptions,
    ) -> None:
        self._bank = bank
        self._report = report
        self._constants = constants
        self._synchronous = synchronous
        self._noise_std = np.array([options.field_noise, options.field_noise, options.speed_noise])

    def take_in(self, signals: Array) -> Array:
        """Update with (one of `PLANT_SIGNALS`, machine), in pu and with NaN for what is missing.

        Returns the signals' innovations, in standard deviations.
        """
        innovations = np.full(signals.shape, np.nan)
        running = self._bank.history[: signals.shape[1], arrays.RUNNING] > 0
        for kind, values in enumerate(signals):
            chosen = np.flatnonzero(running & np.isfinite(values))
            if len(chosen):
                innovations[kind, chosen] = self._update(kind, chosen, values[chosen])
        return innovations

    def _update(self, kind: int, chosen: Indices, values: Array) -> Array:
        bank = self._bank
        at = arrays.lanes_of(chosen)
        size = bank.mean.shape[1]
        mean = bank.mean[at]
        covariance = arrays.symmetric(bank.covariance[at].reshape(-1, size, size))
        expected, slopes = self._linearised(kind, chosen, mean)
        cross = np.einsum("mij,mj->mi", covariance[..., :STATES], slopes)
        variance = (cross[:, :STATES] * slopes).sum(axis=1) + self._noise_std[kind] ** 2
        residual = values - expected
        is_used = residual**2 < bank.threshold * variance
        gain = cross * (is_used / variance)[:, None]

        mean = mean + gain * residual[:, None]
        covariance = covariance - gain[..., None] * cross[:, None]
        deviations = bank.deviations[at]
        deviations -= (deviations[..., :STATES] @ slopes[..., None]) * gain[:, None]
        bank.mean[at] = mean
        bank.covariance[at] = covariance.reshape(-1, size**2)
        bank.deviations[at] = deviations

        from_deviations = bank.deviation_weight * (deviations**2).sum(axis=1)
        variances = np.einsum("mii->mi", covariance) + from_deviations
        reported = np.hstack([mean[:, :SHOWN], variances[:, :SHOWN]])
        self._report[: arrays.RESIDUAL, chosen] = reported.T
        return np.asarray(residual / np.sqrt(variance))

    def _linearised(self, kind: int, chosen: Indices, mean: Array) -> tuple[Array, Array]:
        """Return h(x), (machine,), and H by the machine's own states, (machine, state)."""
        # The mean, and then the mean with each state nudged: (state, point, machine).
        x = mean.T[:STATES, None] + _NUDGE * np.eye(STATES, STATES + 1, 1)[..., None]
        ifd = equations.field_current(self._constants[chosen], *x[[I_D, I_Q, EQ, ED, KD, KQ]])
        expected, *nudged = (x[EFD], ifd, 1 + x[SLIP] / self._synchronous)[kind]
        return expected, (np.array(nudged) - expected).T / _NUDGE
