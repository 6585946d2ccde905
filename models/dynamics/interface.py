"""What every model of a grid offers: the paper's or the detailed one, exact or uncertain."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from models.network.operating_point import OperatingPoint
from models.pmus.channels import Channels
from numerics.arrays import Array, Indices

Product = Callable[[Array], Array]  # multiplies (state, column) by a Jacobian


class GridDynamics(Protocol):
    """A grid and its PMUs as x[k+1] = f(x[k]) and y[k] = h(x[k]). It is a `filters.Model`."""

    period: float  # seconds from one frame to the next
    substeps: int
    channels: Channels  # their rows are y
    equilibrium: Array  # (state,)
    state_types: NDArray[np.str_]  # (state,), such as `delta`
    state_machines: Indices  # (state,): each one's machine, or -1

    @property
    def point(self) -> OperatingPoint:
        """The rest that `equilibrium` is of."""

    @property
    def state_labels(self) -> list[str]:
        """A name for each state, such as `delta_7`."""

    def transition(self, states: Array) -> Array:
        """Return f of each column of (state, point)."""

    def measure(self, states: Array) -> Array:
        """Return h of each column of (state, point), as (row, point)."""

    def linearise_transition(self, state: Array) -> tuple[Array, Product]:
        """Return f(x) and its Jacobian."""

    def linearise_measure(self, state: Array) -> tuple[Array, Product]:
        """Return h(x) and its Jacobian."""
