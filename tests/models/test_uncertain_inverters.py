"""Inverters as states of the grid-wide model, beside our simulator and finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from models import initialise, load_case
from models.controllers.filter_states import state_rows
from models.dynamics.detailed import DetailedModel
from models.dynamics.detailed_point import controllers_of, detailed_point
from models.machines.regulators import Regulators
from models.pmus.channels import Channel, Channels
from models.simulation.plants import PlantSimulation
from models.uncertain.area import area_of, whole_grid
from models.uncertain.injections import Injections
from models.uncertain.inverters import ModelledInverters
from models.uncertain.model import UncertainModel
from models.uncertain.transfers import Topology
from tests.inverters import VARIANTS, following, inverter

KUNDUR = load_case("kundur_inverters")
PLANTS = VARIANTS | {
    "another bus": following(plant={"BUSR": 6}),
    "a branch": following(plant={"BUSR": 6, "FROM_BUS": 11, "TO_BUS": 6, "KC": 0.1}),
}


def case_with(models):
    """The solar plant has these models, and so has one in the battery's place."""
    solar, wind, battery = KUNDUR.inverters
    solar = replace(solar, controls=inverter(models, number=5).controls, circuit="1")
    battery = replace(battery, controls=inverter(following(), number=7).controls)
    return replace(KUNDUR, inverters=(solar, wind, battery))


def model_of(case, period=1 / 60, buses=None, wanted=True):
    point = initialise(case)
    channels = Channels((Channel.named(case, "11_v"), Channel.named(case, "11-6_i")))
    area = area_of(point, buses, channels) if buses else whole_grid(point, channels)
    point = detailed_point(area.point)
    tables = controllers_of(point)
    machines = DetailedModel(
        point,
        point.admittance(),
        substeps=4,
        period=period,
        regulators=Regulators(),
        controllers=(tables, state_rows(tables)),
    )
    injections = Injections.of(area.point, area.sources, loads=False)
    inverters = ModelledInverters(area.point, period, wanted)
    basis = np.kron([1, 1j], np.eye(len(injections)))
    return UncertainModel(area, machines, injections, basis, False, inverters)


def course(model, frames):
    states = [model.equilibrium[:, None]]
    for _ in range(frames - 1):
        states.append(model.transition(states[-1]))
    return np.hstack(states)


@pytest.mark.parametrize("name", PLANTS)
def test_it_rests_and_then_follows_the_simulator_through_a_trip(name):
    case = case_with(PLANTS[name])
    branch = case.find_branch("6-7:1", "")[0]
    simulation = PlantSimulation(initialise(case), 1 / 960, "impedance")
    true = simulation.advance(simulation.point.network.without([branch]), np.full(120, 1 / 60))

    def miss(model):
        np.testing.assert_allclose(course(model, 3)[:, -1], model.equilibrium, atol=1e-7)
        model.switch(Topology(frozenset([branch])))
        voltage = model.channels.to_phasors(model.measure(course(model, 120)).T)[:, 0]
        ratio = voltage / true.buses[:, case.bus_index[11]]
        return abs(abs(ratio) - 1).max(), abs(np.angle(ratio)).max()

    size, angle = miss(model_of(case))
    assert size < 0.002
    # The model's frequency droops miss the trip's leap of phase, so the common angle drifts.
    assert angle < miss(model_of(case, wanted=False))[1] / 5


@pytest.mark.parametrize("name", ["local voltage", "wind", "a branch"])
def test_the_jacobian_tends_to_that_of_finite_differences_as_the_frames_shorten(name):
    def miss(period):
        model = model_of(case_with(PLANTS[name]), period)
        model.switch(Topology(frozenset([2])))
        state = course(model, round(0.2 / period))[:, -1]
        directions = np.random.default_rng(0).normal(size=(len(state), 6))
        above, below = (model.transition(state[:, None] + d * directions) for d in (1e-7, -1e-7))
        exact = ((above - below) / 2e-7)[model.inverter_rows]
        moved, jacobian = model.linearise_transition(state)
        np.testing.assert_allclose(moved, model.transition(state[:, None])[:, 0])
        found = jacobian(directions)[model.inverter_rows]
        return np.linalg.norm(found - exact) / np.linalg.norm(exact)

    assert miss(1 / 240) < miss(1 / 60) < 0.02


def test_the_slopes_of_the_rest_lead_to_a_rest_at_other_voltages():
    model = model_of(case_with(PLANTS["a branch"]))
    inverters, phasors = model.inverters, model.sensed(model.equilibrium[:, None])
    changes = (
        0.003
        * phasors
        * np.random.default_rng(1).normal(size=(*phasors.shape, 2)).view(complex)[..., 0]
    )
    coupling = model.network.inverter_coupling

    def motion(states):
        return abs(
            inverters.step(states, phasors + changes, np.zeros((3, 1)), coupling) - states
        ).max()

    rest = inverters.equilibrium[:, None]
    assert motion(rest + inverters.rest_slopes(phasors, changes)) < motion(rest) / 50


def test_the_jacobian_is_finite_at_the_current_limit_and_at_a_dead_bus():
    model = model_of(case_with(PLANTS["local voltage"]))
    directions = np.eye(len(model.equilibrium))
    for topology in (Topology(shunts=((5, -40j),)), Topology(frozenset([15]))):
        model.switch(topology)
        assert np.isfinite(
            model.linearise_transition(course(model, 10)[:, -1])[1](directions)
        ).all()


def test_one_that_forms_the_grid_or_senses_beyond_the_area_stays_an_unknown_injection():
    assert [unit.bus for unit in model_of(KUNDUR).inverters.units] == [11, 4]
    case = case_with(following(plant={"BUSR": 7}))
    assert not model_of(case, buses={1, 2, 5, 6, 11}).inverters.units
    assert len(model_of(case, buses={1, 2, 5, 6, 7, 11}).inverters) == 1
