"""The stretches of a recording that are worth playing back."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from models.playback.terminals import filled, white_level
from numerics.arrays import Array

_AVERAGED = 0.1  # seconds of a trailing mean
_LAG = 1.0  # seconds over which its change is taken
_LEAD_IN = 2.0  # seconds that are kept before an onset
# A change counts if it is beyond all of these.
_BEYOND_NOISE = 6.0  # standard deviations
_BEYOND_AMBIENT = 3.0  # times the usual changes of a long recording
_OF_LARGEST = 0.02  # of the machine's largest change
_LEAST_CHANGE = 1e-4  # pu
_ONSET = 3.0  # times the activity that came before
_STEP = 10.0  # the same within two frames, for a sudden onset
# What must come before an onset to show that the plant was at rest.
_GRADUAL_REST = 0.3  # seconds
_SUDDEN_REST = 3  # frames


@dataclass(frozen=True)
class Disturbance:
    """A stretch of a recording, in frames."""

    start: int
    onset: int  # the start, if nothing before it is at rest
    stop: int


def find_disturbances(signals: Array, rate: float, length: float, most: int) -> list[Disturbance]:
    """Return the strongest disturbances in their order, or the liveliest stretch if there is none.

    Args:
        signals: (machine, signal, frame), in pu.
        length: of each, in seconds from its onset.
    """
    frames = signals.shape[-1]
    span = round(length * rate)
    lag = max(round(_LAG * rate), 1)
    lead = round(_LEAD_IN * rate)
    width = max(round(_AVERAGED * rate), 1)
    activity = _activity(signals, width, lag, is_long=frames > 2 * span)
    # The most in the second to come, and in the lead-in before each frame.
    ahead = maximum_filter1d(activity, lag, origin=-(lag // 2))
    trailing = maximum_filter1d(activity, lead, origin=(lead - 1) // 2, mode="constant")
    behind = np.r_[0, trailing[:-1]]

    found: list[Disturbance] = []
    for onset in np.flatnonzero((activity > 1) & (ahead > _ONSET * behind)).tolist():
        if found and (onset < found[-1].stop or frames - onset < lag):
            continue
        start = max(onset - lead, 0)
        stop = onset + span if frames - onset > 1.5 * span else frames
        is_sudden = activity[onset : onset + 2].max() > _STEP * activity[start:onset].max(initial=0)
        quiet = onset - start - (1 if is_sudden else width)
        needed = _SUDDEN_REST if is_sudden else _GRADUAL_REST * rate
        was_at_rest = behind[onset] <= 1 and quiet >= needed
        found.append(Disturbance(start, start + quiet if was_at_rest else start, stop))
    if not found:
        start = max(min(int(activity.argmax()) - lead, frames - span), 0)
        return [Disturbance(start, start, min(start + span, frames))]
    by_strength = sorted(found, key=lambda other: -activity[other.start : other.stop].max())
    return sorted(by_strength[:most], key=lambda other: other.start)


def with_oscillation(
    found: list[Disturbance], lasting: slice, rate: float, length: float
) -> list[Disturbance]:
    """Add the start of an oscillation that lasts through these frames, unless one found has it."""
    if any(other.start < lasting.stop and other.stop > lasting.start for other in found):
        return found
    stop = min(lasting.start + round(length * rate), lasting.stop)
    added = Disturbance(lasting.start, lasting.start, stop)
    return sorted([*found, added], key=lambda other: other.start)


def _activity(signals: Array, width: int, lag: int, is_long: bool) -> Array:
    """Return each frame's largest change of any signal, over the least that would count."""
    activity = np.zeros(signals.shape[-1])
    for of_machine in signals:
        if np.isfinite(of_machine).sum(axis=1).min() <= 4:
            continue
        pairs = [_changes(filled(signal)[0], width, lag, is_long) for signal in of_machine]
        changes, thresholds = np.array(pairs).transpose(1, 0, 2)
        least = max(_OF_LARGEST * np.max(changes), _LEAST_CHANGE)
        activity = np.maximum(activity, np.max(changes / np.maximum(thresholds, least), axis=0))
    return activity


def _changes(values: Array, width: int, lag: int, is_long: bool) -> tuple[Array, Array]:
    """Return the change of a trailing mean over the `lag`, and the least that stands out."""
    smooth = median_filter(values, 3, mode="mirror")
    mean = uniform_filter1d(smooth, width, origin=(width - 1) // 2, mode="nearest")
    frames = np.arange(len(mean))
    earlier = np.maximum(frames - lag, np.minimum(frames // 2, width))
    change = abs(mean - mean[earlier])
    # The first frames have few before them, and so more noise.
    noise = white_level(values) * np.sqrt(1 / width + 1 / np.minimum(earlier + 1, width) ** 0.5)
    ambient = np.median(maximum_filter1d(change, 2 * lag)) if is_long else 0.0
    return change, np.maximum(_BEYOND_NOISE * noise, _BEYOND_AMBIENT * ambient)
