"""The ensemble Kalman filter with perturbed observations.

Burgers, van Leeuwen and Evensen, Monthly Weather Review 126, 1998.
"""

import numpy as np

from filters.base import Filter, Innovation, Problem, require
from filters.correction import invert
from filters.model import evaluate
from numerics.arrays import Array


class EnsembleFilter(Filter):
    """Draws from the problem's seed. `members` defaults to four for each state, and 100 at least.

    There is no inflation or localisation, so fewer members than states will not do.
    """

    def __init__(self, problem: Problem, *, members: int | None = None) -> None:
        super().__init__(problem)
        members = max(100, 4 * problem.states) if members is None else members
        require(
            2 <= members == int(members) <= 10**6, f"members must be 2 to a million, not {members}"
        )
        self._count = int(members)
        self._random = np.random.default_rng(problem.seed)
        self._process_root = _root(problem.process_noise)
        self._noise_root = _root(problem.measurement_noise)
        self._members = self.mean[:, None] + self._draw(_root(problem.covariance))

    def predict(self) -> None:
        moved = evaluate(self.problem.model.transition, self._members, self.problem.states)
        self._move_to(moved + self._draw(self._process_root))

    def update(self, measurement: Array) -> Innovation:
        problem = self.problem
        seen = ~np.isnan(measurement)
        outputs = evaluate(problem.model.measure, self._members, problem.channels)
        expected = outputs.mean(axis=1)
        spread = outputs - expected[:, None]
        full = spread @ spread.T / (self._count - 1) + problem.measurement_noise
        cross = (self._members - self.mean[:, None]) @ spread[seen].T / (self._count - 1)
        inverse = invert(full[seen][:, seen])
        perturbed = measurement[:, None] + self._draw(self._noise_root)
        self._move_to(self._members + cross @ inverse @ (perturbed - outputs)[seen])
        residual = measurement - expected
        nis = float(residual[seen] @ inverse @ residual[seen])
        return Innovation(residual, np.where(seen, full.diagonal(), np.nan), nis)

    def widen(self, variances: Array) -> None:
        self._move_to(self._members + self._draw(np.diag(np.sqrt(variances))))

    def reset(self, mean: Array, covariance: Array) -> None:
        self._move_to(mean[:, None] + self._draw(_root(covariance)))

    def _draw(self, root: Array) -> Array:
        """Noise with its sample mean removed, so that it does not move the estimate."""
        noise = self._random.standard_normal((len(root), self._count))
        return root @ (noise - noise.mean(axis=1, keepdims=True))

    def _move_to(self, members: Array) -> None:
        self._members = members
        self.mean = members.mean(axis=1)
        spread = members - self.mean[:, None]
        self.covariance = spread @ spread.T / (self._count - 1)


def _root(covariance: Array) -> Array:
    """The symmetric square root, which a singular covariance has too."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(abs(values))) @ vectors.T
