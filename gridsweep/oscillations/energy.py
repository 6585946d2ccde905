"""The dissipating energy flow (Chen, Min and Hu, 2013; Maslennikov, Wang and Litvinov, 2017)."""

import numpy as np

from numerics.arrays import Array, Complex


def energy_flow(power: Complex, voltage: Complex, frequency: float) -> Array:
    """Return the rate at which an oscillation's energy leaves a plant; positive at a source.

        W = integral of dP d(theta) + dQ d(ln V)

    Over a cycle of the envelopes at w, that grows by (w / 2) Im(P theta* + Q (ln V)*) a second.

    Args:
        power: the envelopes of P and Q, (frame, 2).
        voltage: those of theta and ln V, (frame, 2).
    """
    return np.asarray(np.pi * frequency * (power * voltage.conj()).sum(axis=1).imag)
