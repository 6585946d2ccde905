from dataclasses import replace

import numpy as np
import pytest

from benchmarks.plain_model import PlainModel
from models import GridModel, initialise, load_case
from models.dynamics.stiffness import step_limit
from models.network.admittances import Network
from models.pmus import placement
from models.pmus.errors import PmuErrors
from models.readers import BUILT_IN
from models.simulation.faults import FAULT_KINDS, Fault, FaultSite, rank_branches, splits_grid
from models.simulation.trajectories import loses_synchronism, simulate


def mixed_model(**options):
    """NPCC with classical, one-axis and two-axis machines on several bases."""
    case = load_case("npcc")
    machines = [
        replace(m, model="one_axis") if m.number % 4 == 1 and m.order == 4 else m
        for m in case.machines
    ]
    point = initialise(replace(case, machines=tuple(machines)))
    return GridModel(point, point.admittance(10), [0, 7, 14, *range(30, 41)], **options)


@pytest.mark.parametrize("points", [1, 8, 25, 61])
@pytest.mark.parametrize("options", [{}, {"substeps": 3, "unknown_inputs": True}])
def test_the_kernels_follow_the_plain_equations(points, options):
    model, random = mixed_model(**options), np.random.default_rng(points)
    states = model.equilibrium[:, None] + 0.2 * random.standard_normal(
        (len(model.equilibrium), points)
    )
    states[:9] += 5000
    plain = PlainModel(model)
    np.testing.assert_allclose(
        model.transition(states), plain.transition(states), rtol=0, atol=1e-9
    )
    np.testing.assert_allclose(model.measure(states), plain.measure(states), rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["transition", "measure"])
@pytest.mark.parametrize("options", [{}, {"substeps": 2, "unknown_inputs": True}])
def test_the_jacobians_match_differences(name, options):
    model = mixed_model(**options)
    state = model.equilibrium + 0.1 * np.random.default_rng(0).standard_normal(
        len(model.equilibrium)
    )
    function, nudges = getattr(PlainModel(model), name), 1e-5 * np.eye(len(state))
    differences = (function(state[:, None] + nudges) - function(state[:, None] - nudges)) / 2e-5
    np.testing.assert_allclose(getattr(model, f"{name}_jacobian")(state), differences, atol=1e-6)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_case_starts_at_rest_and_measures_its_power_flow(name):
    point = initialise(load_case(name))
    count = len(point.terminals)
    model = GridModel(point, point.admittance(), range(count))
    state = model.equilibrium[:, None]
    np.testing.assert_allclose(model.transition(state), state, rtol=0, atol=1e-10)
    e_r, e_i, _, _ = model.measure(state).reshape(4, count)
    np.testing.assert_allclose(e_r + 1j * e_i, point.voltage[point.terminals], atol=1e-10)


def test_the_papers_systems():
    wscc, npcc = initialise(load_case("wscc")), initialise(load_case("npcc"))
    np.testing.assert_allclose(wscc.delta, [0.0397, 0.3441, 0.2296], atol=5e-5)
    ranked = [[point.case.branch_label(b) for b in rank_branches(point)] for point in (wscc, npcc)]
    assert (len(ranked[0]), ranked[0][0]) == (6, "8-9")
    assert (len(ranked[1]), ranked[1][:4]) == (119, ["127-132", "124-127", "12-13", "32-33"])
    assert sum(machine.order for machine in npcc.case.machines) == 150


@pytest.mark.parametrize(
    ("system", "file", "line"), [("wscc", "d3m9bm.m", "8-9"), ("npcc", "datanp48.m", "132-127")]
)
def test_the_operating_point_and_network_agree_with_the_toolbox(shared, system, file, line):
    data, case = (
        np.load(shared / "reference" / f"{system}.npz"),
        load_case(shared / "cases/pst" / file),
    )
    point, (branch, _) = initialise(case), case.find_branch(line, "")
    for name in ("mechanical_torque", "field_voltage", "eq_prime", "ed_prime"):
        np.testing.assert_allclose(getattr(point, name), data[name], rtol=0, atol=1e-8)
    np.testing.assert_allclose(
        GridModel(point, data["admittance"]).equilibrium, data["pre_fault_state"], rtol=0, atol=1e-8
    )
    # The toolbox leaves the line's charging behind: half at the near bus and all at the far.
    shunts = point.network.shunts.copy()
    for bus, share in zip(map(int, line.split("-")), (0.5, 1), strict=True):
        shunts[case.bus_index[bus]] += 1j * share * case.branches[branch].b
    charged = replace(point, network=replace(point.network, shunts=shunts))
    np.testing.assert_allclose(charged.admittance(branch), data["admittance"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", FAULT_KINDS)
@pytest.mark.parametrize("at_to_bus", [False, True])
def test_a_faulted_network_is_the_dense_reduction_with_its_shunt(kind, at_to_bus):
    point = initialise(load_case("wscc"))
    fault = Fault(branch=7, at_to_bus=at_to_bus, kind=kind, reactance=0.01, zero_sequence_ratio=2.5)
    near, far = (8, 7) if at_to_bus else (7, 8)  # the indices of buses 9 and 8
    line = point.case.branches[7]
    series, y = 1 / complex(line.r, line.x), point.machine_admittances
    for node, found in zip(
        (near, 9), FaultSite(point, 7, at_to_bus).admittances(fault), strict=True
    ):
        full = np.zeros((10, 10), complex)
        full[:9, :9], full[9, 9] = point.network.without(7).matrix().toarray(), node != 9
        full[np.ix_([node, far], [node, far])] += series * np.array(
            [[1, -1], [-1, 1]]
        ) + 0.5j * line.b * np.eye(2)
        z2 = np.linalg.inv(full)[node, node]
        z0 = 2.5 * z2
        shunt = {
            "three_phase": 0,
            "line_to_ground": z2 + z0,
            "line_to_line": z2,
            "two_lines_to_ground": z2 * z0 / (z2 + z0),
        }
        full[node, node] += 1 / (shunt[kind] + 0.01j) if kind in shunt else 0
        np.testing.assert_allclose(
            found, np.diag(y) - np.diag(y) @ np.linalg.inv(full)[:3, :3] @ np.diag(y), atol=1e-10
        )


def test_a_trip_that_cuts_a_machine_off_runs_and_is_flagged():
    point = initialise(load_case("wscc"))
    branch, _ = point.case.find_branch("8-2", "")
    model = GridModel(point, point.admittance(branch), period=1 / 120)
    start = FaultSite(point, branch, False).cleared_state(model, Fault(branch=branch), 1 / 120)
    states = simulate(model, start, np.zeros((240, 6)))
    assert splits_grid(point, branch) and loses_synchronism(point, states)
    assert not splits_grid(point, 7) and not loses_synchronism(point, states[:10])
    # Unloaded, the machine follows 2H dw/dt = Tm - D w, with w its slip in per unit.
    slip, final = states[:, 4] / (120 * np.pi) - 1, 1.63 / 2.5
    assert slip[-1] == pytest.approx(final + (slip[0] - final) * np.exp(-2.5 * 2 / 12.8), rel=1e-5)


@pytest.mark.slow
def test_a_classical_fault_trajectory_agrees_with_andes(andes_cases):
    from tests.andes_runs import fault_run

    files = andes_cases / "kundur/kundur.raw", andes_cases / "kundur/kundur_gencls.dyr"
    system, sample = fault_run(*files, (7, 8), 0.01, 3, step=1 / 1000)
    point = initialise(load_case(*files))
    branch, _ = point.case.find_branch("7-8:1", "")
    model = GridModel(point, point.admittance(branch), substeps=8)
    fault = Fault(branch=branch, reactance=0.01, near_clearing=0.1, far_clearing=0.1)
    states = simulate(
        model, FaultSite(point, branch, False).cleared_state(model, fault, 1e-3), np.zeros((180, 8))
    )
    theirs = sample(system.GENCLS.delta, np.arange(181) / 60)
    assert np.ptp(theirs[:, 0] - theirs[:, 2]) > 0.1
    np.testing.assert_allclose(states[:, :4], theirs, rtol=0, atol=2e-3)


def test_a_stiff_machine_is_named_and_its_substeps_are_stable():
    case = load_case("kundur")
    point = initialise(
        replace(case, machines=(*case.machines[:3], replace(case.machines[3], tq0_prime=0.004)))
    )
    limit, growth = step_limit(point), []
    for substeps in (limit.substeps(1 / 60) - 1, limit.substeps(1 / 60)):
        model = GridModel(point, point.admittance(), substeps=substeps)
        growth.append(abs(np.linalg.eigvals(model.transition_jacobian(model.equilibrium))).max())
    assert limit.machine.number == 4 and growth[0] > 1.1 and growth[1] < 1.01


def test_lazy_placement_is_the_plain_greedy_choice():
    gramians = placement.gramians(initialise(load_case("wecc179")), 2)
    chosen = []
    for _ in range(4):
        others = [m for m in range(len(gramians)) if m not in chosen]
        chosen.append(
            max(others, key=lambda m: placement.log_determinant(gramians[[*chosen, m]].sum(axis=0)))
        )
    assert placement.place_greedily(gramians, 4) == chosen


def test_pmu_errors_have_the_stated_statistics():
    def draw(**settings):
        return PmuErrors(noise_std=0.02, **settings).draw(50_000, np.random.SeedSequence(0)) / 0.02

    clean, heavy = draw(), draw(noise="student_t", degrees_of_freedom=6)
    assert clean.std() == pytest.approx(1, abs=0.01) and heavy.std() == pytest.approx(1, abs=0.02)
    assert np.mean(heavy**4) > 4.5
    wrong = abs(draw(outlier_rate=0.01) - clean)
    assert set(wrong.round(6).ravel()) == {0, 50} and np.mean(wrong > 1) == pytest.approx(
        0.01, abs=1e-3
    )
    lost = np.isnan(draw(loss_rate=0.2))
    assert (lost.all(axis=1) == lost.any(axis=1)).all() and lost.mean() == pytest.approx(
        0.2, abs=0.01
    )


def test_a_phase_shifter_turns_the_voltage_of_an_open_end():
    case = load_case("wscc")
    shifter = replace(case.branches[0], tap=1.1, shift=30.0)
    ports = Network.of(replace(case, branches=(shifter,))).two_ports[0]
    assert -ports[1, 0] / ports[1, 1] == pytest.approx(np.exp(-1j * np.pi / 6) / 1.1)
