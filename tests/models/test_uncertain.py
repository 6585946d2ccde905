"""The model with uncertain loads and an area, against power flows and the whole grid."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from models import initialise, load_case
from models.controllers.filter_states import state_rows
from models.dynamics.detailed import DetailedModel
from models.dynamics.detailed_point import controllers_of, detailed_point
from models.dynamics.priors import with_loads
from models.machines.regulators import Regulators
from models.pmus.channels import Channel, Channels, network_phasors
from models.simulation.plants import PlantSimulation
from models.uncertain.area import area_of, ties_of, whole_grid
from models.uncertain.flow_slopes import flow_slopes
from models.uncertain.injections import Injections
from models.uncertain.inverters import ModelledInverters
from models.uncertain.model import UncertainModel
from models.uncertain.observability import alike_machines, place_substations, unseen_machines
from models.uncertain.switchings import Switchings
from models.uncertain.transfers import Topology, Transfers
from numerics.arrays import split
from numerics.products import padded
from numerics.sparse_rows import SparseRows

NPCC = initialise(load_case("npcc"))
AREA = frozenset(range(37, 83))


def channels_of(case, *names):
    return Channels(tuple(Channel.named(case, name) for name in names))


CHANNELS = channels_of(NPCC.case, "42_v", "42_i", "37_v", "37-29_i", "73-39:1_i", "35-73_i", "35_v")


def model_of(area, substeps=2, period=1 / 60):
    """With a state for each part of each load's admittance."""
    point = detailed_point(area.point)
    tables = controllers_of(point)
    machines = DetailedModel(
        point,
        point.admittance(),
        substeps=substeps,
        period=period,
        regulators=Regulators(),
        controllers=(tables, state_rows(tables)),
        free_voltages=True,
    )
    loads = Injections.of(area.point, area.sources, loads=True)
    basis = np.kron([1, 1j], np.eye(len(loads)))
    return UncertainModel(area, machines, loads, basis, True, ModelledInverters(area.point, period))


@pytest.fixture(scope="module", params=["whole", "area"])
def model(request):
    if request.param == "area":
        return model_of(area_of(NPCC, AREA, CHANNELS))
    return model_of(whole_grid(NPCC, CHANNELS))


def true_phasors(point):
    machine = point.case.find_machine(42, "")
    own = [phasors[machine] for phasors in point.terminal_phasors()]
    others = network_phasors(point.case, point.network, CHANNELS.members[2:], point.voltage[None])
    return np.r_[own, others[0]]


def test_it_rests_at_the_cases_power_flow(model):
    rest = model.equilibrium[:, None]
    np.testing.assert_allclose(model.transition(rest), rest, atol=1e-9)
    np.testing.assert_allclose(CHANNELS.to_phasors(model.measure(rest)[:, 0]), true_phasors(NPCC))


def test_the_jacobians_are_those_of_finite_differences(model):
    random, kinds = np.random.default_rng(0), model.state_types
    state = model.equilibrium + 0.05 * random.normal(size=len(kinds)) * np.isin(
        kinds, ["delta", "omega"]
    )
    state += 0.01 * random.normal(size=len(kinds)) * (kinds == "calibration")
    directions = random.normal(size=(len(kinds), 5))
    above, below = (state[:, None] + step * directions for step in (1e-7, -1e-7))
    exact = (model.measure(above) - model.measure(below)) / 2e-7
    np.testing.assert_allclose(model.linearise_measure(state)[1](directions), exact, atol=1e-5)

    # That of a step holds the currents at their mean, so it is nearly right, and more so for half.
    def miss(model):
        exact, speeds = (model.transition(above) - model.transition(below)) / 2e-7, kinds == "omega"
        found = model.linearise_transition(state)[1](directions)
        others = model.state_machines < 0
        np.testing.assert_allclose(found[others], exact[others], atol=1e-5)
        return np.linalg.norm((found - exact)[speeds]) / np.linalg.norm(
            (exact - directions)[speeds]
        )

    assert miss(model_of(model.area, period=1 / 120)) < miss(model) / 2.5 < 0.02


def test_loads_that_feed_back_on_each_other_have_their_exact_slopes():
    kundur = initialise(load_case("kundur"))
    model = model_of(whole_grid(kundur, channels_of(kundur.case, "1_v", "1_i", "7-8:1_i")))
    state = (
        model.equilibrium + 0.5 * (model.state_types == "load") + (model.state_types == "exponent")
    )
    assert model.network.solve(state[:, None]).feeds_back
    above, below = (state[:, None] + step * np.eye(len(state)) for step in (1e-4, -1e-4))
    exact = (model.measure(above) - model.measure(below)) / 2e-4
    np.testing.assert_allclose(
        model.linearise_measure(state)[1](np.eye(len(state))), exact, atol=1e-3
    )


def test_a_covariance_is_propagated_by_that_jacobian(model):
    size = len(model.equilibrium)
    root = np.random.default_rng(1).normal(size=(size, 20))
    moved = model.linearise_transition(model.equilibrium)[1](root)
    model.propagate(model.equilibrium, covariance := padded(root @ root.T))
    np.testing.assert_allclose(
        np.triu(covariance[:size, :size]), np.triu(moved @ moved.T), atol=1e-8
    )


def test_the_slopes_lead_to_the_power_flow_of_other_loads():
    area, random = whole_grid(NPCC, CHANNELS), np.random.default_rng(2)
    model, factors = model_of(area), 1 + 0.002 * random.normal(size=len(NPCC.case.buses))
    other = initialise(with_loads(NPCC.case, dict(zip(NPCC.case.bus_index, factors, strict=True))))
    slopes, shares = flow_slopes(area, model.injections), factors[model.injections.nodes] - 1
    errors = np.zeros(len(slopes.causes))
    errors[: len(shares)] = shares
    change = other.terminal_phasors()[0] - NPCC.terminal_phasors()[0]
    assert np.linalg.norm(slopes.voltage @ errors - change) < 0.03 * np.linalg.norm(change)

    # With that flow's own admittances as its load states, the model has that flow's phasors.
    state = model.equilibrium.copy()
    state[model.rows["machine"]] = model.machines.at_rest(*other.terminal_phasors())
    admittances = Injections.of(other, area.sources, loads=True).admittances
    state[model.rows["load"]] = split(admittances - model.injections.admittances)
    found = CHANNELS.to_phasors(model.measure(state[:, None])[:, 0])
    np.testing.assert_allclose(found, true_phasors(other), atol=1e-6)
    assert abs(found - true_phasors(NPCC)).max() > 1e-3


@pytest.mark.parametrize(("kind", "exponent"), [("impedance", 0), ("current", 1), ("power", 2)])
def test_after_a_trip_it_follows_the_simulator_with_each_kind_of_load(kind, exponent):
    model, branch = model_of(whole_grid(NPCC, CHANNELS), 8), NPCC.case.find_branch("37-43", "")[0]
    model.switch(Topology(frozenset([branch])))
    plants = PlantSimulation(NPCC, 1 / 480, kind)
    course = plants.advance(plants.point.network.without(branch), np.full(16, 1 / 60))
    state = model.equilibrium[:, None].copy()
    state[model.rows["exponent"]] = exponent
    for _ in range(15):
        state = model.transition(state)
    error, moved = state[:48, 0] - course.states[-1, 0], course.states[-1, 0] - course.states[0, 0]
    assert abs(error).max() < 0.02 * abs(moved).max()


@pytest.mark.parametrize(("exponent", "tolerance"), [(0.0, 1e-6), (1.0, 0.15)])
def test_each_switchings_step_is_that_of_its_own_network(model, exponent, tolerance):
    """It is exact for admittances. Other loads answer through the network as it was."""
    opened = model.switched(Topology(frozenset([3])))
    state = opened.equilibrium.copy()
    state[opened.rows["exponent"]] = exponent
    found, before = Switchings(opened, state), opened.measure(state[:, None])
    steps = found.steps(np.full(3, exponent))[opened.transfers.channels]
    for k in (3, 10, 40, len(found.kinds) - 12):
        index, kind = int(found.indices[k]), found.kinds[k]
        after = (
            Topology(frozenset([3]), frozenset([index]))
            if kind == "machine"
            else Topology(frozenset([3]) ^ {index})
        )
        exact = CHANNELS.to_phasors((opened.switched(after).measure(state[:, None]) - before)[:, 0])
        assert np.linalg.norm(steps[:, k] - exact) < tolerance * np.linalg.norm(exact)


def test_an_area_knows_nothing_of_what_is_outside():
    case, area = NPCC.case, area_of(NPCC, AREA, CHANNELS)
    assert len(area.machines) == 21 and len(area.ties) == len(ties_of(case, AREA)) == 10
    assert len(area.point.case.buses) == len(AREA) + 10
    machines = tuple(m if m.bus in AREA else replace(m, h=1.0, xd_prime=0.1) for m in case.machines)
    other = model_of(area_of(initialise(replace(case, machines=machines)), AREA, CHANNELS))
    state = other.equilibrium[:, None] + 0.01
    np.testing.assert_allclose(other.transition(state), model_of(area).transition(state), atol=1e-9)


def transfers_of(*names):
    area = whole_grid(NPCC, channels_of(NPCC.case, *names))
    return Transfers(area, NPCC, np.zeros(0, np.int64), Topology()), np.full(len(names), 0.001)


def test_units_behind_one_pmu_are_alike_unless_one_has_its_own():
    units = [NPCC.case.find_machine(site, "") for site in ("23", "23:2")]
    assert any({*units} <= {*group} for group in alike_machines(*transfers_of("23_v", "23-11_i")))
    groups = alike_machines(*transfers_of("23_v", "23-11_i", "23_i"))
    assert not any(units[0] in group for group in groups)
    assert NPCC.case.find_machine(139, "") in unseen_machines(*transfers_of("23_v"))


def test_placed_substations_see_the_machines_better_than_random_ones():
    def blind(buses):
        names = [c for bus in buses for c in Channel.at_substation(NPCC.case, bus, "")]
        area = whole_grid(NPCC, Channels(tuple(names)))
        effects = Transfers(area, NPCC, np.zeros(0, np.int64), Topology()).from_sources[48:]
        return np.sum(1 / (1 + (100 * np.linalg.svd(effects, compute_uv=False)) ** 2)) + max(
            48 - len(effects), 0
        )

    chosen, random = place_substations(NPCC, Channels(()), None, 12), np.random.default_rng(3)
    others = [blind(random.choice([*NPCC.case.bus_index], 12, False).tolist()) for _ in range(20)]
    assert len({*chosen}) == 12 and blind(chosen) < min(others)
    assert {*place_substations(NPCC, Channels(()), AREA, 6)} <= AREA


@pytest.mark.parametrize("width", [1, 7, 32, 77])
def test_sparse_rows_are_scipys(width):
    random = np.random.default_rng(width)
    rows, columns, values = (
        random.integers(9, size=40),
        random.integers(14, size=40),
        random.normal(size=40),
    )
    pattern, dense = (
        SparseRows(10, [(rows, columns), (3, [0, 13])]),
        random.normal(size=(14, width)),
    )
    expected = sparse.coo_array((values, (rows, columns)), (10, 14)) @ dense
    expected[3] += 2 * (dense[0] + dense[13])
    found = pattern.times(pattern.entries(values, 2.0), dense[:11], dense[11:])
    np.testing.assert_allclose(found, expected, atol=1e-12)
