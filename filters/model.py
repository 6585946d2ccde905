"""What a filter asks of a model."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from numerics.arrays import Array

Product = Callable[[Array], Array]
_STEP = np.finfo(float).eps ** (1 / 3)


class Model(Protocol):
    """x[k] = transition(x[k - 1]) + process noise; y[k] = measure(x[k]) + measurement noise.

    A model may also offer any of these, which make filters faster:

    - `transition_jacobian(state)` and `measure_jacobian(state)`;
    - `linearise_transition(state)` and `linearise_measure(state)`, which return the
      value at the state and a function that multiplies (state, column) by the Jacobian;
    - `nonlinear_states`: with that many leading states fixed, `measure` is linear in the rest;
    - `propagate(state, covariance)`, which returns the next state, and replaces the upper triangle
      of a covariance P, padded with zeros as by `numerics.products`, by that of F P F'.
    """

    def transition(self, states: Array, /) -> Array:
        """Step each point once: (state, point) to (state, point)."""

    def measure(self, states: Array, /) -> Array:
        """Return each point's noise-free channels: (state, point) to (channel, point)."""


def evaluate(function: Product, points: Array, rows: int) -> Array:
    """Call one of a model's functions, and check its answer before a kernel trusts it."""
    values = np.ascontiguousarray(function(points), np.float64)
    if values.shape != (rows, points.shape[1]):
        raise ValueError(
            f"the model returned shape {values.shape} for points of shape {points.shape}; "
            f"expected {(rows, points.shape[1])}"
        )
    return values


def linearise(model: Model, name: str, state: Array, rows: int) -> tuple[Array, Product]:
    """Return `transition` or `measure` at a state, and the product with its Jacobian there."""
    if structured := getattr(model, f"linearise_{name}", None):
        value, product = structured(state)
        return value, lambda directions: evaluate(product, directions, rows)
    function = getattr(model, name)
    if analytic := getattr(model, f"{name}_jacobian", None):
        jacobian = np.asarray(analytic(state), np.float64)
    else:
        steps = np.diag(_STEP * np.maximum(abs(state), 1))
        above = state[:, None] + steps
        below = state[:, None] - steps
        spans = (above - below).diagonal()
        jacobian = (evaluate(function, above, rows) - evaluate(function, below, rows)) / spans
    value = evaluate(function, state[:, None].copy(), rows)[:, 0]
    return value, lambda directions: evaluate(jacobian.__matmul__, directions, rows)
