"""How far a playback's P and Q are from the recorded ones."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from models.playback.terminals import Signals
from numerics.arrays import Array, Mask

# The lanes of a simulation, by the voltage that each is given.
RECORDED = 0
DENOISED = 1
FIRST_DRAW = 2  # this and the rest have the recorded voltage with a draw of more noise

# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_RUN_AWAY = 1e3  # pu; no error counts as more
_AVERAGED = 0.1  # seconds, over which errors are averaged before they are judged
_BEYOND_NOISE = 2.0  # times what the noise alone gives
_SAME_MISFIT = 0.02  # the misfit of a right model, from simulators' own errors, is about this

# The courses whose mean squares are taken.
_ERROR = 0
_DENOISED_ERROR = 1
_RESPONSE = 2
_NOISE = slice(3, None)  # one for each draw


@dataclass(frozen=True)
class Playback:
    """One event as a model plays it back, and how far that is from the recording.

    On the plant's base. The signals are P, Q and E_fd, with NaN for one not compared.
    """

    simulated: Array  # (frame, signal)
    commands: Array  # (frame, inverter, 3): of active and reactive current, and 1 at a limit
    noiseless: Array  # P and Q from the denoised voltage, averaged
    noiseless_error: float  # the root mean square error of those two together
    error: Array  # (signal,): root mean square
    noise: Array  # (signal,): what the noise alone would make of that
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
        mean_square = np.nan_to_num(squares, nan=_RUN_AWAY**2).mean()
        excess = max(self.noiseless_error**2 - better.noiseless_error**2, 0.0)
        return float(np.sqrt(min(mean_square, excess)) / self.response)


def recorded(signals: Signals) -> Array:
    """Return the recorded P, Q and E_fd, as (frame, signal)."""
    power = signals.voltage * signals.current.conj()
    return np.column_stack([power.real, power.imag, signals.recorded.field])


def compared(signals: Signals, simulated: Array, commands: Array) -> Playback:
    """Judge a simulation, (frame, signal, lane), against the recording.

        misfit = sqrt(max(error^2 - (2 noise)^2, 0) / response^2)

    Each is a mean square over the disturbed frames, of a course that is averaged over a tenth of a
    second. It is taken for P and Q together, and for E_fd, and the larger counts.
    """
    measured = recorded(signals)
    frames = np.arange(len(measured))
    has_started = frames >= np.isfinite(simulated[:, 0, RECORDED]).argmax()
    known = np.isfinite(measured) & has_started[:, None] & [True, True, signals.compares_field]
    disturbed = known & (frames >= signals.recorded.quiet_frames)[:, None]
    width = max(round(_AVERAGED / signals.period), 1)
    with np.errstate(all="ignore"):
        courses = _courses(measured, simulated, known, known & ~disturbed)
        raw = (courses**2).sum(axis=0) / known.sum(axis=0)[:, None]  # (signal, course)
        averaged = uniform_filter1d(courses, width, axis=0)
        slow = (averaged**2 * disturbed[..., None]).sum(axis=0) / disturbed.sum(axis=0)[:, None]
        judged = np.array([slow[:2].sum(axis=0), slow[2]])  # the power, and E_fd
        beyond_noise = judged[:, _ERROR] - _BEYOND_NOISE**2 * judged[:, _NOISE].mean(axis=1)
        misfits = np.sqrt(np.maximum(beyond_noise, 0) / judged[:, _RESPONSE])
        return Playback(
            simulated=simulated[..., RECORDED],
            commands=commands,
            noiseless=uniform_filter1d(simulated[has_started, :2, DENOISED], width, axis=0),
            noiseless_error=float(np.sqrt(judged[0, _DENOISED_ERROR])),
            error=np.sqrt(raw[:, _ERROR]),
            noise=np.sqrt(raw[:, _NOISE].mean(axis=1)),
            misfit=float(np.nanmax(misfits, initial=0)),
            response=float(np.sqrt(judged[0, _RESPONSE])),
        )


def _courses(measured: Array, simulated: Array, known: Mask, at_rest: Mask) -> Array:
    """Return (frame, signal, course), with zeros where nothing is `known`."""
    # The response is from the level at rest, or with no such frames, from the mean.
    for_level = np.where(at_rest.any(axis=0), at_rest, known)
    level = np.where(for_level, measured, 0).sum(axis=0) / for_level.sum(axis=0)
    courses = np.dstack(
        [
            simulated[..., RECORDED] - measured,
            simulated[..., DENOISED] - measured,
            measured - level,
            simulated[..., FIRST_DRAW:] - simulated[..., [RECORDED]],
        ]
    )
    courses = np.nan_to_num(courses, nan=_RUN_AWAY).clip(-_RUN_AWAY, _RUN_AWAY)
    courses = np.where(known[..., None], courses, 0)
    # A draw that ran away shows no noise, and must not excuse a playback that did so too.
    courses[..., _NOISE] *= abs(courses[..., _NOISE]).max(axis=(0, 1)) < _RUN_AWAY
    return courses
