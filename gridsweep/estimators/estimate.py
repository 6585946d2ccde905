"""What an estimator gives for a frame."""

from typing import NamedTuple

import numpy as np

from numerics.arrays import Array, Mask


class Estimate(NamedTuple):
    """The estimate of one frame, or with a leading dimension, of many.

    A row is a real or an imaginary part of a phasor: first the voltages', and then the currents'.

    Attributes:
        mean, variance: (state,), in the order of `Estimator.state_labels`.
        measurement, innovation, innovation_variance: (row,), in pu.
        suspect: (row,), whether it was treated as an outlier.
        nis: the normalised innovation squared.
        widening: (machine with a PMU,), the factor that poor fit put on its process noise.
    """

    mean: Array
    variance: Array
    measurement: Array
    innovation: Array
    innovation_variance: Array
    suspect: Mask
    nis: Array
    widening: Array

    @property
    def is_informed(self) -> bool:
        """Whether any frame has both a measurement and an estimate."""
        is_estimated = np.isfinite(self.mean).any(axis=-1)
        is_measured = np.isfinite(self.measurement).any(axis=-1)
        return bool((is_estimated & is_measured).any())

    def frames(self, which: slice | Mask) -> "Estimate":
        """Return some of many frames."""
        return Estimate._make(part[which] for part in self)
