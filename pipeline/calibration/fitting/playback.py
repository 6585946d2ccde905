"""A recording's voltage played into a model, and how far its P and Q are from the recorded ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from models.operating_point import Array
from models.playback import kernel as model
from models.playback.terminals import Signals
from numerics.products import in_blocks
from numerics.vectors import LANES
from pipeline.calibration.fitting.copies import Start
from pipeline.calibration.fitting.fit import Fit, smooth
from pipeline.calibration.fitting.kernel import OMITTED
from pipeline.store.plants import SIGNALS

_SETTLING = 0.5  # seconds, in which the state of a machine in motion is found
_AVERAGED = 0.1  # seconds, over which errors are averaged before they are judged
_BEYOND_NOISE = 2.0  # times what the noise alone gives


@dataclass(frozen=True)
class Playback:
    """On the machine's base, with a last axis for the `SIGNALS`, and NaN for one not compared."""

    simulated: Array  # (frame, signal)
    noiseless: Array  # P and Q from the denoised voltage, averaged
    error: Array  # root mean square
    noise: Array  # what the noise alone would make of that
    misfit: float  # the error beyond the noise, as a share of the plant's response
    response: float  # of the power: its root mean square change

    def gap(self, other: "Playback") -> float:
        """Between the two models' power, as a share of the response."""
        frames = min(len(self.noiseless), len(other.noiseless))
        squares = ((self.noiseless[:frames] - other.noiseless[:frames]) ** 2).sum(axis=1)
        return float(np.sqrt(np.nan_to_num(squares, nan=1e6).mean()) / self.response)


def recorded(signals: Signals) -> Array:
    power = signals.voltage * signals.current.conj()
    return np.column_stack([power.real, power.imag, signals.recorded.field])


def play_back(fit: Fit, changes: Array, events: Sequence[int]) -> list[Playback]:
    """With these figures. Each event's start, step times and PMU errors are those of the fit."""
    plant, playbacks = fit.plant, []
    at = np.array([np.r_[changes, np.zeros(OMITTED), fit.own_parameters(k)] for k in events])
    starts = plant.starts(events, at, [np.zeros(0, int)] * len(events))
    for event, start in zip(events, starts, strict=True):
        signals, first, state = plant.events[event], 0, start.copies.lanes[0, :, 0].copy()
        if signals.starts_in_motion:
            smoothed = smooth(plant, event, start, fit.filtered[event].levels)[1]
            first = min(round(_SETTLING / signals.period), len(smoothed) // 2)
            state[plant.states] = smoothed[first]
            state[[model.MORE_TM, model.MORE_EFD]] = 0
        playbacks.append(_compared(signals, simulate(signals, start, state, first)))
    return playbacks


def simulate(signals: Signals, start: Start, state: Array, first: int) -> Array:
    """(frame, signal, lane), from the state in frame `first`. The first lane gets the recorded
    voltage and the second the denoised one. The rest get as much noise again as it has.
    """
    frames, voltage = len(signals.drive), signals.voltage[:, None]
    draws = np.random.default_rng(0).standard_normal((5, frames, LANES))
    draws[..., :2] = 0
    along, across, _ = signals.input_noise.T[..., None]
    extra = (along * draws[0] + 1j * across * draws[1]) * np.exp(1j * np.angle(voltage))
    extra[:, 1] = signals.denoised[:, 0] - signals.voltage
    offsets = np.stack([extra.real, extra.imag, *np.zeros((2, frames, LANES))], axis=1)
    constants, lanes = (
        in_blocks(own[:, None].repeat(LANES, axis=1))[0]
        for own in (start.copies.constants[0, :, 0], state)
    )
    out, later = np.full((frames, len(SIGNALS), LANES), np.nan), slice(first + 1, None)
    model.play(
        constants, lanes, signals.drive[later], start.record.steps, offsets[later], out[later]
    )
    along, across, field = signals.noise.T[..., None] * draws[2:]
    direction = np.exp(1j * np.angle(np.nan_to_num(signals.current[:, None])))
    played = voltage + extra * (np.arange(LANES) == 1)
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
        # The error, the response, and then each draw of the noise.
        series = np.dstack(
            [
                simulated[..., 0] - measured,
                measured - level,
                simulated[..., 2:] - simulated[..., :1],
            ]
        )
        series = np.where(known[..., None], np.nan_to_num(series, nan=1e3).clip(-1e3, 1e3), 0)
        averaged = uniform_filter1d(series, width, axis=0)
        raw = (series**2).sum(axis=0) / known.sum(axis=0)[:, None]
        slow = (averaged**2 * disturbed[..., None]).sum(axis=0) / disturbed.sum(axis=0)[:, None]
        judged = np.array([slow[:2].sum(axis=0), slow[2]])  # the power, and E_fd
        error, response, noise = judged[:, 0], judged[:, 1], judged[:, 2:].mean(axis=1)
        misfit = np.sqrt(np.maximum(error - _BEYOND_NOISE**2 * noise, 0) / response)
        return Playback(
            simulated=simulated[..., 0],
            noiseless=uniform_filter1d(simulated[started, :2, 1], width, axis=0),
            error=np.sqrt(raw[:, 0]),
            noise=np.sqrt(raw[:, 2:].mean(axis=1)),
            misfit=float(np.nanmax(misfit, initial=0)),
            response=float(np.sqrt(response[0])),
        )
