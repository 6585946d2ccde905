"""Forced oscillations in a live run, looked for in the last two minutes as the frames come."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridsweep.estimators.base import Estimator
from gridsweep.estimators.estimate import Estimate
from gridsweep.estimators.options import LocalOptions
from gridsweep.estimators.per_plant.plant_filter import PlantFilter
from gridsweep.oscillations.examination import SAME_TONE, examine
from gridsweep.oscillations.oscillation import Oscillation
from models.case import Case
from models.plants.layout import PlantLayout
from models.playback.model import PlantModel
from models.playback.parameters import PlantParameters
from models.playback.terminals import Terminals

_KEPT = 120.0  # seconds: a slow oscillation's five cycles, and as long again before them
_EVERY = 5.0  # seconds
_MOST_VALUES = 2e7


class OscillationWatch:
    """It examines one plant at a time between the frames, so that none of them waits for long."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        values = 2 * len(estimator.state_labels) + 8 * len(estimator.channels)
        frames = min(_KEPT * estimator.inputs.frame_rate, _MOST_VALUES / values)
        self._frames: deque[tuple[float, Estimate]] = deque(maxlen=max(round(frames), 1))
        self._checks: Iterator[list[Oscillation]] = iter(())
        self._due: float | None = None
        self._told: list[Oscillation] = []

    def add(self, at: float, estimate: Estimate) -> None:
        self._frames.append((at, estimate))
        if self._due is None:
            self._due = at + _EVERY

    def news(self) -> list[str]:
        """Take the next step of a check, and return what that adds to what was told."""
        if (found := next(self._checks, None)) is None:
            self._begin_check_if_due()
            return []
        new = [oscillation for oscillation in found if not self._was_told(oscillation)]
        self._told += new
        return [*map(str, new)]

    def _begin_check_if_due(self) -> None:
        if self._due is not None and self._frames[-1][0] >= self._due:
            time, estimates = zip(*self._frames, strict=True)
            self._due = time[-1] + _EVERY
            stacked = Estimate._make(map(np.array, zip(*estimates, strict=True)))
            self._checks = self._estimator.oscillation_checks(np.array(time), stacked)

    def _was_told(self, new: Oscillation) -> bool:
        """One that goes on is told once, and again only if it comes to be called forced."""
        for k, old in enumerate(self._told):
            is_same = old.site == new.site and abs(new.frequency / old.frequency - 1) < SAME_TONE
            if is_same and not new.began > old.ended and old.cause >= new.cause:
                self._told[k] = replace(old, ended=max(old.ended, new.ended))
                return True
        return False


def load_playback(case: Case) -> None:
    """Load the kernels of a plant's filter and of an examination, on a unit at half load."""
    model = PlantModel(PlantParameters(PlantLayout.of(case, (0,))), case.frequency)
    period, frames = 1 / 30, 30
    voltage = np.random.default_rng(0).normal(1, 1e-3, frames).astype(complex)
    current = np.full(frames, 0.5 + 0j)
    plant = PlantFilter(model, period, ("auto", "auto"), 0.0, 0.0, LocalOptions())
    for _ in range(2):
        plant.step(1 + 0j, 0.5 + 0j)
    examine(model, Terminals(voltage, current, np.full(frames, np.nan), period, frames))
