"""Scoring a run against the truth. docs/store.md defines each score."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridsweep.estimators.base import Estimator
from gridsweep.estimators.estimate import Estimate
from gridsweep.estimators.found_events import FoundEvent
from models.simulation.trajectories import inertia_weights
from numerics.arrays import Array
from numerics.chi_square import chi_square_band
from pipeline.experiment.systems import System
from pipeline.store.trajectories import mean_by_type, trajectory_scores

_CONVERGED_FOR = 0.5  # seconds


class Scorer:
    """Watches a filter for its NEES and covariance snapshots, and scores it at the end.

    A state is scored where both the estimator and the truth have it.
    """

    def __init__(
        self, system: System, truth: Array, snapshot_frames: list[int], estimator: Estimator
    ) -> None:
        self._system = system
        self._truth = truth
        self._estimator = estimator
        self._slots = {frame: slot for slot, frame in enumerate(snapshot_frames)}
        row_of_label = {label: row for row, label in enumerate(estimator.state_labels)}
        rows = np.array([row_of_label.get(label, -1) for label in system.state_labels])
        self._estimated = rows >= 0
        self._scored = (rows >= 0) & np.isfinite(truth[0])
        self._rows = rows[self._estimated]
        self._scored_rows = rows[self._scored]
        self._scored_truth = truth.compress(self._scored, axis=1)
        self._nees = np.full(len(truth), np.nan)
        self.covariance = np.full((len(snapshot_frames), *(truth.shape[1],) * 2), np.nan)

    def observe(self, frame: int) -> None:
        if frame:
            self._nees[frame] = self._estimator.distance(
                self._scored_rows, self._scored_truth[frame]
            )
        if frame in self._slots:
            stored = np.ix_(self._estimated, self._estimated)
            self.covariance[self._slots[frame]][stored] = self._estimator.covariance(self._rows)

    def stored(self, values: Array) -> Array:
        """The filter's (frame, state) as the store has them."""
        placed = np.full(self._truth.shape, np.nan)
        placed[:, self._estimated] = values[:, self._rows]
        return placed

    def consistency(self, result: Estimate) -> Array:
        """NEES and NIS at each frame, (frame, 2), each over its degrees of freedom."""
        return np.column_stack([self._nees, result.nis]) / self._freedom(result)

    def scores(self, result: Estimate, converged_below: float) -> dict[str, Any]:
        """The scores of a run that finished."""
        case, states = self._system.case, self._system.state_labels
        error = self.stored(result.mean) - self._truth
        scored = self._scored[: len(case.machines)]
        angles = error[:, : len(scored)].compress(scored, axis=1)
        weights = inertia_weights(case)[scored]
        relative = (
            angles - (angles @ (weights if scored.all() else weights / weights.sum()))[:, None]
        )
        channels = self._estimator.channels.labels(case)
        by_type = trajectory_scores(
            self.stored(result.mean),
            self._truth,
            self.stored(result.variance),
            result.measurement,
            states,
            channels,
        )
        scores: dict[str, Any] = {name: values.tolist() for name, values in by_type.items()} | {
            "error_index": np.sqrt(mean_by_type(error**2, states)).tolist(),
            "coi_angle_error": np.sqrt(np.nanmean(relative**2)),
            "whole_turn_errors": int((abs(angles[-1]) > np.pi).sum()),
            "convergence_time": _convergence_time(
                angles, converged_below, self._estimator.inputs.period
            ),
        }
        freedom, ratios = self._freedom(result)[1:], self.consistency(result)[1:]
        for name, dof, ratio in zip(("nees", "nis"), freedom.T, ratios.T, strict=True):
            if np.isfinite(ratio).any():
                low, high = chi_square_band(dof[dof > 0])
                scores[name] = np.nanmean(ratio)
                scores[f"{name}_in_band"] = np.mean(
                    (low <= ratio[dof > 0]) & (ratio[dof > 0] <= high)
                )
        return scores

    def _freedom(self, result: Estimate) -> Array:
        channels = np.isfinite(result.innovation).sum(axis=1).astype(float)
        channels[channels == 0] = np.nan
        return np.column_stack([np.full(len(channels), self._scored.sum()), channels])


def finding_scores(
    events: Sequence[FoundEvent],
    system: System,
    tripped: int | None,
    cleared: float,
    is_known: bool,
) -> dict[str, Any]:
    """Score the events that a filter found. `cleared` is the true time, on the filter's clock.

    A parallel twin is as good as the branch itself. If none tripped in its area, it should find no
    lasting change.
    """
    scores: dict[str, Any] = {"found_event": " ".join(map(str, events))}
    if not is_known:
        return scores
    case = system.case
    names = set()
    lasting = [
        event for event in events if event.candidates and event.candidates[0].kind != "nothing"
    ]
    ends = [{branch.from_bus, branch.to_bus} for branch in case.branches]
    if tripped is not None and (not system.area or ends[tripped] <= system.area):
        names = {case.branch_label(k) for k, pair in enumerate(ends) if pair == ends[tripped]}
    elif tripped is not None:  # a tie's trip is an event outside, unless its far bus is measured
        label = case.branch_label(tripped)
        lasting = [event for event in lasting if event.candidates[0].place != label]
    if not names or not lasting:
        return scores | {
            "found_right": float(not names and not lasting),
            "false_events": len(lasting),
        }
    nearest = min(lasting, key=lambda event: abs((event.cleared or 0.0) - cleared))
    right = [
        candidate.kind == "branch" and candidate.place in names for candidate in nearest.candidates
    ]
    return scores | {
        "found_right": float(right[0]),
        "found_probability": float(np.dot(right, [c.probability for c in nearest.candidates])),
        "clearing_error": (nearest.cleared or 0.0) - cleared,
        "false_events": len(lasting) - 1,
    }


def _convergence_time(angle_errors: Array, threshold: float, period: float) -> float:
    below = np.sqrt(np.mean(angle_errors**2, axis=1)) < threshold
    window = min(round(_CONVERGED_FOR / period) + 1, len(below))
    starts = np.flatnonzero(np.convolve(below, np.ones(window, int), "valid") == window)
    return float(starts[0] * period) if len(starts) else np.nan
