"""Whether a plant forces a lasting oscillation, or only answers it.

The voltage is played into the stated model, and the power that this leaves unexplained is searched
for tones. At one frequency, a periodic input and a wrong model both leave one. Two things tell them
apart: a wrong model was as wrong before the oscillation began, and only a source sends out energy.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from gridsweep.oscillations.energy import energy_flow
from gridsweep.oscillations.oscillation import Cause, Oscillation
from gridsweep.oscillations.tones import BEYOND_NOISE, Demodulator, Tone, lasting_tones, sizes
from models.playback import inverter_step
from models.playback.model import PlantModel
from models.playback.plain import PlainPlayback
from models.playback.terminals import Signals, Terminals, turning_reference
from models.pmus.noise import noise_levels
from numerics.arrays import Array, Complex, Mask

SAME_TONE = 0.05  # the share by which two frequencies of one oscillation may differ
# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_LEAST_SHARE = 0.05  # of the modelled swing, and of the plant's whole one, that is unexplained
_HELD = 1 / 3  # of that share, which a model that held before had at most
_LEAST_BEFORE = 2.0  # seconds of data that test the model before the onset
_SETTLING = 3.0  # seconds after a start or a gap, in which a playback rings
_LEAST_SEEN = 0.3  # of an unexplained tone, in the measurements; or else the playback rings
_DECAYED = 0.6  # the last quarter's size over the first's, of a swing that is dying away
_SLOW_RISE = 2.0  # windows of an envelope
_LEAP = 5.0  # times the voltage's usual change in a frame
_CLEARLY = 3.0  # times less that one input must leave over than the other
_ALIKE = 1.5  # times, between the sizes of two oscillations
_PROBE = 1e-3  # pu of a trial input
_LEAST_SWING = 5e-4  # pu of power; smaller tones are the grid's own modes in the loads' noise


class _Evidence(NamedTuple):
    share: float  # unexplained, during the oscillation
    share_before: float  # NaN if no data before it could show one so large
    swung_as_far: bool  # before it, so that no limit is met for the first time
    is_source: bool  # of energy, by far more than its model is
    came_by_itself: bool  # at once or before the record, and not with a step of the voltage
    decays: bool


class _Envelopes(NamedTuple):
    """Signals at one tone's frequency, as (frame, 2): P and Q, or the voltage's angle and ln V."""

    demodulator: Demodulator
    measured: Complex
    modelled: Complex
    unexplained: Complex
    voltage: Complex

    @property
    def swing(self) -> Array:
        """The model's swing. One that holds its power gets that of 1 pu of admittance."""
        return sizes(np.hstack([self.modelled, self.voltage[:, 1:]]))


def examine(model: PlantModel, terminals: Terminals, start: float = 0.0) -> list[Oscillation]:
    """Return a plant's lasting oscillations, the most notable first.

    Args:
        start: the time of the first frame.
    """
    with np.errstate(all="ignore"):  # a playback may run away
        examination = _Examination(model, terminals, start)
        found = [*filter(None, map(examination.of_unexplained, examination.unexplained_tones()))]
        for tone in examination.measured_tones:
            if all(abs(tone.frequency / other.frequency - 1) > SAME_TONE for other in found):
                found.append(examination.of_measured(tone))
    return sorted(found, key=lambda oscillation: -oscillation.cause)


def power_noise(terminals: Terminals, reactance: float | None) -> float:
    """Return the white noise of P and Q together, with what the voltage's makes in a playback."""
    phasors = np.column_stack([terminals.voltage, terminals.current])
    turned = phasors * np.exp(-1j * turning_reference(terminals.voltage, terminals.period))[:, None]
    voltage, current = np.nan_to_num(noise_levels(turned)).max(axis=0)
    return float(np.sqrt(2) * np.hypot(voltage / (reactance or 1), current))


def measured_tones(terminals: Terminals, noise: float) -> list[Tone]:
    """Return the lasting oscillations of a plant's power that are worth a word."""
    power = _parts(terminals.voltage * terminals.current.conj())
    return [
        tone for tone in lasting_tones(power, terminals.period, noise) if tone.size > _LEAST_SWING
    ]


def _parts(power: Complex) -> Array:
    return np.where(np.isnan(power)[:, None], np.nan, np.column_stack([power.real, power.imag]))


class _Examination:
    def __init__(self, model: PlantModel, terminals: Terminals, start: float) -> None:
        self._model = model
        self._terminals = terminals
        self._start = start
        self._period = terminals.period
        signals = Signals(terminals, model.reactance, plays_field=False)
        self._playback = PlainPlayback(model, signals)
        self._noise = power_noise(terminals, model.reactance)
        self.measured_tones = measured_tones(terminals, self._noise)
        self._measured = _parts(signals.voltage * signals.current.conj())
        self._modelled = _parts(self._playback.powers()[:, 0])
        self._unexplained = self._measured - self._modelled
        self._unexplained[self._after_long_gaps()] = np.nan
        angle = np.unwrap(np.angle(signals.voltage)) + signals.reference
        angle -= np.linspace(angle[0], angle[-1], len(angle))
        self._voltage = np.column_stack([angle, np.log(abs(signals.voltage))])

    def unexplained_tones(self) -> list[Tone]:
        return lasting_tones(self._unexplained, self._period, self._noise)

    def of_measured(self, tone: Tone) -> Oscillation:
        """Describe an oscillation that leaves no tone of note unexplained."""
        envelopes = self._envelopes(tone)
        found = self._described(tone, envelopes)
        if self._is_self_excited(tone, envelopes):
            return replace(found, cause=Cause.unstable)
        if np.isfinite(found.unexplained):
            return found
        return replace(found, cause=Cause.undecided, reason="its model runs away in a playback")

    def of_unexplained(self, tone: Tone) -> Oscillation | None:
        """Judge a tone that the model leaves over; None if it is slight, or the playback's own."""
        envelopes = self._envelopes(tone)
        found = self._described(tone, envelopes)
        measured = _typical(sizes(envelopes.measured), tone)
        voltage = _typical(sizes(envelopes.voltage), tone)
        is_seen = measured + voltage / (self._model.reactance or 1) > _LEAST_SEEN * tone.size
        whole_swing = max((other.size for other in self.measured_tones), default=0.0)
        is_slight = tone.size < max(_LEAST_SHARE * whole_swing, _LEAST_SWING)
        if is_slight or not (is_seen and found.unexplained > _LEAST_SHARE):
            return None
        if self._is_self_excited(tone, envelopes):
            return replace(found, cause=Cause.unstable)
        if tone.size < BEYOND_NOISE * self._ringing(tone, envelopes.demodulator):
            return None
        cause, reason = _judged(self._evidence(tone, envelopes, found))
        found = replace(found, cause=cause, reason=reason)
        return self._with_input(found, tone, envelopes) if cause >= Cause.undecided else found

    def _envelopes(self, tone: Tone) -> _Envelopes:
        demodulator = Demodulator(tone.frequency, self._period)
        signals = self._measured, self._modelled, self._unexplained, self._voltage
        return _Envelopes(demodulator, *map(demodulator.envelope, signals))

    def _ringing(self, tone: Tone, demodulator: Demodulator) -> float:
        """Return the size of the tone that the voltage's noise alone makes in the playback.

        On a stiff bus a machine has a mode of its own, which magnifies that noise many times.
        """
        powers = self._playback.noise_powers()
        envelopes = demodulator.envelope(np.hstack([powers.real, powers.imag]))
        return _typical(sizes(envelopes), tone) / np.sqrt(powers.shape[1])

    def _is_self_excited(self, tone: Tone, envelopes: _Envelopes) -> bool:
        """Say whether the model goes on so at a still voltage, and about as far as the plant.

        The two then drift apart in phase, however right the model is.
        """
        if not (self._model.layout.controllers or self._model.layout.inverters):
            return False  # with no controls, it swings on only for want of damping
        start, stop = tone.frames.start, tone.frames.stop
        free_power = _parts(self._playback.powers(still_from=(3 * start + stop) // 4)[:, 0])
        free = sizes(envelopes.demodulator.envelope(free_power))
        measured = sizes(envelopes.measured)
        last_quarter = replace(tone, frames=slice((start + 3 * stop) // 4, stop))
        ratio = np.divide(_typical(free, last_quarter), _typical(measured, last_quarter))
        return 1 / _ALIKE < ratio < _ALIKE and not _decays(free[tone.frames])

    def _after_long_gaps(self) -> Mask:
        """Mark the frames in which the playback rings from a voltage that was only guessed."""
        missing = np.isnan(self._terminals.voltage)
        is_long = np.r_[False, False, missing[2:] & missing[1:-1] & missing[:-2]]
        frames = round(_SETTLING / self._period)
        return np.asarray(
            maximum_filter1d(is_long, frames, origin=(frames - 1) // 2, mode="constant")
        )

    def _flow(self, power: Complex, voltage: Complex, tone: Tone) -> float:
        """Return the dissipating energy flow of these envelopes, in MW rad/s."""
        return _typical(energy_flow(power, voltage, tone.frequency), tone) * self._model.layout.mva

    def _described(self, tone: Tone, envelopes: _Envelopes) -> Oscillation:
        demodulator = envelopes.demodulator
        unexplained = sizes(envelopes.unexplained)
        beyond_noise = np.sqrt(np.maximum(unexplained**2 - demodulator.noise(self._noise) ** 2, 0))
        was_on = tone.frames.start < demodulator.width // 2
        return Oscillation(
            cause=Cause.answers,
            frequency=tone.frequency,
            began=np.nan if was_on else self._start + tone.frames.start * self._period,
            ended=self._start + (tone.frames.stop - 1) * self._period,
            energy_flow=self._flow(envelopes.measured, envelopes.voltage, tone),
            unexplained=_typical(beyond_noise / envelopes.swing, tone),
        )

    def _evidence(self, tone: Tone, envelopes: _Envelopes, found: Oscillation) -> _Evidence:
        demodulator = envelopes.demodulator
        unexplained = sizes(envelopes.unexplained)
        measured = sizes(envelopes.measured)
        swing, noise = envelopes.swing, demodulator.noise(self._noise)
        onset, half = tone.frames.start, demodulator.width // 2
        frames = np.arange(len(swing))
        # Before the onset, only those frames count in which a model so wrong would have shown.
        tests = (frames >= _SETTLING / self._period) & (frames < onset - half) & (unexplained >= 0)
        tests &= np.minimum(measured, found.unexplained * swing) > BEYOND_NOISE * noise
        shares = np.sqrt(np.maximum(unexplained**2 - noise**2, 0))[tests] / swing[tests]

        is_near = abs(frames - onset) <= half
        has_step = self._has_step(is_near, tone)
        rise = _rise_frames(unexplained, tone)
        grows = _decays(unexplained[tone.frames][::-1]) or rise > _SLOW_RISE * demodulator.width
        modelled_flow = self._flow(envelopes.modelled, envelopes.voltage, tone)
        return _Evidence(
            share=found.unexplained,
            share_before=np.median(shares)
            if tests.sum() * self._period >= _LEAST_BEFORE
            else np.nan,
            swung_as_far=bool((swing[tests] >= _typical(swing, tone)).any()),
            is_source=found.energy_flow > max(2 * modelled_flow, 0),
            came_by_itself=not (has_step or grows),
            decays=_decays(unexplained[tone.frames]),
        )

    def _has_step(self, among: Mask, tone: Tone) -> bool:
        """Say whether the voltage leaps in some frames, by far more than it moves in the tone."""
        leaps = np.r_[0, sizes(np.diff(self._voltage, axis=0))]
        return bool(leaps[among].max() > _LEAP * np.percentile(leaps[tone.frames], 90))

    def _with_input(self, found: Oscillation, tone: Tone, envelopes: _Envelopes) -> Oscillation:
        """Find the input that explains the tone, by least squares in each frame.

        For the unexplained envelope z, and an input's gain g on P and Q, u = g* z / |g|^2. The
        input that leaves clearly less of |z - g u| is named.
        """
        layout = self._model.layout
        times = (np.arange(len(self._measured)) - 0.5) * self._period  # of each frame's middle
        probe = _PROBE * np.cos(2 * np.pi * tone.frequency * times)
        powers = self._playback.powers(np.array([[0, 1, 0], [0, 0, 1]]) * probe[:, None, None])
        unexplained = envelopes.unexplained[tone.frames]
        left, amplitudes = [], []
        for lane in (1, 2):
            response = envelopes.demodulator.envelope(_parts(powers[:, lane] - powers[:, 0]))
            gain = response[tone.frames] / _PROBE
            inputs = (gain.conj() * unexplained).sum(axis=1) / sizes(gain) ** 2
            over = sizes(unexplained - gain * inputs[:, None])
            left.append(_median(np.where(sizes(gain) > 0, over, sizes(unexplained))))
            amplitudes.append(_median(abs(inputs)))
        best = int(np.argmin(left))
        if not left[1 - best] > _CLEARLY * left[best]:
            return replace(found, enters_by=" or ".join(layout.inputs))
        of_machines = sum(machine.mva for machine in layout.machines)
        scales = (
            (of_machines, 1.0)
            if of_machines
            else (layout.mva, layout.mva * inverter_step.Q_PER_FIELD)
        )
        return replace(found, enters_by=layout.inputs[best], size=amplitudes[best] * scales[best])


def _typical(course: Array, tone: Tone) -> float:
    return _median(course[tone.frames])


def _median(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def _rise_frames(envelope: Array, tone: Tone) -> int:
    """Count the frames in which an envelope first rises from 15% to 75% of the tone's size."""
    low = 0.15 * tone.size
    high = 0.75 * tone.size
    reached = tone.frames.start + int(np.argmax(envelope[tone.frames.start :] >= high))
    is_rising = (envelope > low) & (envelope < high)
    return int(np.argmin(np.r_[is_rising[:reached][::-1], False]))


def _decays(envelope: Array) -> bool:
    """Say whether each quarter of an envelope is smaller than the last, as in a ringdown."""
    known = envelope[np.isfinite(envelope)]
    if len(known) < 4:
        return False
    quarters = np.array([*map(np.median, np.array_split(known, 4))])
    return bool((np.diff(quarters) < 0).all() and quarters[-1] < _DECAYED * quarters[0])


def _judged(found: _Evidence) -> tuple[Cause, str]:
    flow = "the plant sends out its energy" if found.is_source else "the plant is no source of it"
    dominates = found.share >= 1
    if found.decays:
        return Cause.wrong_model, "what the model leaves unexplained dies away, as a swing does"
    if np.isnan(found.share_before):
        untested = "no data before it test the model"
        if found.is_source and found.came_by_itself:
            return Cause.forced, f"{flow}; but {untested}, and an unstable control would look alike"
        return (
            Cause.undecided if found.is_source or dominates else Cause.wrong_model,
            f"{flow}, and {untested}",
        )
    if found.share_before < _HELD * found.share:
        held = f"the model held within {max(found.share_before, 0.01):.0%} before it"
        if found.is_source:
            return Cause.forced, f"{flow}, and {held}"
        if dominates or (found.swung_as_far and found.share_before < _HELD**2 * found.share):
            misses = f"now misses {found.share:.0%} of its swing"
            return Cause.forced, f"{held}, and {misses}, though no energy shows a source"
        return Cause.undecided, f"{held}, but {flow}; a unit may have changed"
    failed = f"the model was {found.share_before:.0%} off before it too"
    return (
        Cause.undecided if found.is_source and dominates else Cause.wrong_model,
        f"{flow}, and {failed}",
    )
