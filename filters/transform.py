"""The unscented transformation (Section II-A of the paper)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from filters import dense, kernels
from filters.base import Problem, require
from filters.model import Product, evaluate
from numerics.arrays import Array
from numerics.products import padded_size, padded_zeros


@dataclass(frozen=True)
class Weights:
    spread: float  # eta
    outer: float  # W_m = W_c of every point but the middle one
    middle: float  # W_c of the middle point

    @classmethod
    def of(cls, states: int, alpha: float, beta: float, kappa: float | None) -> "Weights":
        """A `kappa` of None is the classic 3 - n."""
        kappa = 3 - states if kappa is None else kappa
        require(0 < alpha < math.inf, f"alpha must be positive, not {alpha}")
        require(0 <= beta < math.inf, f"beta must not be negative, but is {beta}")
        require(
            -states < kappa < math.inf,
            f"kappa must exceed {-states} (minus the states), not {kappa}",
        )
        scale = alpha**2 * (states + kappa)  # n + lambda
        return cls(math.sqrt(scale), 1 / (2 * scale), 1 - states / scale + 1 - alpha**2 + beta)


class Images(NamedTuple):
    """Sigma points after a function. They last until either of a filter's transforms is called.

    Their weighted scatter is the sum of weights[0, k] rows[k]' rows[k] over `size` rows. The
    first `states` rows are the differences within pairs, and the last is the middle point's.
    """

    mean: Array
    rows: Array
    weights: Array
    size: int
    states: int

    def covariance(self, noise: Array, out: Array) -> None:
        """out = the points' scatter + noise."""
        dense.add_gram(noise, self.rows, self.size - 1, 1.0, out)
        if middle := self.weights[0, self.size - 1]:
            dense.add_gram(out, self.rows[self.size - 1 :], 1, middle, out)

    def cross_covariance(self, factor: Array, out: Array) -> None:
        """out = the covariance of the outputs (rows) with the states that had this factor."""
        dense.cross_covariance(self.rows, factor, self.states, out)


class UnscentedTransform:
    """Passes sigma points through a function.

    Since the factor is triangular, only the first `nonlinear` pairs of points move the
    nonlinear states; each other pair needs just one evaluation.
    """

    def __init__(
        self,
        function: Product,
        states: int,
        outputs: int,
        nonlinear: int,
        weights: Weights,
        about_mean: bool,
        memory: Array,
    ) -> None:
        require(0 <= nonlinear <= states, f"nonlinear_states must lie between 0 and {states}")
        self._function = function
        self._states = states
        self._outputs = outputs
        self._weights = weights
        self._about_mean = about_mean
        self._count = states + nonlinear + 1
        self._pairs = nonlinear
        self._mirrored = padded_size(states + 1)
        self._points = _view(memory, states, self._mirrored + padded_size(nonlinear))
        self._rows = _view(memory, padded_size(self._count), padded_size(outputs))
        mirrored = 2 * weights.outer * (states - nonlinear)
        middle = weights.middle + mirrored if about_mean else 0.0
        self._row_weights = padded_zeros(1, self._count)
        self._row_weights[0, : self._count] = [1.0] * (self._count - 1) + [middle]

    def __call__(self, mean: Array, factor: Array) -> Images:
        kernels.sigma_points(mean, factor, self._weights.spread, self._mirrored, self._points)
        images = evaluate(self._function, self._points, self._outputs)
        if np.may_share_memory(images, self._points):
            images = images.copy()
        self._rows[self._count :] = 0
        centre = np.empty((1, self._outputs))
        kernels.paired_deviations(
            images,
            self._states,
            self._pairs,
            self._mirrored,
            self._weights.outer,
            self._about_mean,
            centre,
            self._rows,
        )
        return Images(centre[0], self._rows, self._row_weights, self._count, self._states)


def _view(memory: Array, rows: int, columns: int) -> Array:
    return memory.ravel()[: rows * columns].reshape(rows, columns)


def transforms(
    problem: Problem, weights: Weights, about_mean: bool
) -> tuple[UnscentedTransform, UnscentedTransform]:
    """The transforms through the model's transition and through its measurement."""
    model, states = problem.model, problem.states
    nonlinear = getattr(model, "nonlinear_states", states)
    # Points and rows take turns in one block, which keeps a frame's arrays within the cache.
    memory = padded_zeros(padded_size(states + 1) + states, max(states, problem.channels))
    return (
        UnscentedTransform(model.transition, states, states, states, weights, about_mean, memory),
        UnscentedTransform(
            model.measure, states, problem.channels, nonlinear, weights, about_mean, memory
        ),
    )
