"""What goes around a recursion, on a scalar random walk whose answers are known."""

import numpy as np
import pytest

import filters
from filters.adaptive import Adaptive
from filters.catalogue import FILTERS
from filters.sensitivity import ConsiderCovariance

FRAMES = 400


class Walk:
    def __init__(self, bias=0.0):
        self.bias = bias

    def transition(self, points):
        return points.copy()

    def measure(self, points):
        return points + self.bias


def track(wrap, name, measurements, drift=1e-4):
    return filters.estimate(
        lambda problem, **options: wrap(FILTERS[name](problem, **options)),
        Walk(),
        measurements[:, None],
        mean=[0.0],
        covariance=[[1.0]],
        process_noise=[[drift]],
        measurement_noise=[[0.01]],
    )


@pytest.mark.parametrize("name", ["ekf", "ukf", "sr_ukf", "ckf"])
def test_process_noise_grows_only_when_the_model_is_wrong(name):
    def adaptive(inner):
        return Adaptive(inner, np.ones((1, 1)))

    random = np.random.default_rng(0)
    noise, steps = 0.1 * random.standard_normal((2, FRAMES))
    for truth, widened in ((0.1 * steps.cumsum(), False), (steps.cumsum(), True)):
        plain, adapted = (track(wrap, name, truth + noise) for wrap in (lambda f: f, adaptive))
        errors = [np.mean((run.mean[100:, 0] - truth[100:]) ** 2) for run in (plain, adapted)]
        assert (np.median(adapted.variance / plain.variance) > 2) == widened
        assert errors[1] < (0.5 if widened else 1.3) * errors[0]


@pytest.mark.parametrize("name", ["ekf", "sr_ukf", "rts"])
def test_a_sensors_bias_adds_its_square_to_the_variance_and_nothing_to_the_mean(name):
    measurements = 0.1 * np.random.default_rng(0).standard_normal(FRAMES)
    plain = track(lambda f: f, name, measurements)
    considering = track(
        lambda f: ConsiderCovariance(f, [Walk(0.3)], np.zeros((1, 1)), 1.0), name, measurements
    )
    np.testing.assert_array_equal(considering.mean, plain.mean)
    np.testing.assert_allclose((considering.variance - plain.variance)[200:], 0.3**2, rtol=1e-4)
