"""The nearest positive definite matrix (Algorithm 3)."""

import numpy as np

from filters.base import Diverged, Halted
from numerics.arrays import Array

RESCALINGS = ("paper", "r")
_KEEP_ABOVE = 1e-6  # tau_eig
_FLOOR = 1e-7  # tau_posd


def near_pd(matrix: Array, rescaling: str = "paper") -> Array:
    """Drop the eigenvalues that are not clearly positive, then raise them to a floor.

    There is one set to project on, so Dykstra's second pass undoes and repeats the
    first, and the loop ends there. One eigendecomposition gives the same matrix.
    """
    if not np.isfinite(matrix).all():
        raise Diverged("the covariance is not finite")
    values, vectors = np.linalg.eigh(matrix)
    if not values[-1] > 0:
        raise Halted("the covariance has no positive eigenvalue")
    values = np.where(values > _KEEP_ABOVE * values[-1], values, 0)
    floor = _FLOOR * values[-1]
    diagonal = vectors**2 @ values
    raised = (vectors * np.maximum(values, floor)) @ vectors.T
    scale = np.sqrt(np.maximum(floor, diagonal) / raised.diagonal())
    raised *= scale[:, None] * (scale[:, None] if rescaling == "paper" else scale)
    return (raised + raised.T) / 2
