"""One plant's filter: its starts and stops, its noise, and its bad samples."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from filters.lanes import adapted_log_factor
from gridsweep.estimators.options import LocalOptions
from gridsweep.estimators.per_machine.bank import Noise, trackers_for, whole_turns
from gridsweep.estimators.per_plant.belief import Belief, Prediction
from gridsweep.estimators.per_plant.first_rest import first_rest
from gridsweep.estimators.per_plant.state_space import drifts_of, reported_states
from gridsweep.estimators.per_plant.voltage_course import VoltageCourse, noise_root
from models.playback.model import PlantModel
from models.pmus import noise as pmu_noise
from numerics.arrays import Array

_adapted = adapted_log_factor.py_func  # the compiled one can be called only by a kernel
_MISSING = complex(np.nan, np.nan)
# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_LEAST_VOLTAGE = 0.5  # pu; in a deeper dip no plant is anywhere near a rest to start from
_LOST_ANGLE = 1.0  # rad of standard deviation
_OFF_IN_LEAP = 0.1  # of a leap of the current, which the model may miss in that frame
_STEP = 0.1  # pu of voltage in a frame, which no plant near its rest has
_MOST_FALSE_STARTS = 3
_ALONE = 5.0  # times further that a phasor leaps than the other, if only it is bad


class PlantFrame(NamedTuple):
    """One frame. The residual is the current's, on the system base; the rest as `LocalEstimate`."""

    mean: Array
    variance: Array
    residual: Array
    residual_variance: Array
    nis: float
    widening: float
    suspect: tuple[bool, bool]


class PlantFilter:
    """It starts from a whole frame, and again after a failure or a gap that it cannot bridge.

    Args:
        noise: of the voltage and of the current, on the system base.
        angle: roughly that of its voltage, which settles the whole turns; NaN if unknown.
    """

    def __init__(
        self,
        model: PlantModel,
        period: float,
        noise: tuple[Noise, Noise],
        parameter_uncertainty: float,
        angle: float,
        options: LocalOptions,
    ) -> None:
        self.model = model
        self.reported = reported_states(model)
        self.structure = model.structure(period)
        self.starts_at_each_frame = period > options.longest_gap
        self.starts = 0
        self.failures = 0
        self.notes: list[str] = []
        self._period = period
        self._options = options
        self._parameter_uncertainty = parameter_uncertainty
        self._to_plant_base = model.layout.base_mva / model.layout.mva
        self._trackers = np.vstack([trackers_for(level, 1) for level in noise])
        self._finds_noise = np.array([isinstance(level, str) for level in noise])
        kinds = np.array([state.kind for state in self.reported])
        self._is_angle = kinds == "delta"
        self._is_flag = kinds == "limited"
        self._flag_rows = [row for s in self.reported if s.kind == "limited" for row in s.terms]
        self._offsets = (kinds == "omega") * 2 * np.pi * model.frequency
        self._belief: Belief | None = None
        self._course = VoltageCourse(1, angle, 0.0, period)
        self._last_current = _MISSING  # that was taken in, from the reference
        self._log_factor = 0.0
        self._gap = 0  # frames
        self._is_new = False  # the belief has had only the frame that it started from
        self._false_starts = 0  # in a row
        self._was_outlier = False

    @property
    def noise_std(self) -> Array:
        """As stated or found, on the system base: (voltage or current, along or across)."""
        return np.sqrt(self._trackers[:, [pmu_noise.ALONG, pmu_noise.ACROSS]])

    @property
    def covariance(self) -> Array:
        """Of the reported states."""
        if self._belief is None:
            return np.full((len(self.reported),) * 2, np.nan)
        return self._belief.reported_covariance * np.outer(~self._is_flag, ~self._is_flag)

    def step(self, voltage: complex, current: complex) -> PlantFrame:
        """Take in one frame, with NaN for what is missing."""
        phasors = np.array([voltage, current])
        pmu_noise.track_all(self._trackers, np.where(self._finds_noise, phasors, _MISSING))
        current *= self._to_plant_base
        is_whole = bool(np.isfinite(phasors).all())
        self._gap = 0 if is_whole else self._gap + 1
        if self.starts_at_each_frame or self._gap * self._period > self._options.longest_gap:
            self._belief = None
        with np.errstate(all="ignore"):  # an overflow is a failure, and is counted
            if self._belief is None:
                self._course.reference += self._course.turn
            elif frame := self._filtered(self._belief, voltage, current):
                return frame
            if is_whole and abs(voltage) > _LEAST_VOLTAGE:
                self._start(voltage, current)
        return self._frame()

    def _noise(self) -> Array:
        """Return what the filter allows for, on the plant's base."""
        at = np.array([pmu_noise.ALONG, pmu_noise.ACROSS]) + pmu_noise.FOR_A_FILTER
        levels = np.sqrt(self._trackers[:, at]) * [[1], [self._to_plant_base]]
        return np.asarray(np.maximum(levels, pmu_noise.LEAST_NOISE))

    def _start(self, voltage: complex, current: complex) -> None:
        course, period = self._course, self._period
        terminals = abs(voltage), voltage * current.conjugate(), course.turn / period
        step = period / self.structure.steps
        noise = self._noise().max(axis=1)
        rest = first_rest(self.model, step, terminals, noise, self._parameter_uncertainty)
        drifts = drifts_of(self.model, rest.states, self._options)
        self._belief = Belief(rest, self.structure, self.reported, drifts, period)
        angle = np.array(cmath.phase(voltage))
        reference = float(angle + whole_turns(np.array(course.reference), angle))
        self._course = VoltageCourse(voltage, reference, course.turn, period)
        self._last_current = self._course.relative(current)
        self._log_factor = 0.0
        self._is_new = True
        self._was_outlier = False
        self.starts += 1
        self.notes = self.notes or rest.notes

    def _filtered(self, belief: Belief, voltage: complex, current: complex) -> PlantFrame | None:
        """Take a frame into the belief; None if that is given up."""
        course = self._course
        course.next_frame()
        voltage, current = course.relative(voltage), course.relative(current)
        noise, widening = self._noise(), math.exp(self._log_factor)
        prediction = belief.predict(course.drive(voltage, belief.voltage, noise[0]), widening)
        residual, spread = self._residual(belief, prediction, current, noise[1])
        nis = _nis(residual, spread)
        # These are reported as they are now, even if the voltage proves to be bad.
        first_residual = residual / self._to_plant_base
        first_variance = spread.diagonal() / self._to_plant_base**2
        first_nis = nis

        threshold = self._options.outlier_threshold**2
        is_first = self._is_new
        self._is_new = False
        is_unlike = nis > threshold or abs(voltage - belief.voltage) > _STEP
        if is_first and is_unlike and self._false_starts < _MOST_FALSE_STARTS:
            self._belief = None  # one of its two frames is bad, and the next will tell which
            self._false_starts += 1
            self.starts -= 1
            return None
        self._false_starts = 0
        suspect = False, False
        if nis > threshold and not self._was_outlier:
            suspect = self._bad_phasors(voltage - belief.voltage, current - self._last_current)
        self._was_outlier = nis > threshold
        if suspect[0]:
            voltage = _MISSING
            prediction = belief.predict(course.drive(voltage, belief.voltage, noise[0]), widening)
            residual, spread = self._residual(belief, prediction, current, noise[1])
            nis = _nis(residual, spread)
        if suspect[1] or cmath.isnan(current):
            belief.accept(prediction, None, spread)
        else:
            # Huber's weight: beyond the threshold, a frame pulls no harder.
            belief.accept(prediction, residual, spread * max(nis / threshold, 1) ** 0.5)
            self._log_factor = _adapted(self._log_factor, nis / 2)
            self._last_current = current
        course.keep(belief.voltage if cmath.isnan(voltage) else voltage)

        variance = belief.reported_covariance.diagonal()
        is_sound = np.isfinite(belief.reported_mean + variance).all()
        if not (is_sound and (variance[self._is_angle] < _LOST_ANGLE**2).all()):
            self._belief = None
            self.failures += not self._gap
            return None
        return self._frame()._replace(
            residual=first_residual,
            residual_variance=first_variance,
            nis=first_nis,
            suspect=suspect,
        )

    def _residual(
        self, belief: Belief, prediction: Prediction, current: complex, noise: Array
    ) -> tuple[Array, Array]:
        """Return the current less its prediction, and the covariance of that."""
        mean, covariance = belief.current_of(prediction)
        root = noise_root(complex(*mean), noise)
        leap = _OFF_IN_LEAP * abs(complex(*mean) - self._last_current)
        spread = covariance + root @ root.T + leap**2 * np.eye(2)
        return np.array([current.real, current.imag]) - mean, spread

    def _bad_phasors(self, of_voltage: complex, of_current: complex) -> tuple[bool, bool]:
        """Say which has a gross error, from their leaps.

        A switching moves both, and so that the voltage behind the plant's reactance stays.
        """
        reactance = self.model.reactance
        drop = 1j * (reactance or 1) * of_current
        only_voltage = abs(of_voltage) > _ALONE * abs(drop)
        only_current = abs(drop) > _ALONE * abs(of_voltage)
        if reactance and abs(of_voltage + drop) > (abs(of_voltage) + abs(drop)) / 2:
            return not only_current, not only_voltage
        return only_voltage, only_current

    def _frame(self) -> PlantFrame:
        """Return the belief as a frame that has no residual."""
        mean = np.full(len(self.reported), np.nan)
        if self._belief is not None:
            mean = self._belief.reported_mean + self._offsets
            mean[self._is_angle] += self._course.reference
            mean[self._is_flag] = self._belief.rows[self._flag_rows]
        none = np.full(2, np.nan)
        widening = math.exp(self._log_factor)
        variance = self.covariance.diagonal()
        return PlantFrame(mean, variance, none, none, np.nan, widening, (False, False))


def _nis(residual: Array, spread: Array) -> float:
    """Return r' S^-1 r for two rows."""
    (a, b), (_, d) = spread
    first, second = residual
    return float((d * first**2 - 2 * b * first * second + a * second**2) / (a * d - b * b))
