"""An event without its fault, for a recording that does not show the fault as the plant had it.

Where a fault lasts only a few frames, a PMU's window or a resampling may change its depth or its
length. One within the plant takes current that no unit's model has. The playback then gets a wrong
push, and is off for many seconds, whatever the parameters.
"""

from dataclasses import replace

import numpy as np

from gridsweep.calibration.fitting.assessment import Assessment, LeftOut
from gridsweep.calibration.fitting.misfit import Playback
from models.playback.terminals import Signals, Terminals
from numerics.arrays import Array

_LONGEST_FAULT = 0.5  # seconds
_LEAST_LEFT = 3.0  # seconds
_ABRUPT = 10.0  # times the sharpest bend of the voltage in the swings that follow
_FEW_FRAMES = 4  # in the deeper half of a dip; a longer one is resolved, and tests the model
_OVER = 0.05  # of the fault's own sharpest bend


def first_frame_after_fault(signals: Signals) -> int:
    """Return a whole frame just after a dip of a few frames; 0 if it has none."""
    bends = abs(np.pad(np.diff(signals.denoised[:, 0], 4), 2))  # which leaves little of a swing
    peak = int(bends.argmax())
    end = peak + round(_LONGEST_FAULT / signals.period)
    if (len(bends) - end) * signals.period < _LEAST_LEFT:
        return 0
    if not bends[peak] > _ABRUPT * np.percentile(bends[end:], 99):
        return 0
    abrupt = np.flatnonzero(bends[:end] > _OVER * bends[peak])
    last = abrupt[-1]
    around = signals.denoised[max(abrupt[0] - 1, 0) : last + 1, 0]
    dip = abs(around[0]) - abs(around)
    if (dip > dip.max() / 2).sum() > _FEW_FRAMES or dip[-1] > dip.max() / 2:
        return 0
    is_whole = np.isfinite(signals.recorded.voltage + signals.recorded.current)
    return int(last + 1 + is_whole[last + 1 :].argmax())


def from_frame(event: Terminals, first: int) -> Terminals:
    """Return the event from that frame on, as one that begins in motion."""
    if not first:
        return event
    return replace(
        event,
        voltage=event.voltage[first:],
        current=event.current[first:],
        field=event.field[first:],
        frequency=None if event.frequency is None else event.frequency[first:],
        quiet_frames=0,
    )


def in_whole_events(found: Assessment, firsts: list[int]) -> Assessment:
    """Give its playbacks NaN for the frames that were left out of each event."""

    def padded(course: Array, event: int) -> Array:
        return np.concatenate([np.full((firsts[event], *course.shape[1:]), np.nan), course])

    def whole(playback: Playback, event: int) -> Playback:
        simulated, commands = padded(playback.simulated, event), padded(playback.commands, event)
        return replace(playback, simulated=simulated, commands=commands)

    left_out = found.left_out
    return replace(
        found,
        stated=[whole(playback, event) for event, playback in enumerate(found.stated)],
        fitted=[whole(playback, event) for event, playback in enumerate(found.fitted)],
        left_out=left_out and LeftOut(left_out.event, whole(left_out.playback, left_out.event)),
    )
