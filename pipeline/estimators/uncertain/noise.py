"""Process noise that follows the grid's motion, where a constant one would be too much at rest."""

import numpy as np

from filters.base import Filter, Innovation
from filters.wrapped import Wrapped
from models.network import Complex, joined, split
from models.operating_point import Array
from models.uncertain.model import UncertainModel
from models.uncertain.rate_spreads import rate_spreads, stator_spreads

# Set by trial; see "How the defaults were chosen" in docs/filters.md.
_COHERENCE = 0.15  # seconds for which an error of the model keeps its sign: a part of a swing
_STEP_MARGIN = 1.5
_LARGE_STEP = 0.03  # pu, which no swing reaches in a frame
_STEP_SIZES = np.geomspace(1e-4, 0.5, 20)  # pu


class ModelErrorNoise(Wrapped):
    """If the machines' figures are off by `spread`, so is each change that the model predicts.

    That holds for the states' own rates, and for the drop across the stator. A calibrated plant has
    the errors that are left in its own figures instead. `least` is that of the model's structure.
    """

    def __init__(self, inner: Filter, model: UncertainModel, spread: float, least: float) -> None:
        super().__init__(inner)
        self._model, machines = model, model.machines
        frames, case = max(_COHERENCE / model.period, 1), model.point.case
        of_rates = rate_spreads(case, model.state_machines, model.state_types, spread)
        self._rate_scales = np.hypot(of_rates, least) ** 2 * frames
        self._drop_scales = np.hypot(stator_spreads(case, spread), least) ** 2 * frames
        self._has_rate = (model.state_machines >= 0) & (model.state_types != "delta")
        self._eq_rows, self._ed_rows = machines.rows_of("eq_prime"), machines.rows_of("ed_prime")
        self._variances, self._drop = np.zeros(len(self.mean)), self._stator_drop()

    def _stator_drop(self) -> Array:
        """On the rotor's axes, without the little that the loads' errors add."""
        model, state = self._model, self.mean[:, None]
        sources, transfers = model.sources(state)[:, 0], model.transfers
        sources[len(model.disturbance) :] += joined(self.mean[model.rows["source_step"]])
        current = transfers.from_sources[transfers.machines] @ sources + model.disturbance
        return current / model.point.machine_admittances * np.exp(-1j * state[: len(current), 0])

    def predict(self) -> None:
        before, drop = self.mean, self._stator_drop()
        change, self._drop = drop - self._drop, drop
        count = len(drop)
        self._variances[self._eq_rows] += change.real**2 * self._drop_scales
        self._variances[np.where(self._ed_rows < 0, np.arange(count), self._ed_rows)] += (
            change.imag**2 * self._drop_scales
        )
        self.inner.widen(self._variances)
        self.inner.predict()
        self._variances = (self.mean - before) ** 2 * self._has_rate * self._rate_scales


class SourceSteps(Wrapped):
    """Lets an area's sources move in each frame by as much as that frame calls for.

    All get the spread that makes the frame likeliest, and each gets its own likeliest step
    besides. That needs the frame, so the prediction waits for it.
    """

    def __init__(self, inner: Filter, model: UncertainModel) -> None:
        super().__init__(inner)
        # The prediction has about as much noise as the frame.
        self._model, self._spread = model, 0.0
        self._noise = np.sqrt(2 * self.problem.measurement_noise.diagonal()[model.channels.rows[0]])

    def predict(self) -> None:
        pass

    def update(self, measurement: Array) -> Innovation | None:
        model, variances = self._model, np.zeros(len(self.mean))
        expected = model.measure(model.transition(self.mean[:, None]))[:, 0]
        residual = model.channels.to_phasors(measurement - expected) / self._noise
        slopes = model.transfers.from_sources[model.transfers.channels, len(model.disturbance) :]
        steps = np.zeros(slopes.shape[1], complex)
        if (seen := np.isfinite(residual)).any():
            slopes = (slopes / self._noise[:, None])[seen]
            self._spread, steps = _likely_steps(slopes, residual[seen])
            # In a fault inside the area, they would be that fault's.
            if abs(steps).max() > _LARGE_STEP and not model.disturbance.any():
                self._take_large(steps)
        squares = _STEP_MARGIN**2 * (self._spread**2 + abs(steps) ** 2)
        variances[model.rows["source_step"]] = np.tile(squares, 2)
        self.inner.widen(variances)
        self.inner.predict()
        return self.inner.update(measurement)

    def _take_large(self, steps: Complex) -> None:
        """Linearise after them; and allow for a switching at any time in the frame, not a ramp."""
        model, mean = self._model, self.mean.copy()
        mean[model.rows["source_step"]] = split(steps)
        ramped, held = model.transition(np.column_stack([mean, self.mean])).T
        timing = (ramped - held) * (model.state_machines >= 0)
        self.inner.reset(mean, self.inner.covariance + np.outer(timing, timing))


def _likely_steps(slopes: Complex, residual: Complex) -> tuple[float, Complex]:
    """The spread of the steps that makes the residual likeliest, and their means given that."""
    left, sizes, right = np.linalg.svd(slopes, full_matrices=False)
    along, totals = left.conj().T @ residual, 1 + np.outer(_STEP_SIZES, sizes) ** 2
    spread = _STEP_SIZES[(abs(along) ** 2 / totals + 2 * np.log(totals)).sum(axis=1).argmin()]
    steps = right.conj().T @ (along * sizes / (sizes**2 + spread**-2))
    return float(spread), steps
