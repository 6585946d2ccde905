"""The stretches of a recording that are worth playing back."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from models.operating_point import Array
from models.playback.terminals import filled, white_level

_AVERAGED, _LAG, _LEAD_IN = 0.1, 1.0, 2.0  # seconds
# A change counts beyond so many standard deviations of the noise, times the ambient changes of a
# long recording, and this share of the machine's largest.
_BEYOND_NOISE, _BEYOND_AMBIENT, _OF_LARGEST = 6.0, 3.0, 0.02
_LEAST_CHANGE = 1e-4  # pu
_SUDDEN, _STEP = 3.0, 10.0  # times the change that came before: for an onset, and within two frames
_GRADUAL_REST, _SUDDEN_REST = 0.3, 3  # seconds, and frames, that show a plant to be at rest


@dataclass(frozen=True)
class Disturbance:
    """In frames."""

    start: int
    onset: int  # the start, if nothing before it is at rest
    stop: int


def find_disturbances(signals: Array, rate: float, length: float, most: int) -> list[Disturbance]:
    """The strongest, in their order; the liveliest stretch if there is none.

    `signals` are (machine, signal, frame) in pu, and `length` is in seconds from each onset.
    """
    frames, second, span = signals.shape[-1], max(round(_LAG * rate), 1), round(length * rate)
    lead, width = round(_LEAD_IN * rate), max(round(_AVERAGED * rate), 1)
    is_long, activity = frames > 2 * span, np.zeros(frames)
    for own in signals:
        if np.isfinite(own).sum(axis=1).min() > 4:
            changes, least = zip(
                *(_changes(filled(s)[0], width, second, is_long) for s in own), strict=True
            )
            least_of_all = max(_OF_LARGEST * np.max(changes), _LEAST_CHANGE)
            activity = np.maximum(
                activity, np.max(changes / np.maximum(least, least_of_all), axis=0)
            )
    ahead = maximum_filter1d(activity, second, origin=-(second // 2))
    behind = np.r_[
        0, maximum_filter1d(activity, lead, origin=(lead - 1) // 2, mode="constant")[:-1]
    ]
    found, free = list[Disturbance](), 0
    for onset in np.flatnonzero((activity > 1) & (ahead > _SUDDEN * behind)).tolist():
        if onset < free or (found and frames - onset < second):
            continue
        free = onset + span if frames - onset > 1.5 * span else frames
        start = max(onset - lead, 0)
        before = activity[start:onset].max(initial=0)
        is_sudden = activity[onset : onset + 2].max() > _STEP * before
        quiet = onset - start - (1 if is_sudden else width)
        rests = behind[onset] <= 1 and quiet >= (
            _SUDDEN_REST if is_sudden else _GRADUAL_REST * rate
        )
        found.append(Disturbance(start, start + quiet * rests, free))
    if not found:
        start = max(min(int(activity.argmax()) - lead, frames - span), 0)
        return [Disturbance(start, start, min(start + span, frames))]
    strongest = sorted(found, key=lambda own: -activity[own.start : own.stop].max())[:most]
    return sorted(strongest, key=lambda own: own.start)


def _changes(values: Array, width: int, lag: int, is_long: bool) -> tuple[Array, Array]:
    """The change in a second of a trailing mean, and the least that stands out."""
    smooth = median_filter(values, 3, mode="mirror")
    # The first frames have few before them, and so more noise.
    mean = uniform_filter1d(smooth, width, origin=(width - 1) // 2, mode="nearest")
    frames = np.arange(len(mean))
    earlier = np.maximum(frames - lag, np.minimum(frames // 2, width))
    change = abs(mean - mean[earlier])
    noise = white_level(values) * np.sqrt(1 / width + 1 / np.minimum(earlier + 1, width) ** 0.5)
    ambient = np.median(maximum_filter1d(change, 2 * lag)) if is_long else 0.0
    return change, np.maximum(_BEYOND_NOISE * noise, _BEYOND_AMBIENT * ambient)
