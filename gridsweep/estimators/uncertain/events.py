"""Noticing an event, riding through it, and going on with the network that it left."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from filters.base import Filter, Halted, Innovation
from filters.catalogue import find_filter
from filters.sensitivity import WiderBands
from gridsweep.estimators.found_events import Candidate, FoundEvent, Kind
from gridsweep.estimators.uncertain.detection import Expected, StepDetector
from gridsweep.estimators.uncertain.explanations import Explanation
from gridsweep.estimators.uncertain.rivals import Rivals
from gridsweep.estimators.uncertain.transient import Transient
from models.uncertain.model import UncertainModel
from models.uncertain.transfers import Topology
from numerics.arrays import Array

_SHORTEST_CONTEST, _LONGEST_CONTEST = 1.0, 10.0  # seconds: one swing, and until the swings die out
_ALIKE = 0.1  # of a state's variance, within which the rivals need not be told apart
# In rad, between the sites of a fault. Beyond it, one gain does not serve all the rivals, and
# the filter's own has an edge. See "How the defaults were chosen" in docs/filters.md.
_FAR_APART = 0.02
_MOST_FAULTED = 4  # buses that are named


class EventFinder(WiderBands):
    """Its bands also hold the spread of the explanations that are still in question."""

    def __init__(
        self,
        inner: Filter,
        model: UncertainModel,
        events: list[FoundEvent],
        start_time: float,
        first: list[Explanation],
    ) -> None:
        """What it finds goes into `events`. `first` are what may have come before frame 0."""
        super().__init__(inner, np.zeros(len(inner.mean)))
        self._model, self._events, self._time = model, events, start_time
        self._detector, self._event = StepDetector(model), FoundEvent(None, start_time)
        self._transient: Transient | None = None
        self._rivals: Rivals | None = None
        self._history: list[tuple[Topology, Array]] = []  # for a smoother
        if first:
            self._go_on([(own, np.zeros(len(inner.mean))) for own in first])

    def predict(self) -> None:
        self._time += self._model.period
        if self.uses_later_data:
            self._history.append((self._model.transfers.topology, self._added))
        if self._rivals:
            self._rivals.predict(self.mean)
        if self._transient:
            self._transient.sites.predict(self.mean)
        self.inner.predict()
        if self._transient:
            self._transient.widen_inverters()

    def update(self, measurement: Array) -> Innovation | None:
        try:
            return self._update(measurement)
        except ValueError as failure:
            # SciPy raises it for numbers that have overflowed, and `Problem` for a covariance
            # that has lost its definiteness.
            raise Halted(f"the event finder cannot go on: {failure}") from None

    def _update(self, measurement: Array) -> Innovation | None:
        if not (in_service := self._model.transfers.in_service).all():
            # A tripped machine's PMU may be on either side of its breaker.
            owners = self._model.channels.machines[self._model.channels.of_row]
            measurement = np.where((owners < 0) | in_service[owners], measurement, np.nan)
        if not np.isfinite(measurement).any():
            if self._transient:
                self._transient.skip()
                self.inner.reset(self.mean, self.inner.covariance)
            return self.inner.update(measurement)

        if self._detector.is_ordinary(self.mean, measurement) and not (
            self._transient or self._rivals
        ):
            return self.inner.update(measurement)
        expected = Expected.of(self.inner, self._model, measurement)
        misses = self._rivals.misses(self.mean, measurement, expected) if self._rivals else None
        if not self._transient and self._detector.is_step(self.mean, expected, misses):
            self._begin()
        if self._transient:
            if innovation := self._transient.take(expected):
                self._added = self._transient.sites.variance
                return innovation
            self._end(self._transient)
            return self._hand_over(measurement)
        if self._rivals and misses is not None:
            self._rivals.update(misses, expected)
        innovation = self.inner.update(measurement)
        self._judge_rivals()
        return innovation

    def smooth(self) -> Iterator[int]:
        for frame in self.inner.smooth():
            if frame < len(self._history):
                self._added = self._history[frame][1]
            yield frame
            if frame and (before := self._history[frame - 1][0]) != self._model.transfers.topology:
                self._model.switch(before)

    def _begin(self) -> None:
        self._event = FoundEvent(round(self._time, 6) + 0.0)
        self._events.append(self._event)
        self._transient = Transient(self.inner, self._model, self._detector.level)
        spread = self._rivals.covariance if self._rivals else np.diag(self._added)
        self.inner.reset(self.mean, self.inner.covariance + spread)
        self._rivals, self._added = None, np.zeros(len(self.mean))

    def _end(self, transient: Transient) -> None:
        event, model, frames = self._event, self._model, transient.fault_frames
        event.cleared = round((event.began or 0.0) + frames * model.period, 5) + 0.0
        event.is_explained, faulted = transient.is_explained, transient.sites.chances
        if frames:
            order = np.argsort(-faulted.round(6), kind="stable")[:_MOST_FAULTED]
            likely = order[faulted[order] > 0.1 * faulted.max()]
            event.faulted_buses = tuple(model.point.case.buses[k].number for k in likely)
        self._transient, self._detector = None, StepDetector(model, transient.found.level)
        if not (outcomes := transient.outcomes()):
            raise Halted("no explanation of the event has a finite likelihood")
        step = outcomes[0][1]
        spread = 0.0 if frames else transient.sites.covariance
        self.inner.reset(self.mean + step, self.inner.covariance + spread)
        angles = transient.sites.variance[model.state_types == "delta"]
        event.is_tentative = bool(angles.max() > _FAR_APART**2)
        self._go_on([(own, deviation - step) for own, deviation in outcomes])

    def _hand_over(self, measurement: Array) -> Innovation | None:
        """This frame first shows how the loads follow voltage, which is far from linear."""
        problem = replace(self.problem, mean=self.mean, covariance=self.inner.covariance)
        iterated = find_filter("recommended")(problem)
        innovation = iterated.update(measurement)
        self.inner.reset(iterated.mean, iterated.covariance)
        self._judge_rivals()
        return innovation

    def _go_on(self, outcomes: list[tuple[Explanation, Array]]) -> None:
        self._model.switch(outcomes[0][0].topology)
        self._rivals = Rivals(self._model, outcomes, self._event.is_tentative)
        self._judge_rivals()

    def _judge_rivals(self) -> None:
        if not (rivals := self._rivals):
            return
        if (step := rivals.overtaken()) is not None:
            self._model.switch(rivals.members[0].explanation.topology)
            self.inner.reset(self.mean + step, self.inner.covariance)
        self._added, event = rivals.variance, self._event
        chances = defaultdict[tuple[Kind, int], float](float)
        for rival, chance in zip(rivals.members, rivals.probabilities.tolist(), strict=True):
            chances[rival.explanation.kind, rival.explanation.index] += chance
        named = (self._candidate(*change, chance) for change, chance in chances.items())
        event.candidates = tuple(sorted(named, key=lambda c: -round(c.probability, 3)))
        if event.began is None:  # only worth a word if there may well have been one
            self._events[:] = [] if event.is_likely_nothing else [event]
        lasted = rivals.frames * self._model.period
        are_alike = (self._added < _ALIKE * self.inner.variance).all()
        if len(rivals.members) == 1 or lasted > (
            _SHORTEST_CONTEST if are_alike else _LONGEST_CONTEST
        ):
            self._rivals = None

    def _candidate(self, kind: Kind, index: int, probability: float) -> Candidate:
        area, place = self._model.area, ""
        if kind in ("branch", "reclosure"):
            place = area.whole.branch_label(int(area.branches[index]))
        elif kind == "machine":
            place = area.whole.sites[area.machines[index]]
        elif kind == "injection":
            place = str(area.point.case.buses[index].number)
        return Candidate(kind, place, probability)
