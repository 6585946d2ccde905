"""Scoring a run against the truth. docs/store.md defines each score."""

from typing import Any

import numpy as np

import filters
from filters.base import mahalanobis
from models.dynamics import channel_labels
from models.operating_point import Array
from models.simulation import inertia_weights
from numerics.chi_square import chi_square_band
from pipeline.experiment.local.estimator import LocalEstimate, LocalEstimator
from pipeline.experiment.systems import System
from pipeline.store.trajectories import mean_by_type, trajectory_scores

_CONVERGED_FOR = 0.5  # seconds


class Scorer:
    """Watches a filter for its NEES and covariance snapshots, and scores it at the end.

    `labels` are the filter's states, which may be more or fewer than those that are stored. A
    state is scored where both the filter and the truth have it.
    """

    def __init__(
        self, system: System, truth: Array, snapshot_frames: list[int], labels: list[str]
    ) -> None:
        self._system, self._truth = system, truth
        self._slots = {frame: slot for slot, frame in enumerate(snapshot_frames)}
        own = {label: row for row, label in enumerate(labels)}
        rows = np.array([own.get(label, -1) for label in system.state_labels])
        self._estimated, self._scored = rows >= 0, (rows >= 0) & np.isfinite(truth[0])
        self._rows, self._scored_rows = rows[self._estimated], rows[self._scored]
        self._whole = len(self._scored_rows) == len(labels)
        self._nees = np.full(len(truth), np.nan)
        self.covariance = np.full((len(snapshot_frames), *(truth.shape[1],) * 2), np.nan)

    def observe(self, frame: int, running: filters.Filter) -> None:
        if frame and self._whole and self._scored.all():
            self._nees[frame] = running.distance(self._truth[frame])
        elif frame:
            rows = self._scored_rows
            error = running.mean[rows] - self._truth[frame, self._scored]
            self._nees[frame] = mahalanobis(running.covariance[np.ix_(rows, rows)], error)
        if frame in self._slots:
            stored, own = np.ix_(self._estimated, self._estimated), np.ix_(self._rows, self._rows)
            self.covariance[self._slots[frame]][stored] = running.covariance[own]

    def observe_local(self, frame: int, estimator: LocalEstimator, estimate: LocalEstimate) -> None:
        """Its covariance is a block for each machine, and is never formed but for a snapshot."""
        rows, blocks = self._scored_rows, estimator.covariances()
        kinds, owners = estimator.state_kinds, estimator.state_machines
        if frame:
            errors, scored = np.zeros(blocks.shape[:2]), np.zeros(blocks.shape[:2], bool)
            errors[owners[rows], kinds[rows]] = (
                estimate.mean[rows] - self._truth[frame, self._scored]
            )
            scored[owners[rows], kinds[rows]] = True
            marginal = np.where(
                scored[:, :, None] & scored[:, None], blocks, np.eye(blocks.shape[1])
            )
            self._nees[frame] = np.vdot(errors, np.linalg.solve(marginal, errors[..., None]))
        if frame in self._slots:
            i, j = np.ix_(self._rows, self._rows)
            full = np.where(owners[i] == owners[j], blocks[owners[i], kinds[i], kinds[j]], 0.0)
            self.covariance[self._slots[frame]][np.ix_(self._estimated, self._estimated)] = full

    def stored(self, values: Array) -> Array:
        """The filter's (frame, state) as the store has them."""
        placed = np.full(self._truth.shape, np.nan)
        placed[:, self._estimated] = values[:, self._rows]
        return placed

    def consistency(self, result: filters.Result) -> Array:
        """NEES and NIS at each frame, (frame, 2), each over its degrees of freedom."""
        return np.column_stack([self._nees, result.nis]) / self._freedom(result)

    def scores(
        self, result: filters.Result, measurement: Array, period: float, converged_below: float
    ) -> dict[str, Any]:
        """The scores of a run that finished."""
        case, states = self._system.case, self._system.state_labels
        error, scored = self.stored(result.mean) - self._truth, self._scored[: len(case.machines)]
        angles, weights = (
            error[:, : len(scored)].compress(scored, axis=1),
            inertia_weights(case)[scored],
        )
        relative = (
            angles - (angles @ (weights if scored.all() else weights / weights.sum()))[:, None]
        )
        channels = channel_labels(case, self._system.pmus)
        by_type = trajectory_scores(
            self.stored(result.mean),
            self._truth,
            self.stored(result.variance),
            measurement,
            states,
            channels,
        )
        scores: dict[str, Any] = {name: values.tolist() for name, values in by_type.items()} | {
            "error_index": np.sqrt(mean_by_type(error**2, states)).tolist(),
            "coi_angle_error": np.sqrt(np.nanmean(relative**2)),
            "whole_turn_errors": int((abs(angles[-1]) > np.pi).sum()),
            "convergence_time": _convergence_time(angles, converged_below, period),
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

    def _freedom(self, result: filters.Result) -> Array:
        channels = np.isfinite(result.innovation).sum(axis=1).astype(float)
        channels[channels == 0] = np.nan
        return np.column_stack([np.full(len(channels), self._scored.sum()), channels])


def _convergence_time(angle_errors: Array, threshold: float, period: float) -> float:
    below = np.sqrt(np.mean(angle_errors**2, axis=1)) < threshold
    window = min(round(_CONVERGED_FOR / period) + 1, len(below))
    starts = np.flatnonzero(np.convolve(below, np.ones(window, int), "valid") == window)
    return float(starts[0] * period) if len(starts) else np.nan
