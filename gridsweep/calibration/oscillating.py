"""The stretches of a recording in which a plant oscillates, and which events they concern."""

from dataclasses import dataclass

import numpy as np

from gridsweep.oscillations.examination import examine, measured_tones, power_noise
from gridsweep.oscillations.oscillation import Cause, Oscillation
from gridsweep.oscillations.tones import Tone
from models.playback.model import PlantModel
from models.playback.terminals import Terminals

_BEFORE = 30.0  # seconds before an onset that test the model
_DURING = 90.0  # and after it
_MOST_STRETCHES = 3  # of one plant in one recording


@dataclass(frozen=True)
class Oscillating:
    """A plant's data around the onset of a lasting oscillation. Times are the recording's."""

    terminals: Terminals
    start: float
    until: float  # when the oscillation ends, which may be after these data do
    events: dict[int, tuple[float, float]]  # each of the plant's in that recording, and its span

    def by_event(self, model: PlantModel) -> dict[int, Oscillation]:
        """Examine it, and give each event the most notable oscillation that it has.

        One that may be forced is never lost: if it is in no event, the nearest one has it.
        """
        found: dict[int, Oscillation] = {}
        last = self.start + (len(self.terminals.voltage) - 1) * self.terminals.period
        for oscillation in examine(model, self.terminals, self.start):
            began = np.fmax(oscillation.began, self.start)
            ended = max(self.until, last) if oscillation.ended >= last else oscillation.ended
            gaps = {k: max(began - stop, start - ended) for k, (start, stop) in self.events.items()}
            reach = max(min(gaps.values(), default=0), 0) * (oscillation.cause >= Cause.undecided)
            found = {k: oscillation for k, gap in gaps.items() if gap <= reach} | found
        return found


def oscillating_frames(terminals: Terminals) -> list[tuple[slice, Tone]]:
    """Return the frames to examine in a whole recording of a plant, each with its tone."""
    count, period = len(terminals.voltage), terminals.period
    tones = measured_tones(terminals, power_noise(terminals, None))
    stretches: list[tuple[slice, Tone]] = []
    for tone in tones:
        onset = tone.frames.start
        if not any(
            frames.start <= onset < frames.stop - _BEFORE / period for frames, _ in stretches
        ):
            frames = slice(max(onset - round(_BEFORE / period), 0), onset + round(_DURING / period))
            is_short = count * period <= _BEFORE + _DURING
            stretches.append((slice(0, count) if is_short else frames, tone))
            if is_short:
                break
    return stretches[:_MOST_STRETCHES]
