"""One plant's recording of one event, made ready to drive its model."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from models.playback import kernel
from models.playback.rows import MOST_STEPS
from models.pmus.noise import FIRST_GUESS, LEAST_NOISE, noise_levels
from numerics.arrays import Array, Complex
from numerics.wavelets import only_noise, without

_BEYOND_NOISE = 6.0  # standard deviations
# What white noise gives, in its standard deviations.
_SECOND_DIFFERENCE = 6**0.5
_OFF_CUBIC = 70**0.5 / 6  # a sample's distance from the cubic through its four neighbours
_LEAST_NOISE = (LEAST_NOISE, LEAST_NOISE / 10)  # of the voltage, and of the current
_LEAST_FIELD_NOISE = 0.01  # pu; a rectifier's ripple is not white
# These constants were set by trial; see "How the defaults were chosen" in docs/filters.md.
_LEAST_BALANCE = 1 / 3  # of the smaller second difference to the larger, at the ends of a jump
_REFERENCE_WINDOW = 0.5  # seconds, longer than a fault, over which the reference's speed is smooth
_FREQUENCY_WINDOW = 0.1  # seconds, for which a PMU's frequency may be wrong beside a step
_LIKELY_LAG = 0.03  # seconds, of a PMU's frequency
AT_REST = 0.5  # seconds, at most, that the first guess of a rest is taken from


@dataclass(frozen=True)
class Terminals:
    """One plant's phasors and E_fd in one event.

    On the plant's base, with NaN for what is missing. The first frame is whole.
    """

    voltage: Complex
    current: Complex
    field: Array  # E_fd
    period: float
    quiet_frames: int  # before the disturbance; none if the recording begins in motion
    frequency: Array | None = None  # in rad/s off nominal, if the angle is only its integral
    own_cycle: float = 0.0  # seconds, of an oscillation that the plant's own controls keep up


class Signals:
    """An event's signals and their noise, as the kernels take them.

    `drive` is as `kernel.advance` takes it. Standard deviations have a row for each frame:

    `input_noise` is of the voltage along and across itself, and of each part of its bow;
    `noise` is of the current along and across itself, and of E_fd, which are `measured`;
    `angle_walk` is of the lasting error that each frame adds to an integrated angle.

    All phasors here are measured from a `reference` angle that turns with the grid. Off nominal
    frequency they would otherwise spin, which would pass for roughness, and hide their noise.

    `reactance` is that of the plant's sources of voltage, or None if it has only those of current.
    """

    def __init__(self, recorded: Terminals, reactance: float | None, plays_field: bool) -> None:
        self.recorded = recorded
        self._reactance = reactance = reactance or 0.0
        self.period = recorded.period
        self.reference = turning_reference(recorded.voltage, recorded.period)
        phasors = np.column_stack([recorded.voltage, recorded.current])
        phasors = phasors * np.exp(-1j * self.reference)[:, None]
        levels = np.maximum(np.nan_to_num(noise_levels(phasors), nan=FIRST_GUESS), _LEAST_NOISE)
        self.spikes = _spikes(phasors, reactance, levels.max(axis=0))
        voltage, self.current = np.where(self.spikes[:, None], np.nan, phasors).T
        self.voltage, uncertainty = filled(voltage)
        both = np.column_stack([self.voltage, filled(self.current)[0]])
        self.only_noise = only_noise(both, levels.max(axis=0))
        self.denoised = without(self.voltage[:, None], self.only_noise)
        # The kernel turns the reference evenly through a frame, and leaves its bow to the voltage.
        smooth = self.denoised[:, 0]
        reference_bow = _bow(self.reference.astype(complex)).real
        bow = _bow(smooth) + 1j * reference_bow * smooth
        bow_noise, jumps = _roughness(self.voltage, levels[:, 0].max())
        # A small step of the voltage may show only in the current.
        other_noise, other_jumps = _roughness(both[:, 1], levels[:, 1].max())
        jumps = np.where(jumps != 0, jumps, -1j * reactance * other_jumps)
        bow_noise = np.where(bow_noise > 0, bow_noise, reactance * other_noise)
        steps = np.argsort(-abs(jumps))[: min(MOST_STEPS, np.count_nonzero(jumps))]
        self.steps = len(steps)

        self.drive = np.zeros((len(voltage), kernel.DRIVE))
        self.drive[:, : kernel.JUMP] = np.column_stack([self.voltage, bow]).view(float)
        self.drive[steps, kernel.JUMP : kernel.WHICH] = jumps[steps, None].view(float)
        self.drive[steps, kernel.WHICH] = range(self.steps)
        self.drive[steps, kernel.IS_STEP] = 1
        self.drive[1:, kernel.TURN] = np.diff(self.reference)
        jumps[steps] = 0  # the others came at any time in their frames
        self.input_noise = np.column_stack(
            [
                np.hypot(levels[:, 0], uncertainty[:, None]),
                np.hypot(bow_noise, abs(jumps) / 12**0.5),
            ]
        )

        has_field = np.isfinite(recorded.field).sum() > 2
        field = filled(recorded.field)[0] if has_field else np.zeros(len(voltage))
        self.field_noise = max(white_level(field), _LEAST_FIELD_NOISE)
        self.plays_field = has_field and plays_field
        self.compares_field = has_field and not plays_field
        if self.plays_field:
            first = field[: max(recorded.quiet_frames, 1)].mean()
            self.drive[1:, kernel.PLAYED_FIELD] = (field[1:] + field[:-1]) / 2 - first
        compared = np.where(self.compares_field, recorded.field, np.nan)
        self.measured = np.column_stack([self.current.real, self.current.imag, compared])
        # A current's noise is mostly a share of it, and a fault multiplies it.
        size = np.nan_to_num(abs(self.current))
        growth = np.maximum(size / max(float(np.median(size)), 0.5), 1)
        self.noise = np.column_stack(
            [levels[:, 1] * growth[:, None], np.full(len(size), self.field_noise)]
        )
        self.angle_walk = np.zeros(len(voltage))
        if recorded.frequency is not None:
            self._allow_for_integration(recorded.frequency, reactance, both[:, 1])

    def _allow_for_integration(self, recorded: Array, reactance: float, current: Complex) -> None:
        """Add the errors of an angle that is the integral of a frequency.

        The frequency's noise and its gaps make the angle walk. Beside a step of the voltage, the
        angle is in doubt by as much as the machine's load angle jumped.
        """
        frequency, in_gaps = filled(recorded)
        level = max(white_level(frequency), _resolution(recorded) / 12**0.5)
        # Its noise would bias the fit of its lag to zero.
        denoised = without(frequency[:, None], only_noise(frequency[:, None], np.array([level])))
        self.drive[1:, kernel.FREQUENCY_CHANGE] = np.diff(denoised[:, 0])
        self.angle_walk = np.hypot(level, in_gaps) * self.period

        load_angle = np.unwrap(np.angle(1 + 1j * reactance * current / self.voltage))
        angle = np.unwrap(np.angle(self.voltage))
        load_angle_leaps = abs(np.diff(load_angle, prepend=load_angle[0]))
        angle_leaps = abs(np.diff(angle, prepend=angle[0]))
        leaps = np.maximum(load_angle_leaps, angle_leaps)
        width = 2 * round(_FREQUENCY_WINDOW / self.period) + 1
        near_steps = maximum_filter1d(leaps * self.drive[:, kernel.IS_STEP], width)
        doubt = np.hypot(near_steps, _LIKELY_LAG * level)
        self.input_noise[:, 1] = np.hypot(self.input_noise[:, 1], doubt * abs(self.voltage))
        self.noise[:, 1] = np.hypot(self.noise[:, 1], doubt * abs(current))

    @property
    def starts_in_motion(self) -> bool:
        return not self.recorded.quiet_frames

    def first_rest(self) -> tuple[complex, complex, float]:
        """A guess of the voltage, the power and the slip at rest, as of the first frame."""
        power = self.voltage * self.current.conj()
        if self.starts_in_motion:  # its swings are about where it rested
            reactance = self._reactance
            size = float(np.median(abs(self.voltage)))
            mean = complex(np.nanmean(power))
            internal = self.voltage[0] + 1j * reactance * self.recorded.current[0]
            lead = np.angle(size + 1j * reactance * mean.conjugate() / size)
            return size * np.exp(1j * (np.angle(internal) - lead)), mean, 0.0
        frames = np.arange(min(self.recorded.quiet_frames, round(AT_REST / self.period) + 2))
        angles = np.unwrap(np.angle(self.voltage[frames])) + self.reference[frames]
        slope, angle = np.polyfit(frames, angles, 1)
        voltage = abs(self.voltage[frames]).mean() * np.exp(1j * angle)
        return voltage, complex(np.nanmean(power[frames])), slope / self.period


def turning_reference(voltage: Complex, period: float) -> Array:
    """Return an angle for each frame, from zero, that follows the voltage's but for its steps."""
    turns = np.angle(voltage[1:] * voltage[:-1].conj())
    if np.isfinite(turns).sum() < 2:
        return np.zeros(len(voltage))
    width = 2 * round(_REFERENCE_WINDOW / period / 2) + 1
    turns = median_filter(filled(turns)[0], width, mode="reflect")
    for _ in range(2):
        turns = uniform_filter1d(turns, width, mode="reflect")
    return np.r_[0.0, np.cumsum(turns)]


def _resolution(values: Array) -> float:
    """Return the least step between two values, which shows how they were rounded."""
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    return float(steps.min()) if len(steps) else 0.0


def white_level(values: Array) -> float:
    """Find the noise from the median second difference, whose normal quantile is 0.6745."""
    return float(np.median(abs(np.diff(values, 2)))) / 0.6745 / _SECOND_DIFFERENCE


def filled(values: np.ndarray) -> tuple[np.ndarray, Array]:
    """Fill the gaps with straight lines. Also returns how far those may be off."""
    frames = np.arange(len(values))
    known = np.flatnonzero(np.isfinite(values))
    joined = np.interp(frames, known, values[known])
    after = np.searchsorted(known, frames).clip(1, len(known) - 1)
    slopes = np.diff(values[known]) / np.diff(known)
    around = np.r_[slopes[0], slopes, slopes[-1]]
    bend = np.maximum(
        abs(around[after - 1] - around[after]), abs(around[after + 1] - around[after])
    )
    return joined, ~np.isfinite(values) * bend * (known[after] - known[after - 1]) / 2


def _spikes(phasors: Complex, reactance: float, levels: Array) -> np.ndarray:
    """Frames with a gross error. The voltage behind the reactance cannot leap, even in a fault."""
    voltage = filled(phasors[:, 0])[0]
    current = filled(phasors[:, 1])[0]
    is_whole = np.isfinite(phasors).all(axis=1)
    if not reactance:  # a source of current has no such voltage, but a fault moves both phasors
        sizes = abs(_off_cubic(voltage)), abs(_off_cubic(current) / np.median(abs(current)))
        is_voltages = _is_lone(_off_cubic(voltage), levels[0]) & (sizes[1] < sizes[0] / 5)
        is_currents = _is_lone(_off_cubic(current), levels[1]) & (sizes[0] < sizes[1] / 50)
        return np.asarray(is_whole & (is_voltages | is_currents))
    drop = 1j * reactance * current
    leaps = _off_cubic(voltage + drop)
    is_lone = _is_lone(leaps, np.hypot(levels[0], reactance * levels[1])) & is_whole
    return is_lone & (abs(leaps) > (abs(_off_cubic(voltage)) + abs(_off_cubic(drop))) / 2)


def _off_cubic(values: Complex) -> Complex:
    """Return how far each is from the cubic through its four neighbours."""
    return np.pad(np.diff(values, 4) / 6, 2)


def _is_lone(leaps: Complex, level: float) -> np.ndarray:
    noise = _OFF_CUBIC * level
    # A lone error puts the frames beside it off by two thirds as much, and a step does not.
    rest = np.max([abs(np.roll(leaps, side) + leaps * 2 / 3) for side in (-1, 1)], axis=0)
    return (abs(leaps) > _BEYOND_NOISE * noise) & (rest < abs(leaps) / 5 + noise)


def _curvatures(phasor: Complex) -> tuple[Complex, Complex]:
    """The second differences at both ends of the interval before each frame."""
    curvature = np.diff(phasor, 2)
    curvature = np.r_[curvature[[0, 0]], curvature, curvature[-1]]
    return curvature[:-1], curvature[1:]


def _bow(voltage: Complex) -> Complex:
    """Return how far the voltage's mean over each frame is from a straight line's.

    That is -curvature / 12, by van Leer's limiter: the mean where it is smooth, none at a jump.
    """
    before, after = _curvatures(voltage)
    sizes = np.maximum(abs(before) + abs(after), 1e-300)
    return -(before * abs(after) + after * abs(before)) / sizes / 12


def _roughness(phasor: Complex, level: float) -> tuple[Array, Complex]:
    """Return the bow's standard deviation, from the gap between its two estimates; and any jump.

    A jump makes the second differences at its frame's two ends equal and opposite. The frames
    beside it have one of those, and a far smaller one that may have any sign.
    """
    before, after = _curvatures(phasor)
    sizes = abs(np.array([before, after]))
    is_large = sizes > _BEYOND_NOISE * _SECOND_DIFFERENCE * level
    is_jump = is_large.all(axis=0) & ((before * after.conj()).real < 0)
    is_jump &= sizes.min(axis=0) > _LEAST_BALANCE * sizes.max(axis=0)
    return is_large.any(axis=0) * abs(before - after) / 24, is_jump * (before - after) / 2
