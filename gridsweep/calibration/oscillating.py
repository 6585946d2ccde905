"""The stretches of a recording in which a plant oscillates, and which events they concern."""

from dataclasses import dataclass

import numpy as np

from gridsweep.oscillations.examination import examine
from gridsweep.oscillations.oscillation import Cause, Oscillation
from models.playback.model import PlantModel
from models.playback.terminals import Terminals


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
