import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtri

BAND = 1.96  # standard deviations to either side, for 95%


def chi_square_band(freedom: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The central 95% of a chi-square variable over its degrees of freedom."""
    distinct, positions = np.unique(np.asarray(freedom, float), return_inverse=True)
    return (chdtri(distinct, 0.975) / distinct)[positions], (chdtri(distinct, 0.025) / distinct)[
        positions
    ]
