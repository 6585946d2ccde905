"""Each term of the grid-wide filters' noise by itself, against its closed form or a simulation."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy.stats import multivariate_normal

from filters import Filter, Problem
from gridsweep.estimators.grid_wide.governor_noise import GovernorNoise
from gridsweep.estimators.grid_wide.moments import drift_variance, network_noise
from gridsweep.estimators.options import Drift
from gridsweep.estimators.uncertain.errors import variance_from_parameters
from gridsweep.estimators.uncertain.noise import ModelErrorNoise, SourceSteps, likely_steps
from gridsweep.estimators.uncertain.shared_bus import HeldDifferences, shared_states
from gridsweep.estimators.uncertain.spreads import TYPICAL, deviance, likely_spreads
from models import initialise, load_case
from models.dynamics.fidelity import DETAILED, PAPER, ModelOptions
from models.dynamics.priors import misjudged
from models.pmus.channels import Channel, Channels
from models.uncertain.area import area_of, whole_grid
from models.uncertain.injections import Injections
from models.uncertain.inverters import ModelledInverters
from models.uncertain.model import UncertainModel
from numerics.arrays import split
from tests.commands import ROOT

PERIOD = 1 / 60
KUNDUR = initialise(load_case("kundur"))
TERMINALS = Channels.at_machines(KUNDUR.case, [0, 2])
DRIFT = Drift(**yaml.safe_load((ROOT / "conf/drift.yaml").read_text())["drift"])


class Follower(Filter):
    """Steps its mean through the model, corrects nothing, and keeps what it was widened by."""

    def __init__(self, model, mean=None, noise=1e-3):
        size, rows = len(model.equilibrium), 2 * len(model.channels)
        mean = model.equilibrium if mean is None else mean
        super().__init__(Problem(model, mean, np.eye(size), np.eye(size), noise**2 * np.eye(rows)))
        self.added = []

    def widen(self, variances):
        self.added.append(variances.copy())

    def predict(self):
        self.mean = self.problem.model.transition(self.mean[:, None])[:, 0]

    def update(self, measurement):
        return None


def options(own_controllers=False):
    return ModelOptions(PERIOD, 2, unknown_inputs=True, own_controllers=own_controllers)


def uncertain(area):
    machines = DETAILED.adjustable(area.point, options())
    none = Injections.of(area.point, area.sources, loads=False)
    inverters = ModelledInverters(area.point, PERIOD)
    return UncertainModel(area, machines, none, np.zeros((len(none), 0), complex), False, inverters)


def npcc_area(buses, *names):
    point = initialise(load_case("npcc"))
    channels = Channels(tuple(Channel.named(point.case, name) for name in names))
    return uncertain(area_of(point, buses, channels))


@pytest.mark.parametrize("own_controllers", [False, True])
def test_a_second_of_drift_is_the_stated_standard_deviation(own_controllers):
    model = DETAILED.exact(KUNDUR, TERMINALS, options(own_controllers))
    in_a_second = np.sqrt(60 * drift_variance(DRIFT, model))
    left = DRIFT.remainder if own_controllers else 1
    expected = {"delta": DRIFT.delta, "omega": DRIFT.omega, "eq_prime": DRIFT.flux}
    expected |= {"tm": left * DRIFT.tm, "efd": left * DRIFT.efd}
    for kind, spread in expected.items():
        np.testing.assert_allclose(in_a_second[model.rows_of(kind)], spread)


@pytest.mark.parametrize(("slip", "sensed"), [(0, 0), (0.001, 0.001), (-0.1, 0.02)])
def test_governor_noise_settles_at_twice_the_generic_governors_action(slip, sensed):
    model = DETAILED.exact(KUNDUR, TERMINALS, options())
    state = model.equilibrium.copy()
    state[model.rows_of("omega")[1]] *= 1 + slip
    inner = Follower(model, state)
    inner.predict = lambda: None
    noise = GovernorNoise(inner, model, remainder=0.3)
    for _ in range(1200):
        noise.predict()
    expected = np.zeros(len(state))
    expected[model.rows_of("tm")[1]] = (2 * sensed / (0.05 * 4)) ** 2 * PERIOD
    np.testing.assert_allclose(inner.added[-1], expected, rtol=1e-6, atol=1e-20)
    assert inner.added[0].max() <= 1e-3 * expected.max()  # a passing swing counts for little


def test_network_noise_is_the_covariance_of_a_current_that_the_stator_carries():
    model = PAPER.exact(KUNDUR, TERMINALS, options())
    draws = np.random.default_rng(0).standard_normal((200_000, 2, 2)) @ [1, 1j]
    currents = 0.02 * 9 * draws  # the machines are of 900 MVA
    reactance = KUNDUR.case.machines[0].xd_prime / 9
    rows = TERMINALS.to_rows(np.hstack([-1j * reactance * currents, currents]))
    found = network_noise(model, 0.02)
    scales = np.sqrt(np.outer(found.diagonal(), found.diagonal()))
    np.testing.assert_allclose(found / scales, np.cov(rows.T) / scales, atol=0.015)


def test_model_error_noise_is_nothing_at_rest():
    model = uncertain(whole_grid(KUNDUR, TERMINALS))
    noise = ModelErrorNoise(inner := Follower(model), model, spread=0.1, least=0.08)
    for _ in range(3):
        noise.predict()
    assert np.max(inner.added) < 1e-20


def test_model_error_noise_is_a_share_of_each_change_and_of_the_stators():
    model = uncertain(whole_grid(KUNDUR, Channels.at_machines(KUNDUR.case, range(4))))
    first = model.equilibrium + 0.2 * (np.arange(len(model.equilibrium)) == 0)
    noise = ModelErrorNoise(inner := Follower(model, first), model, spread=0.06, least=0.08)
    noise.predict()
    second = inner.mean
    noise.predict()

    def stator_drop(state):
        voltage = model.channels.to_phasors(model.measure(state[:, None])[:, 0])[:4]
        internal = model.machines.internal_voltages(state[:, None])[:, 0]
        return (internal - voltage) * np.exp(-1j * state[:4])

    squares = (second - first) ** 2 * (model.state_types != "delta")
    change = stator_drop(second) - stator_drop(first)
    squares[model.machines.rows_of("eq_prime")] += change.real**2
    squares[model.machines.rows_of("ed_prime")] += change.imag**2
    frames = 0.15 / PERIOD
    np.testing.assert_allclose(inner.added[1], frames * 0.1**2 * squares, rtol=1e-6, atol=1e-20)
    assert inner.added[1].max() > 1e-6


def test_the_likely_steps_are_the_posterior_mean_at_about_the_true_spread():
    random = np.random.default_rng(0)
    slopes = 100 * random.standard_normal((80, 60, 2)) @ [1, 1j]
    true = 0.01 * random.standard_normal((60, 2)) @ [1, 1j]
    residual = slopes @ true + random.standard_normal((80, 2)) @ [1, 1j]
    spread, steps = likely_steps(slopes, residual)
    assert 0.01 / 1.5 < spread < 0.01 * 1.5
    normal = slopes.conj().T @ slopes + np.eye(60) / spread**2
    np.testing.assert_allclose(steps, np.linalg.solve(normal, slopes.conj().T @ residual))


@pytest.mark.parametrize("size", [0.0, 0.01, 0.2])
def test_the_sources_get_as_much_noise_as_a_frame_calls_for(size):
    model = npcc_area({23}, "23_v", "23-11_i")
    steps = model.rows["source_step"]
    moved = model.equilibrium.copy()
    moved[model.rows["source"]] += split(np.array([size + 0j]))
    frame = model.measure(moved[:, None])[:, 0]
    inner = Follower(model, noise=1e-4)
    SourceSteps(inner, model).update(frame)
    (added,) = inner.added
    assert not np.delete(added, np.r_[steps]).any()
    assert size < np.sqrt(added[steps].max()) < 3 * size + 1e-3
    # Only a step that no swing could make is put into the mean.
    shift = abs(inner.mean - model.equilibrium)[model.rows["source"]].max()
    assert shift == pytest.approx(size if size > 0.03 else 0, abs=1e-3)


def test_units_behind_one_pmu_are_corrected_together():
    model = npcc_area({23}, "23_v", "23-11_i")
    groups = shared_states(model, np.ones(2, bool))
    inner = Follower(model)
    correction = np.random.default_rng(0).standard_normal(len(inner.mean))
    inner.update = lambda _: inner.reset(inner.mean + correction, 0.25 * inner.covariance)
    HeldDifferences(inner, model, groups).update(None)
    assert len(groups) >= 4
    for group in groups:
        shared = np.average(correction[group], weights=model.point.ratings)
        np.testing.assert_allclose((inner.mean - model.equilibrium)[group], shared)
        difference = np.array([1, -1])
        assert difference @ inner.covariance[np.ix_(group, group)] @ difference == pytest.approx(2)


def test_the_variance_from_wrong_parameters_is_that_of_drawn_data_sheets():
    model = uncertain(whole_grid(KUNDUR, TERMINALS))
    voltage, current = model.point.terminal_phasors()
    random, rests = np.random.default_rng(0), []
    bare = replace(KUNDUR.case, controllers=())
    for _ in range(400):
        constants = DETAILED.constants(misjudged(bare, 0.02, random).machines, 60)
        rests.append(constants.at_rest(voltage, current / model.point.bases))
    variance = variance_from_parameters(model, 0.02, DETAILED)
    for kind in ("delta", "eq_prime", "efd"):
        drawn = np.std([getattr(rest, kind) for rest in rests], axis=0)
        np.testing.assert_allclose(np.sqrt(variance[model.machines.rows_of(kind)]), drawn, 0.12)


def test_the_deviance_is_that_of_a_normal_density():
    random = np.random.default_rng(0)
    root, residual = random.standard_normal((5, 5)), random.standard_normal(5)
    covariance = root @ root.T + np.eye(5)
    expected = -2 * multivariate_normal(cov=covariance).logpdf(residual) - 5 * np.log(2 * np.pi)
    assert deviance(residual, covariance) == pytest.approx(expected)


@pytest.mark.parametrize("true", [(0.003, 0.1), (0.1, 0.003)])
def test_each_causes_spread_is_found_to_within_the_grid_of_sizes(true):
    random = np.random.default_rng(0)
    effects = random.standard_normal((2, 90, 30))
    errors = np.array(true)[:, None] * random.standard_normal((2, 30))
    residual = np.einsum("cre,ce->r", effects, errors) + 1e-3 * random.standard_normal(90)
    by_cause = dict(zip(("loads", "dispatch"), effects @ effects.transpose(0, 2, 1), strict=True))
    spreads, _ = likely_spreads(residual, 1e-6 * np.eye(90), by_cause, TYPICAL)
    assert abs(np.log(np.array([*spreads.values()]) / true)).max() < np.log(2.5)
