"""A recording's voltage played into a model, and how far its P and Q are from the recorded ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from filters.regression import Evidence, Indices, Posterior
from models.operating_point import Array
from models.playback import kernel as model
from models.playback.terminals import Signals
from numerics.chi_square import BAND
from numerics.products import in_blocks
from numerics.vectors import LANES
from pipeline.calibration.fitting.copies import Start
from pipeline.calibration.fitting.fit import Fit, shortened, smooth
from pipeline.calibration.fitting.parameters import MAGNITUDE, OWN, SLIP
from pipeline.store.plants import SIGNALS

# These constants were set by trial; see "How the defaults were chosen" in docs/filters.md.
_SETTLING = 0.5  # seconds, in which the state of a machine in motion is found
_STEPS_IN_MOTION = 3
_REST_NUDGE = 1e-5  # well above the rounding of a smoothed state
_RUN_AWAY = 1e3  # pu; no error counts as more
_AVERAGED = 0.1  # seconds, over which errors are averaged before they are judged
_BEYOND_NOISE = 2.0  # times what the noise alone gives
_SAME_MISFIT = 0.02  # the misfit of a right model, from simulators' own errors, is about this


@dataclass(frozen=True)
class Playback:
    """On the machine's base, with a last axis for the `SIGNALS`, and NaN for one not compared."""

    simulated: Array  # (frame, signal)
    noiseless: Array  # P and Q from the denoised voltage, averaged
    noiseless_error: float  # the root mean square error of those two together
    error: Array  # root mean square
    noise: Array  # what the noise alone would make of that
    misfit: float  # the error beyond the noise, as a share of the plant's response
    response: float  # of the power: its root mean square change

    def is_worse_than(self, other: "Playback") -> bool:
        """Say whether its misfit is larger, by more than playbacks of right models differ."""
        return self.misfit > other.misfit + _SAME_MISFIT

    def gap(self, better: "Playback") -> float:
        """Return the distance to a better model's power, as a share of the response.

        If that model is right, this one's mean square error exceeds its by the distance squared.
        No more is counted than the recording bears out so.
        """
        frames = min(len(self.noiseless), len(better.noiseless))
        squares = ((self.noiseless[:frames] - better.noiseless[:frames]) ** 2).sum(axis=1)
        excess = max(self.noiseless_error**2 - better.noiseless_error**2, 0.0)
        return float(np.sqrt(min(np.nan_to_num(squares, nan=1e6).mean(), excess)) / self.response)


def recorded(signals: Signals) -> Array:
    power = signals.voltage * signals.current.conj()
    return np.column_stack([power.real, power.imag, signals.recorded.field])


def play_back(fit: Fit, changes: Array, events: Sequence[int]) -> list[Playback]:
    """With these figures. Each event's start, step times and PMU errors come from the fit."""
    whole, deviations = fit.given_figures(changes)
    playbacks = []
    for event in events:
        signals, at = fit.plant.events[event], fit.of_event(event, whole)
        rest = len(at) - OWN + np.arange(MAGNITUDE, SLIP + 1)
        # With no frames at rest, the set points are known only from the playback.
        spreads = fit.spreads if signals.starts_in_motion else deviations
        for _ in range(_STEPS_IN_MOTION if signals.starts_in_motion else 1):
            at[rest] += _rest_correction(fit, event, at, rest, fit.of_event(event, spreads)[rest])
        (start,) = fit.plant.starts([event], at[None], [np.zeros(0, int)])
        simulated = simulate(signals, start, _first_state(fit, event, start), _first_frame(signals))
        playbacks.append(_compared(signals, simulated))
    return playbacks


def _first_frame(signals: Signals) -> int:
    if not signals.starts_in_motion:
        return 0
    return min(round(_SETTLING / signals.period), (len(signals.drive) - 1) // 2)


def _first_state(fit: Fit, event: int, start: Start) -> Array:
    """Return the state that a playback starts from: the rest, or else the smoothed one."""
    signals, state = fit.plant.events[event], start.copies.lanes[0, :, 0].copy()
    if signals.starts_in_motion:
        smoothed = smooth(fit.plant, event, start, fit.filtered[event].levels)[1]
        state[fit.plant.states] = smoothed[_first_frame(signals)]
        state[[model.MORE_TM, model.MORE_EFD]] = 0
    return np.asarray(state)


def _rest_correction(fit: Fit, event: int, at: Array, rest: Indices, spreads: Array) -> Array:
    """Return the change of the plant's first rest that best suits its playback.

    A filter forgets its start, and a playback does not: an exciter that nearly integrates turns an
    error of 0.00005 pu in its set point into a drift of Q as large as a mild event. This is one
    Gauss-Newton step on the playback's errors, and stays within the 95% intervals of the `spreads`.
    """
    plant, signals = fit.plant, fit.plant.events[event]
    rows = np.tile(at, (1 + len(rest), 1))
    rows[1 + np.arange(len(rest)), rest] += _REST_NUDGE
    starts = plant.starts([event] * len(rows), rows, [np.zeros(0, int)] * len(rows))
    starts += [starts[0]] * (LANES - len(starts))
    constants = np.column_stack([start.copies.constants[0, :, 0] for start in starts])
    lanes = np.column_stack([_first_state(fit, event, start) for start in starts])

    later = slice(_first_frame(signals) + 1, None)
    drive = signals.drive[later]
    offsets, out = np.zeros((len(drive), 4, LANES)), np.empty((len(drive), len(SIGNALS), LANES))
    constants, lanes = in_blocks(constants)[0], in_blocks(lanes)[0]
    model.play(constants, lanes, drive, starts[0].record.steps, offsets, out)

    from_voltage = signals.input_noise[later].max(axis=1) / plant.reactance
    noise = np.hypot(signals.noise[later, :2].max(axis=1), from_voltage)[:, None]
    errors = (signals.measured[later, :2] - out[:, :2, 0]) / noise
    slopes = (out[:, :2, 1 : len(rows)] - out[:, :2, :1]) / (_REST_NUDGE * noise[..., None])
    if not np.isfinite(slopes).all():
        return np.zeros(len(spreads))  # the playback runs away, and will be seen to
    known = np.isfinite(errors)
    found = Posterior.of(Evidence.of(errors[known], slopes[known], 0 * spreads), spreads)
    return shortened(found.mean, BAND * spreads)


def simulate(signals: Signals, start: Start, state: Array, first: int) -> Array:
    """(frame, signal, lane), from the state in frame `first`. The first lane gets the recorded
    voltage and the second the denoised one. The rest get as much noise again as it has.
    """
    frames, voltage = len(signals.drive), signals.voltage[:, None]
    draws = np.random.default_rng(0).standard_normal((6, frames, LANES))
    draws[..., :2] = 0
    along, across, _ = signals.input_noise.T[..., None]
    extra = (along * draws[0] + 1j * across * draws[1]) * np.exp(1j * np.angle(voltage))
    extra[:, 1] = signals.denoised[:, 0] - signals.voltage
    walked = np.exp(1j * np.cumsum(signals.angle_walk[:, None] * draws[5], axis=0))
    extra = (voltage + extra) * walked - voltage
    offsets = np.stack([extra.real, extra.imag, *np.zeros((2, frames, LANES))], axis=1)
    constants, lanes = (
        in_blocks(own[:, None].repeat(LANES, axis=1))[0]
        for own in (start.copies.constants[0, :, 0], state)
    )
    out, later = np.full((frames, len(SIGNALS), LANES), np.nan), slice(first + 1, None)
    model.play(
        constants, lanes, signals.drive[later], start.record.steps, offsets[later], out[later]
    )
    along, across, field = signals.noise.T[..., None] * draws[2:5]
    direction = np.exp(1j * np.angle(np.nan_to_num(signals.current[:, None])))
    played = (voltage + extra * (np.arange(LANES) == 1)) * walked
    power = played * (out[:, 0] + 1j * out[:, 1] + (along + 1j * across) * direction).conj()
    efd = out[:, 2] + field if signals.compares_field else np.full(field.shape, np.nan)
    return np.stack([power.real, power.imag, efd], axis=1)


def _compared(signals: Signals, simulated: Array) -> Playback:
    measured, width = recorded(signals), max(round(_AVERAGED / signals.period), 1)
    started = np.arange(len(measured)) >= np.isfinite(simulated[:, 0, 0]).argmax()
    known = np.isfinite(measured) & started[:, None] & [True, True, signals.compares_field]
    disturbed = known & (np.arange(len(known)) >= signals.recorded.quiet_frames)[:, None]
    before = known & ~disturbed
    with np.errstate(all="ignore"):
        base = np.where(before.any(axis=0), before, known)
        level = np.where(base, measured, 0).sum(axis=0) / base.sum(axis=0)
        # The error, that from the denoised voltage, the response, and then each draw of the noise.
        series = np.dstack(
            [
                simulated[..., 0] - measured,
                simulated[..., 1] - measured,
                measured - level,
                simulated[..., 2:] - simulated[..., :1],
            ]
        )
        series = np.nan_to_num(series, nan=_RUN_AWAY).clip(-_RUN_AWAY, _RUN_AWAY)
        series = np.where(known[..., None], series, 0)
        # A draw that ran away shows no noise, and must not excuse a playback that did so too.
        series[..., 3:] *= abs(series[..., 3:]).max(axis=(0, 1)) < _RUN_AWAY
        averaged = uniform_filter1d(series, width, axis=0)
        raw = (series**2).sum(axis=0) / known.sum(axis=0)[:, None]
        slow = (averaged**2 * disturbed[..., None]).sum(axis=0) / disturbed.sum(axis=0)[:, None]
        judged = np.array([slow[:2].sum(axis=0), slow[2]])  # the power, and E_fd
        error, response, noise = judged[:, 0], judged[:, 2], judged[:, 3:].mean(axis=1)
        misfit = np.sqrt(np.maximum(error - _BEYOND_NOISE**2 * noise, 0) / response)
        return Playback(
            simulated=simulated[..., 0],
            noiseless=uniform_filter1d(simulated[started, :2, 1], width, axis=0),
            noiseless_error=float(np.sqrt(judged[0, 1])),
            error=np.sqrt(raw[:, 0]),
            noise=np.sqrt(raw[:, 3:].mean(axis=1)),
            misfit=float(np.nanmax(misfit, initial=0)),
            response=float(np.sqrt(response[0])),
        )
