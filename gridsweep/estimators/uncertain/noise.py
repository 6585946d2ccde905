"""Process noise that follows the grid's motion, where a constant one would be too much at rest."""

import numpy as np

from filters.base import Filter, Innovation
from filters.wrapped import Wrapped
from models.uncertain.model import UncertainModel
from models.uncertain.rate_spreads import rate_spreads, stator_spreads
from numerics.arrays import Array, Complex, joined, split

# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_COHERENCE = 0.15  # seconds for which an error of the model keeps its sign: a part of a swing
_STEP_MARGIN = 1.5  # on the sources' steps
_LARGE_STEP = 0.03  # pu, which no swing reaches in a frame
_STEP_SIZES = np.geomspace(1e-4, 0.5, 20)  # pu, the spreads that are tried


class ModelErrorNoise(Wrapped):
    """Noise for parameters that are off by a share s, as each predicted change then is too.

    An error that lasts for n frames adds up as white noise of n times its square would. So each
    frame adds these variances, for a state's last predicted change dx, and the last change dv of
    the voltage across its machine's stator, on the rotor's axes:

        n s^2 dx^2      to each of a machine's states but its angle
        n s^2 dv_q^2    to e'_q
        n s^2 dv_d^2    to e'_d, or to the angle of a machine that has none

    Args:
        spread: of the parameters. A calibrated plant has the errors that are left in its own.
        least: of the model's structure; s is the hypotenuse of the two.
    """

    def __init__(self, inner: Filter, model: UncertainModel, spread: float, least: float) -> None:
        super().__init__(inner)
        self._model = model
        case, machines = model.point.case, model.machines
        frames = max(_COHERENCE / model.period, 1)
        of_rates = rate_spreads(case, model.state_machines, model.state_types, spread)
        self._rate_scales = np.hypot(of_rates, least) ** 2 * frames
        self._drop_scales = np.hypot(stator_spreads(case, spread), least) ** 2 * frames
        self._has_rate = (model.state_machines >= 0) & (model.state_types != "delta")
        self._q_rows = machines.rows_of("eq_prime")
        fluxes = machines.rows_of("ed_prime")
        self._d_rows = np.where(fluxes < 0, machines.rows_of("delta"), fluxes)
        self._variances = np.zeros(len(self.mean))
        self._drop = self._stator_drop()

    def _stator_drop(self) -> Complex:
        """Return v_q - j v_d across each stator, without the little that the loads' errors add."""
        model, transfers = self._model, self._model.transfers
        count = len(model.disturbance)
        sources = model.network.sources(self.mean[:, None])[:, 0]
        sources[count:] += joined(self.mean[model.rows["source_step"]])
        current = transfers.from_sources[transfers.machines] @ sources + model.disturbance
        return current / model.point.machine_admittances * np.exp(-1j * self.mean[:count])

    def predict(self) -> None:
        drop = self._stator_drop()
        change = drop - self._drop
        self._drop = drop
        self._variances[self._q_rows] += change.real**2 * self._drop_scales
        self._variances[self._d_rows] += change.imag**2 * self._drop_scales
        before = self.mean
        self.inner.widen(self._variances)
        self.inner.predict()
        self._variances = (self.mean - before) ** 2 * self._has_rate * self._rate_scales


class SourceSteps(Wrapped):
    """Lets an area's sources move in each frame by as much as that frame calls for.

    Each part of a source's step gets the variance `_STEP_MARGIN`^2 (s^2 + |step|^2), for the spread
    s and the step that `likely_steps` finds. That needs the frame, so the prediction waits for it.
    """

    def __init__(self, inner: Filter, model: UncertainModel) -> None:
        super().__init__(inner)
        self._model = model
        self._spread = 0.0
        # The prediction has about as much noise as the frame.
        self._noise = np.sqrt(2 * self.problem.measurement_noise.diagonal()[model.channels.rows[0]])

    def predict(self) -> None:
        pass

    def update(self, measurement: Array) -> Innovation | None:
        model, transfers = self._model, self._model.transfers
        expected = model.measure(model.transition(self.mean[:, None]))[:, 0]
        residual = model.channels.to_phasors(measurement - expected) / self._noise
        slopes = transfers.from_sources[transfers.channels, len(model.disturbance) :]
        steps = np.zeros(slopes.shape[1], complex)
        if (seen := np.isfinite(residual)).any():
            whitened = (slopes / self._noise[:, None])[seen]
            self._spread, steps = likely_steps(whitened, residual[seen])
            # In a fault inside the area, they would be that fault's.
            if abs(steps).max() > _LARGE_STEP and not model.disturbance.any():
                self._take_large(steps)
        squares = _STEP_MARGIN**2 * (self._spread**2 + abs(steps) ** 2)
        variances = np.zeros(len(self.mean))
        variances[model.rows["source_step"]] = np.tile(squares, 2)
        self.inner.widen(variances)
        self.inner.predict()
        return self.inner.update(measurement)

    def _take_large(self, steps: Complex) -> None:
        """Put large steps into the mean, so that the model is linearised after them.

        The model ramps them in, but a switching may come at any time in the frame. What the ramp
        does to the machines is therefore also added as an uncertainty.
        """
        model = self._model
        mean = self.mean.copy()
        mean[model.rows["source_step"]] = split(steps)
        ramped, held = model.transition(np.column_stack([mean, self.mean])).T
        by_timing = (ramped - held) * (model.state_machines >= 0)
        self.inner.reset(mean, self.inner.covariance + np.outer(by_timing, by_timing))


def likely_steps(slopes: Complex, residual: Complex) -> tuple[float, Complex]:
    """Find the spread s of the steps u that makes r = A u + e likeliest, and their mean given it.

    Each part of e has a variance of 1, and each part of u one of s^2. With A = U diag(a) V':

        deviance(s) = sum of |U'r|^2 / (1 + s^2 a^2) + 2 log(1 + s^2 a^2)
        u           = V diag(a / (a^2 + s^-2)) U'r

    Args:
        slopes: A, (channel, source).
        residual: r, (channel,).
    """
    left, sizes, right = np.linalg.svd(slopes, full_matrices=False)
    along = left.conj().T @ residual
    variances = 1 + np.outer(_STEP_SIZES, sizes) ** 2  # (spread, direction)
    deviances = (abs(along) ** 2 / variances + 2 * np.log(variances)).sum(axis=1)
    spread = _STEP_SIZES[deviances.argmin()]
    steps = right.conj().T @ (along * sizes / (sizes**2 + spread**-2))
    return float(spread), steps
