"""Scoring a run against the truth. docs/store.md defines each score."""

from typing import Any

import numpy as np

import filters
from models.dynamics import GridModel
from models.operating_point import Array
from models.simulation import inertia_weights
from pipeline.chi_square import chi_square_band
from pipeline.store.variables import STATE_TYPES

_CONVERGED_FOR = 0.5  # seconds


class Scorer:
    """Watches a filter for its NEES and covariance snapshots, and scores it at the end."""

    def __init__(self, truth: Array, snapshot_frames: list[int]) -> None:
        self._truth = truth
        self._slots = {frame: slot for slot, frame in enumerate(snapshot_frames)}
        self._nees = np.full(len(truth), np.nan)
        self.covariance = np.full((len(snapshot_frames), *(truth.shape[1],) * 2), np.nan)

    def observe(self, frame: int, running: filters.Filter) -> None:
        if frame:
            self._nees[frame] = running.distance(self._truth[frame])
        if frame in self._slots:
            self.covariance[self._slots[frame]] = running.covariance

    def consistency(self, result: filters.Result) -> Array:
        """NEES and NIS at each frame, (frame, 2), each over its degrees of freedom."""
        return np.column_stack([self._nees, result.nis]) / self._freedom(result)

    def scores(
        self, result: filters.Result, model: GridModel, converged_below: float
    ) -> dict[str, Any]:
        """The scores of a run that finished."""
        error = result.mean - self._truth
        angles = error[:, : model.nonlinear_states]
        relative = angles - (angles @ inertia_weights(model.point.case))[:, None]
        scores: dict[str, Any] = {
            "error_index": root_mean_by_type(error**2, model),
            "coi_angle_error": np.sqrt(np.mean(relative**2)),
            "whole_turn_errors": int((abs(angles[-1]) > np.pi).sum()),
            "convergence_time": _convergence_time(angles, converged_below, model.period),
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
        return np.column_stack([np.full(len(channels), self._truth.shape[1]), channels])


def root_mean_by_type(squares: Array, model: GridModel) -> list[float]:
    """The paper's error index of each state type, from squared errors (frame, state)."""
    by_state = squares.mean(axis=0)
    groups = [by_state[model.state_types == kind] for kind in STATE_TYPES]
    return [float(np.sqrt(group.mean())) if len(group) else np.nan for group in groups]


def _convergence_time(angle_errors: Array, threshold: float, period: float) -> float:
    below = np.sqrt(np.mean(angle_errors**2, axis=1)) < threshold
    window = min(round(_CONVERGED_FOR / period) + 1, len(below))
    starts = np.flatnonzero(np.convolve(below, np.ones(window, int), "valid") == window)
    return float(starts[0] * period) if len(starts) else np.nan
