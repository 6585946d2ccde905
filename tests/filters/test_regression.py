"""The regression behind a calibration, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import optimize, stats

from filters.regression import (
    Alternative,
    NormalEquations,
    Posterior,
    jackknife_ratios,
    search_alternatives,
)


def problem(seed, true, rows=60, noise=0.5):
    random = np.random.default_rng(seed)
    slopes = 3 * random.standard_normal((rows, len(true)))
    return slopes, slopes @ true + noise * random.standard_normal(rows)


def evidence(slopes, values, at):
    return NormalEquations.of(values - slopes @ at, slopes, at)


@pytest.mark.parametrize("seed", range(3))
def test_the_surprise_is_that_of_the_datas_normal_distribution(seed):
    true, spreads = np.array([0.1, -0.2, 0.9, 0.0]), np.array([0.1, 0.3, 0.1, 0.0])
    slopes, values = problem(seed, true)
    wide = Alternative("wide", np.array([0, 2]), np.array([0.5, 0.7]), 0.01)
    data = evidence(slopes, values, true)
    narrow = Posterior.of(data, spreads)
    for found, own, odds in (
        (narrow, spreads, 1),
        (narrow.switched(wide, spreads), np.array([0.5, 0.3, 0.7, 0]), 0.01),
        (narrow.switched(wide, spreads).switched(wide, spreads), spreads, 1),
    ):
        covariance = np.eye(60) + (slopes * own**2) @ slopes.T
        density = stats.multivariate_normal(cov=covariance).logpdf(values) + 30 * np.log(2 * np.pi)
        assert found.deviance == pytest.approx(-2 * density - 2 * np.log(odds))
        gain = (slopes * own**2).T @ np.linalg.inv(covariance)
        np.testing.assert_allclose(found.mean, gain @ values, atol=1e-9)


def test_a_gross_error_is_put_where_it_is_and_two_that_act_alike_are_both_plausible():
    true, spreads = np.array([0.05, 0.9, -0.1, 0.0]), np.full(4, 0.1)
    gross = [Alternative(str(k), np.array([k]), np.array([0.7]), 0.01) for k in range(4)]
    slopes, values = problem(0, true)
    (only,) = search_alternatives(
        Posterior.of(evidence(slopes, values, true), spreads), gross, spreads
    )
    assert only.active == {gross[1]}
    slopes[:, 3] = slopes[:, 1]
    both = search_alternatives(
        Posterior.of(evidence(slopes, values, true), spreads), gross, spreads
    )
    assert [len(own.active) for own in both] == [1, 1]
    assert both[0].active | both[1].active == {gross[1], gross[3]}


def test_the_mode_keeps_an_order_as_a_quadratic_programme_does():
    true, spreads = np.array([0.3, 0.1, 0.0]), np.full(3, 0.2)
    data = evidence(*problem(1, true), true)
    order = {"type": "ineq", "fun": lambda x: np.diff(x) - 0.01}
    best = optimize.minimize(
        lambda x: data.deviance(x) + np.sum((x / spreads) ** 2),
        np.zeros(3),
        constraints=order,
        tol=1e-12,
    )
    found = Posterior.of(data, spreads).mode([(0, 1, 0.01), (1, 2, 0.01)])
    np.testing.assert_allclose(found, best.x, atol=1e-5)


def test_a_bias_in_the_score_counts_as_more_of_its_noise():
    data = NormalEquations(0.0, np.array([12.0, 5.0]), np.diag([40.0, 25.0]))
    trusted = data.with_bias(np.array([10.0, 0.0]))
    np.testing.assert_allclose(trusted.information, np.diag([40**2 / 140, 25]), atol=1e-9)
    np.testing.assert_allclose(trusted.score, [12 * 40 / 140, 5])


def test_parts_disagree_only_where_they_have_different_parameters():
    def found(shift, seed):
        trues = np.random.default_rng(seed).standard_normal((8, 1)) * [shift, 0]
        parts = [
            evidence(*problem(100 * seed + k, own, noise=1), own) for k, own in enumerate(trues)
        ]
        return jackknife_ratios(parts, np.ones(2))

    np.testing.assert_allclose(np.mean([found(0, seed) for seed in range(60)], axis=0), 1, atol=0.2)
    first, second = np.mean([found(0.2, seed) for seed in range(20)], axis=0)
    assert first > 10 and second < 2


@pytest.mark.parametrize("seed", range(3))
def test_an_alternative_may_have_another_centre(seed):
    true, spreads = np.array([0.1, 1.0, 0.0]), np.array([0.1, 0.02, 0.02])
    slopes, values = problem(seed, true)
    switches = [Alternative(str(k), np.array([k]), spreads[1:2], 0.5, centre=1.0) for k in (1, 2)]
    data = evidence(slopes, values, true)
    (found,) = search_alternatives(Posterior.of(data, spreads), switches, spreads)
    assert found.active == {switches[0]}
    covariance = np.eye(60) + (slopes * spreads**2) @ slopes.T
    density = stats.multivariate_normal(slopes[:, 1], covariance).logpdf(values)
    for posterior in (found, Posterior.of(data, spreads, found.active)):
        assert posterior.deviance == pytest.approx(
            -2 * density - 60 * np.log(2 * np.pi) + np.log(4)
        )
        gain = (slopes * spreads**2).T @ np.linalg.inv(covariance)
        np.testing.assert_allclose(
            posterior.mean, [0, 1, 0] + gain @ (values - slopes[:, 1]), atol=1e-9
        )
