"""On a linear model the right answers are known in closed form."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import filters
from filters.bound import posterior_bound
from filters.dense import LARGE
from tests.filters.linear import kalman, linear_problem

EXACT = [
    "ekf",
    "ekf_unsymmetrized",
    "ukf",
    "ukf_schol",
    "ukf_kappa",
    "ukf_modified",
    "ukf_gps",
    "sr_ukf",
    "ckf",
    "iekf",
]


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize(("states", "channels"), [(1, 1), (5, 3), (8, 16), (33, 9), (7, 41)])
def test_equals_the_kalman_filter_with_channels_missing(name, states, channels):
    model, y, known = linear_problem(states, states, channels)
    y[np.random.default_rng(1).random(y.shape) < 0.2] = np.nan
    y[7] = np.nan
    covariances = []
    result = filters.estimate(
        name, model, y, **known, observer=lambda _, f: covariances.append(f.covariance)
    )
    mean, covariance, nis = kalman(model, y, known)
    assert (result.status, result.repairs, result.stop_frame) == ("ok", 0, None)
    np.testing.assert_allclose(result.mean, mean, atol=1e-7)
    np.testing.assert_allclose(covariances, covariance, atol=1e-7)
    np.testing.assert_allclose(result.variance, covariance.diagonal(axis1=1, axis2=2), atol=1e-7)
    np.testing.assert_allclose(result.nis, nis, rtol=1e-6, atol=1e-9)
    assert (np.isnan(result.innovation_variance[1:]) == np.isnan(y[1:])).all()


@pytest.mark.parametrize("name", ["ekf", "ukf_schol", "sr_ukf"])
def test_equals_the_kalman_filter_at_sizes_that_go_to_blas(name):
    model, y, known = linear_problem(0, LARGE + 3, LARGE + 10, frames=3)
    result, (mean, covariance, _) = (
        filters.estimate(name, model, y, **known),
        kalman(model, y, known),
    )
    np.testing.assert_allclose(result.mean, mean, atol=1e-6)
    np.testing.assert_allclose(result.variance, covariance.diagonal(axis1=1, axis2=2), atol=1e-7)


def test_delta_q_is_the_kalman_filter_with_more_process_noise():
    model, y, known = linear_problem(0)
    result = filters.estimate("ukf_delta_q", model, y, **known, delta_q=0.3)
    wider = known | {"process_noise": known["process_noise"] + 0.09 * np.eye(5)}
    np.testing.assert_allclose(result.mean, kalman(model, y, wider)[0], atol=1e-10)


@pytest.mark.parametrize("name", ["ekf", "sr_ukf"])
def test_a_known_start_and_singular_process_noise(name):
    model, y, known = linear_problem(3)
    known |= {"covariance": np.zeros((5, 5)), "process_noise": np.diag([0.1, 0, 0.1, 0, 0.1])}
    result = filters.estimate(name, model, y, **known)
    np.testing.assert_allclose(result.mean, kalman(model, y, known)[0], atol=1e-8)


def test_the_smoother_solves_the_whole_least_squares_problem():
    model, y, known = linear_problem(2, frames=12)
    dynamics = np.eye(60) - np.kron(np.eye(12, k=-1), model.a)
    design = np.vstack([dynamics, np.kron(np.eye(12)[1:], model.h)])
    noises = (
        [known["covariance"]] + [known["process_noise"]] * 11 + [known["measurement_noise"]] * 11
    )
    weights = np.linalg.inv(block_diag(*noises))
    covariance = np.linalg.inv(design.T @ weights @ design)
    mean = (
        covariance
        @ design.T
        @ weights
        @ np.concatenate([known["mean"], np.zeros(55), y[1:].ravel()])
    )
    result = filters.estimate("rts", model, y, **known)
    np.testing.assert_allclose(result.mean.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(result.variance.ravel(), covariance.diagonal(), atol=1e-8)


def test_the_ensemble_filter_is_seeded_and_tends_to_the_kalman_filter():
    model, y, known = linear_problem(4)
    y[5, 1] = np.nan
    first, again, other = (
        filters.estimate("enkf", model, y, **known, members=20_000, seed=s) for s in (1, 1, 2)
    )
    mean, covariance, _ = kalman(model, y, known)
    assert (first.mean == again.mean).all() and (first.mean != other.mean).any()
    np.testing.assert_allclose(first.mean, mean, atol=0.05)
    np.testing.assert_allclose(first.variance, covariance.diagonal(axis1=1, axis2=2), rtol=0.08)


@pytest.mark.parametrize("name", ["ekf", "ukf_modified", "sr_ukf"])
def test_a_robust_update_treats_gross_errors_as_missing(name):
    model, y, known = linear_problem(5, channels=12)
    bad = np.zeros(y.shape, bool)
    bad[[4, 4, 9, 15], [2, 7, 0, 11]] = True
    result = filters.estimate(name, model, y + 1e4 * bad, **known, outlier_threshold=5.0)
    assert (result.suspect == bad).all()
    np.testing.assert_allclose(
        result.mean, kalman(model, np.where(bad, np.nan, y), known)[0], atol=1e-3
    )


def test_a_surprise_that_the_state_explains_is_no_outlier():
    model, y, known = linear_problem(6, channels=12)
    known["covariance"] = 1e4 * np.eye(5)
    known["mean"] = known["mean"] + 100
    result = filters.estimate("robust_ekf", model, y, **known)
    assert abs(result.innovation[1]).max() > 100 and not result.suspect[:3].any()


def test_the_bound_is_the_kalman_variance():
    model, y, known = linear_problem(7)
    y[3, 0] = np.nan
    bound = posterior_bound(filters.Problem(model, **known), np.zeros((49, 5)), y)
    q = known["process_noise"]
    known["process_noise"], model.a = model.a @ q @ model.a.T + q, model.a @ model.a
    np.testing.assert_allclose(
        bound, kalman(model, y, known)[1].diagonal(axis1=1, axis2=2), atol=1e-8
    )


@pytest.mark.parametrize("name", ["ekf", "ukf", "sr_ukf", "ekf_unsymmetrized"])
def test_a_stream_gives_the_same_estimates_and_distances(name):
    model, y, known = linear_problem(8)
    stream, (mean, covariance, _) = filters.Stream(name, model, **known), kalman(model, y, known)
    np.testing.assert_allclose([stream.step(frame).mean for frame in y[1:]], mean[1:], atol=1e-8)
    expected = mean[-1] @ np.linalg.solve(covariance[-1], mean[-1])
    assert stream.filter.distance(np.zeros(5)) == pytest.approx(expected)
