"""Names for the kinds of array, and complex arrays as real ones."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def split(values: Complex) -> Array:
    """Stack the real parts above the imaginary ones: (n, ...) becomes (2 n, ...)."""
    return np.concatenate([values.real, values.imag])


def joined(parts: Array) -> Complex:
    """Undo `split`."""
    half = len(parts) // 2
    return parts[:half] + 1j * parts[half:]


def wrapped_angle(angle: Array) -> Array:
    """Bring angles in radians to within half a turn of zero."""
    return np.asarray(np.angle(np.exp(1j * angle)))
