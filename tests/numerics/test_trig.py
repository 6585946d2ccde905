import mpmath
import numba
import numpy as np
import pytest

from numerics.trig import sin_cos
from numerics.vectors import load, store


@numba.njit
def sines_and_cosines(angles):
    out = np.empty((2, angles.shape[1]))
    for j in range(0, angles.shape[1], 8):
        sin, cos = sin_cos(load(angles, 0, j))
        store(out, 0, j, sin)
        store(out, 1, j, cos)
    return out


@pytest.mark.parametrize("reach", [2.0, 1e4, 4e8])
def test_accurate_far_beyond_a_slipping_machine(reach):
    angles = np.random.default_rng(0).uniform(-reach, reach, (1, 400))
    angles[0, :100] = np.round(angles[0, :100] / np.pi * 2) * np.pi / 2  # the hardest to reduce
    with mpmath.workdps(40):
        exact = [[float(f(angle)) for angle in angles[0]] for f in (mpmath.sin, mpmath.cos)]
    np.testing.assert_allclose(sines_and_cosines(angles), exact, rtol=0, atol=1e-15)


def test_nan_and_infinity_are_not_hidden():
    out = sines_and_cosines(np.array([[np.nan, np.inf, -np.inf, 0, 0, 0, 0, 0]]))
    assert np.isnan(out[:, :3]).all()
    assert (out[:, 3] == [0, 1]).all()
