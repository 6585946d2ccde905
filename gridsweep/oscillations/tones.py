"""Oscillations that last, found by their spectrum and followed by their envelopes."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from numerics.arrays import Array, Complex, Mask

LOWEST = 0.1  # Hz; slower swings are a governor's own, and need minutes of data
_HIGHEST = 0.25  # of the frame rate
_LEAST_CYCLES = 5  # that a lasting oscillation has
LEAST_SECONDS = 6.0  # likewise
_WINDOW_CYCLES = 3  # of an envelope's window
_LEAST_WINDOW = 2.0  # seconds
BEYOND_NOISE = 3.0  # times the envelope that white noise has
_PADDING = 8  # of the spectrum
_MOST_TRIED = 8  # peaks of the spectrum
_LEAST_PEAK = 0.05  # of the highest one's amplitude
_ABOVE_NEIGHBOURS = 4.0  # times the median amplitude, from half the frequency to twice it
_STEADY = 0.5  # of its largest size, which it keeps for that long
_ON = 0.3  # of its usual size, above which an oscillation is on
_HARMONIC = 0.015  # the share by which a harmonic's frequency may be off


@dataclass(frozen=True)
class Tone:
    frequency: float  # Hz
    frames: slice  # in which it is on
    size: float  # its median amplitude there


class Demodulator:
    """Turns signals into their complex envelopes z at one frequency, with x = Re(z exp(j w t)).

    The window is Hann's, of a few cycles. Missing frames count for nothing in it.
    """

    def __init__(self, frequency: float, period: float) -> None:
        self.frequency = frequency
        self._period = period
        cycles = max(_WINDOW_CYCLES, round(_LEAST_WINDOW * frequency))
        self.width = round(cycles / frequency / period) | 1
        self.band = 0.5 / (self.width * period)  # Hz to either side, which it passes all but whole
        window = np.hanning(self.width + 2)[1:-1]
        self._window = window / window.sum()

    def envelope(self, signals: Array) -> Complex:
        """Take (frame, signal). It is NaN where over a quarter of the window is missing."""
        known = np.isfinite(signals)
        weight = self._smoothed(known.astype(float)).real.clip(1e-9)
        level = self._smoothed(np.where(known, signals, 0)).real / weight
        turning = np.exp(-2j * np.pi * self.frequency * self._period * np.arange(len(signals)))
        envelope = 2 * self._smoothed(np.where(known, signals - level, 0) * turning[:, None])
        return np.where(weight > 0.75, envelope / weight, np.nan)

    def noise(self, level: float) -> float:
        """Return the root mean square envelope of white noise with that standard deviation."""
        return 2 * level * float(np.linalg.norm(self._window))

    def _smoothed(self, signals: Complex | Array) -> Complex:
        count = fft.next_fast_len(len(signals) + self.width)
        product = fft.fft(signals, count, axis=0) * fft.fft(self._window, count)[:, None]
        return np.asarray(fft.ifft(product, axis=0)[self.width // 2 :][: len(signals)])


def sizes(envelopes: Complex) -> Array:
    """Return the amplitude of (frame, signal) together."""
    return np.asarray(np.linalg.norm(envelopes, axis=1))


def lasting_tones(signals: Array, period: float, noise: float) -> list[Tone]:
    """Find the oscillations in (frame, signal), the largest first, each by its fundamental.

    Args:
        noise: the standard deviation of the signals' white noise together.
    """
    if len(signals) * period < LEAST_SECONDS:
        return []
    tones: list[Tone] = []
    for frequency in _peaks(signals, period):
        if not any(_is_near(frequency, tone, period) for tone in tones):
            tone = _followed(signals, period, noise, frequency)
            if tone and not any(_is_near(tone.frequency, other, period) for other in tones):
                tones.append(tone)
    fundamentals = [tone for tone in tones if not any(_is_harmonic(tone, of) for of in tones)]
    return sorted(fundamentals, key=lambda tone: -tone.size)


def _is_near(frequency: float, tone: Tone, period: float) -> bool:
    """Say whether a frequency is within the band of a tone's envelope."""
    return abs(frequency - tone.frequency) < Demodulator(tone.frequency, period).band


def _is_harmonic(tone: Tone, of: Tone) -> bool:
    ratio = tone.frequency / of.frequency
    overlap = min(tone.frames.stop, of.frames.stop) - max(tone.frames.start, of.frames.start)
    is_together = overlap > (tone.frames.stop - tone.frames.start) / 2
    return is_together and ratio > 1.5 and abs(ratio / round(ratio) - 1) < _HARMONIC


def _peaks(signals: Array, period: float) -> list[float]:
    """Return the frequencies at which the spectrum stands out, the highest peak first."""
    frequencies, amplitudes = _spectrum(signals, period)
    inner = amplitudes[1:-1]
    is_peak = (inner > amplitudes[:-2]) & (inner >= amplitudes[2:])
    is_peak &= (frequencies[1:-1] >= LOWEST) & (frequencies[1:-1] <= _HIGHEST / period)
    peaks = 1 + np.flatnonzero(is_peak)
    found: list[int] = []
    for peak in peaks[np.argsort(-amplitudes[peaks])][: 4 * _MOST_TRIED]:
        stands_out = amplitudes[peak] > _ABOVE_NEIGHBOURS * np.median(
            amplitudes[peak // 2 : 2 * peak]
        )
        if stands_out and (not found or amplitudes[peak] > _LEAST_PEAK * amplitudes[found[0]]):
            found.append(peak)
    return [*frequencies[found][:_MOST_TRIED]]


def _spectrum(signals: Array, period: float) -> tuple[Array, Array]:
    """Return frequencies and amplitudes. A fault's peaks are cut off, lest they hide the rest."""
    known = np.isfinite(signals)
    width = round(1 / LOWEST / period)
    sums, counts = (
        uniform_filter1d(x, width, axis=0) for x in (np.where(known, signals, 0), known * 1.0)
    )
    swings = np.where(known, signals - sums / counts.clip(1e-9), 0)
    usual = np.percentile(abs(swings), 95, axis=0)
    swings = swings.clip(-2 * usual, 2 * usual) * _tapered(len(signals))[:, None]
    count = fft.next_fast_len(_PADDING * len(signals))
    return fft.rfftfreq(count, period), sizes(fft.rfft(swings, count, axis=0))


def _tapered(count: int) -> Array:
    """Tukey's window, which falls away in the first tenth and the last."""
    from_end = np.minimum(np.arange(count) + 0.5, count - 0.5 - np.arange(count)) / count
    return np.asarray(np.sin(np.pi / 2 * np.minimum(from_end / 0.1, 1)) ** 2)


def _followed(signals: Array, period: float, noise: float, frequency: float) -> Tone | None:
    """Find when an oscillation near that frequency is on; None if it does not last."""
    demodulator = Demodulator(frequency, period)
    phasors = demodulator.envelope(signals)
    envelope = sizes(phasors)
    known = np.flatnonzero(np.isfinite(envelope))
    least = round(max(_LEAST_CYCLES / frequency, LEAST_SECONDS) / period)
    if len(known) < least - demodulator.width // 2:
        return None
    envelope = np.interp(np.arange(len(envelope)), known, envelope[known])
    lowest = minimum_filter1d(envelope, least, mode="constant")
    held = np.where(lowest > _STEADY * maximum_filter1d(envelope, least), lowest, 0)
    if not held.any():
        return None
    frames = _run_around(envelope > _ON * held.max(), int(held.argmax()))
    size = float(np.median(envelope[frames]))
    begins = frames.start + int(np.argmax(envelope[frames] > size / 2))  # a step's middle
    frames = slice(begins, frames.stop)
    if frames.stop - begins < least or not size > BEYOND_NOISE * demodulator.noise(noise):
        return None
    turn = np.angle(np.nansum(phasors[frames][1:] * phasors[frames][:-1].conj()))
    if abs(turn) / (2 * np.pi * period) > demodulator.band:  # it leaks from another frequency
        return None
    frequencies, amplitudes = _spectrum(signals[frames], period)
    is_near = abs(frequencies - frequency) < demodulator.band
    return Tone(_summit(frequencies, amplitudes * is_near), frames, size)


def _run_around(is_on: Mask, frame: int) -> slice:
    off = np.r_[-1, np.flatnonzero(~is_on), len(is_on)]
    after = np.searchsorted(off, frame)
    return slice(int(off[after - 1]) + 1, int(off[after]))


def _summit(frequencies: Array, amplitudes: Array) -> float:
    """Return the top of the parabola through the highest amplitude and its neighbours."""
    peak = int(amplitudes[1:-1].argmax()) + 1
    before, top, after = amplitudes[peak - 1 : peak + 2]
    shift = (before - after) / min(2 * (before - 2 * top + after), -1e-300)
    return float(frequencies[peak] + shift * frequencies[1])
