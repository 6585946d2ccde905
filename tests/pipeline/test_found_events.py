"""Estimators that are told nothing of the events, on simulations of one event after another."""

from dataclasses import replace

import numpy as np
import pytest

from gridsweep.estimators import build_estimator
from models import initialise, load_case
from models.dynamics.priors import load_factors, with_loads
from models.simulation.plants import PlantSimulation

KUNDUR = load_case("kundur")
TERMINALS = [f"{bus}_{kind}" for kind in "vi" for bus in (1, 2, 3, 4)]


class Grid:
    """A simulation at 60 frames a second, which keeps the frames and the true angles."""

    def __init__(self, case=KUNDUR, load_kind="current"):
        self.case, self._plants = case, PlantSimulation(initialise(case), 1 / 960, load_kind)
        self.network, self._courses = self._plants.point.network, []

    def run(self, seconds, network=None):
        self._courses.append(
            self._plants.advance(network or self.network, np.full(round(60 * seconds), 1 / 60))
        )
        return self

    def with_shunt(self, bus, admittance):
        shunts = self.network.shunts.copy()
        shunts[self.case.bus_index[bus]] += admittance
        return replace(self.network, shunts=shunts)

    def without(self, label):
        return self.network.without(self.case.find_branch(label, "")[0])

    def frames(self, noise=0.001):
        clean = np.vstack([np.hstack([course.voltage, course.current]) for course in self._courses])
        return clean + noise * np.random.default_rng(0).normal(size=(*clean.shape, 2)) @ [1, 1j]

    @property
    def angles(self):
        return np.vstack([course.states[:, 0] for course in self._courses])


def estimated(grid, *settings, name="recommended", frames=None, channels=TERMINALS):
    estimator = build_estimator(KUNDUR, channels, name, "pmu.noise_std=0.001", *settings)
    run = estimator.run(grid.frames() if frames is None else frames)
    assert run.status == "ok"
    estimator.review(np.arange(len(grid.angles)) / 60, run.estimates)
    error = run.estimates.mean[:, :4] - grid.angles
    return estimator, error, error**2 < 1.96**2 * run.estimates.variance[:, :4]


def rms(values):
    return np.sqrt(np.mean(values**2))


def leaders(estimator):
    return [
        (e.candidates[0].kind, e.candidates[0].place.partition(":")[0]) for e in estimator.events
    ]


@pytest.fixture(scope="module")
def three_events():
    """With other loads than the case's: a fault and a trip, a reclosure, and a step of load."""
    grid = Grid(with_loads(KUNDUR, load_factors(KUNDUR, 0.03, np.random.default_rng(1)))).run(0.5)
    grid.run(0.1, grid.with_shunt(8, 1 / 0.02j)).run(1.4, grid.without("8-9:1")).run(1.0)
    return grid.run(1.5, grid.with_shunt(7, 1.5))


@pytest.mark.first_case_quick
@pytest.mark.parametrize("name", ["recommended", "ekf", "ukf_modified", "sr_ukf", "rts"])
def test_one_event_after_another_is_found(three_events, name):
    estimator, error, covered = estimated(three_events, name=name)
    assert leaders(estimator) == [("branch", "8-9"), ("reclosure", "8-9"), ("injection", "7")]
    fault, reclosure, step = estimator.events
    assert (fault.began, fault.cleared, fault.faulted_buses[0]) == (0.5, 0.6, 8)
    assert (reclosure.began, reclosure.cleared, step.began) == (2.0, 2.0, 3.0)
    twins = [c.probability for c in fault.candidates if c.place.startswith("8-9")]
    assert sum(twins) > 0.95 and min(twins) > 0.2
    assert "A fault at or near bus 8" in str(fault) and not estimator.warnings
    assert rms(error) < 0.003 and covered.mean() > 0.9


def test_a_stream_finds_what_a_whole_record_does(three_events):
    frames = three_events.frames()[:100]
    frames[33], frames[50, 2] = np.nan, np.nan  # a frame of the fault is lost
    whole, stepped = (
        build_estimator(KUNDUR, TERMINALS, "recommended", "pmu.noise_std=0.001") for _ in "ab"
    )
    means = [estimate.mean for frame in frames for estimate in stepped.step(frame)]
    np.testing.assert_allclose(means, whole.run(frames).estimates.mean, atol=1e-9)
    assert stepped.events == whole.events and stepped.events[0].cleared == 0.6


def test_a_fault_that_clears_itself_leaves_no_change():
    grid = Grid().run(0.5)
    estimator, error, _ = estimated(grid.run(0.05, grid.with_shunt(6, 1 / 0.05j)).run(1.0))
    assert leaders(estimator) == [("nothing", "")] and estimator.events[0].faulted_buses[0] == 6
    assert rms(error) < 0.002


def test_a_machine_that_trips_is_named_and_no_longer_estimated():
    """Its bus has no PMU, and it is cut off by its transformer's breaker."""
    grid, seen = Grid(load_kind="impedance").run(0.5), [0, 1, 2, 4, 5, 6]
    frames = grid.run(1.0, grid.without("4-10")).frames()[:, seen]
    estimator, error, covered = estimated(
        grid, frames=frames, channels=[TERMINALS[k] for k in seen]
    )
    (event,) = estimator.events
    assert event.candidates[0][:2] == ("machine", "4") and np.isnan(error[30:, 3]).all()
    assert (
        np.isfinite(error[:30]).all() and rms(error[:, :3]) < 0.003 and covered[:, :3].mean() > 0.9
    )


@pytest.mark.slow
def test_a_minute_at_rest_with_bad_and_lost_samples_has_no_event():
    grid, random = Grid().run(60), np.random.default_rng(2)
    frames = grid.frames()
    frames += 0.05 * (random.random(frames.shape) < 0.005)
    frames[random.random(len(frames)) < 0.02] = np.nan
    estimator, error, _ = estimated(grid, frames=frames * np.exp(2j))
    assert not estimator.events and rms(np.angle(np.exp(1j * (error - 2)))) < 0.002


def test_one_pmu_cannot_place_a_fault_and_says_so():
    grid = Grid().run(0.5)
    frames = grid.run(0.1, grid.with_shunt(9, 1 / 0.01j)).run(2.0, grid.without("9-10:1")).frames()
    estimator, _, covered = estimated(grid, frames=frames[:, [1, 5]], channels=["2_v", "2_i"])
    (event,) = estimator.events
    assert event.is_tentative and "too few to place a fault" in " ".join(estimator.warnings)
    assert len(event.candidates) > 4 and covered.mean() > 0.9


def test_two_trips_at_once_are_not_passed_off_as_one():
    grid = Grid().run(0.5)
    both = grid.without("9-10:1").without(KUNDUR.find_branch("5-6:1", "")[0])
    estimator = estimated(grid.run(1.0, both), "estimator.load_uncertainty=0")[0]
    assert not estimator.events[0].is_explained and "may be void" in " ".join(estimator.warnings)
