"""One filter's trials, by successive halving (Jamieson and Talwalkar, 2016).

A trial is chosen, and stopped, on the evidence of those that are `parallel` or more before it, and
waits for them. So neither the number of workers nor the order of their answers changes a search.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pipeline.store.layout import Index
from pipeline.tune.space import Evidence, Space, Values

Job = tuple[str, Index]  # a system, and a place in its group
_FIRST_STAGE = 2  # faults; each later stage doubles them
_FEWEST_RIVALS = 2


class Score(NamedTuple):
    """The scores of one job. Both are NaN if it failed."""

    angle: float
    speed: float
    incomplete: bool  # it failed, or was interrupted


class Loss(NamedTuple):
    """Ordered as the verdict orders filters."""

    incomplete: int
    score: float

    @classmethod
    def of(cls, scores: dict[Job, Score]) -> "Loss":
        """The geometric mean, over systems and over angle and speed, of the runs' mean."""
        means = []
        for system in {system for system, _ in scores}:
            of_system = np.array(
                [score[:2] for (name, _), score in scores.items() if name == system]
            )
            means += [known.mean() for part in of_system.T if len(known := part[np.isfinite(part)])]
        mean = np.exp(np.log(np.maximum(sorted(means), 1e-300)).mean()) if means else np.inf
        return cls(sum(score.incomplete for score in scores.values()), float(mean))

    def record(self) -> dict[str, Any]:
        return {"failed": self.incomplete, "score": self.score if np.isfinite(self.score) else None}

    def __float__(self) -> float:
        """Give a number in the same order, which is all that Optuna's sampler looks at."""
        return 100.0 * self.incomplete + float(np.clip(np.log(self.score), -49, 49))


@dataclass
class Trial:
    label: str  # in the search's store
    values: Values
    losses: list[Loss] = field(default_factory=list)  # at each stage
    has_ended: bool = False


def trial_labels(space: Space) -> list[str]:
    """The trials', and then the ablations'. No filter's name has a slash."""
    name, count = space.name, space.request.tune.trials
    ablations = [f"{name}/best of {count} without {key}" for key in space.ranges]
    return [name, *(f"{name}/{number}" for number in range(1, count)), *ablations]


def stage_sizes(faults: int) -> list[int]:
    sizes = [min(_FIRST_STAGE, faults)]
    while sizes[-1] < faults:
        sizes.append(min(2 * sizes[-1], faults))
    return sizes


class Search:
    """The search for one filter's best settings.

    `jobs` gives a label's jobs on the first so many faults. `recorded` are earlier choices.

    After the trials come the ablations (Fawcett and Hoos, 2016): the best trial, with one of its
    values put back. They choose nothing, and only show what mattered.
    """

    def __init__(
        self,
        space: Space,
        faults: int,
        jobs: Callable[[str, int], list[Job]],
        recorded: list[Values],
    ) -> None:
        self.space = space
        self._tune = space.request.tune
        self._jobs = jobs
        self.stages = stage_sizes(faults)
        self.recorded = recorded
        self._labels, self._ablated_stage = trial_labels(space), min(1, len(self.stages) - 1)
        self.trials: list[Trial] = []
        self._ablations: dict[str, Loss] = {}

    @property
    def trials_left(self) -> int:
        return self._tune.trials - sum(trial.has_ended for trial in self.trials)

    @property
    def ablations_left(self) -> int:
        """Count the ablations still to run; an upper bound until the best trial is known."""
        keys = self.space.ranges if self.trials_left else self.space.changed(self.best.values)
        return len(keys) - len(self._ablations)

    @property
    def best(self) -> Trial:
        return min(filter(self._is_whole, self.trials), key=lambda trial: trial.losses[-1])

    def advance(self, scores: dict[Job, Score]) -> list[tuple[Values, list[Job]]]:
        """Decide all that the scores allow, and return the jobs that are waited for."""
        waiting = []
        number = 0

        def loss(label: str, values: Values, stage: int) -> Loss | None:
            jobs = self._jobs(label, self.stages[stage])
            if missing := [job for job in jobs if job not in scores]:
                waiting.append((values, missing))
                return None
            return Loss.of({job: scores[job] for job in jobs})

        while number < self._tune.trials and (number < len(self.trials) or self._begin(number)):
            trial = self.trials[number]
            while not trial.has_ended and (
                new := loss(trial.label, trial.values, len(trial.losses))
            ):
                trial.losses.append(new)
                trial.has_ended = self._is_whole(trial) or self._is_poor(number)
            number += 1
        labels = dict(zip(self.space.ranges, self._labels[self._tune.trials :], strict=True))
        for key in [] if self.trials_left else self.space.changed(self.best.values):
            others = {k: value for k, value in self.best.values.items() if k != key}
            if new := loss(labels[key], others, self._ablated_stage):
                self._ablations[key] = new
        return waiting

    def record(self) -> dict[str, Any]:
        """Describe the search, for the report."""
        trials = [
            {
                "values": self.space.within(self.space.entry(trial.values)) | trial.values,
                "faults": self.stages[len(trial.losses) - 1],
                **trial.losses[-1].record(),
            }
            for trial in self.trials
        ]
        best = self.best.losses[self._ablated_stage]
        ablations = {
            key: Loss(loss.incomplete - best.incomplete, loss.score / best.score).record()
            for key, loss in sorted(self._ablations.items())
        }
        return {"trials": trials, "best": self.trials.index(self.best), "ablations": ablations}

    def _earlier(self, number: int) -> list[Trial]:
        return self.trials[: max(number - self._tune.parallel + 1, min(number, 1))]

    def _begin(self, number: int) -> bool:
        if not all(trial.has_ended for trial in self._earlier(number)):
            return False
        if number == len(self.recorded):
            evidence = [*map(self._evidence, self._earlier(number))]
            running = [trial.values for trial in self.trials[len(evidence) :]]
            self.recorded.append(self.space.suggest(number, evidence, running) if number else {})
        self.trials.append(Trial(self._labels[number], self.recorded[number]))
        return True

    def _evidence(self, trial: Trial) -> Evidence:
        return trial.values, [*map(float, trial.losses)], self._is_whole(trial)

    def _is_whole(self, trial: Trial) -> bool:
        return len(trial.losses) == len(self.stages)

    def _is_poor(self, number: int) -> bool:
        """Whether more than half of its rivals did better at this stage."""
        losses = self.trials[number].losses
        stage = len(losses) - 1
        rivals = [t.losses[stage] for t in self._earlier(number) if len(t.losses) > stage]
        better = sum(loss < losses[stage] for loss in rivals)
        return len(rivals) >= _FEWEST_RIVALS and 2 * better > len(rivals)
