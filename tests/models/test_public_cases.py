"""Every public case loads and solves, and with its dynamics completes a fault with a filter."""

from dataclasses import replace

import numpy as np
import pytest

from filters.catalogue import FILTERS
from models import GridModel, load_case, solve_power_flow
from models.faults import rank_branches
from models.power_flow import listed_voltages, unscheduled_power
from pipeline.config.sweep import read_sweep
from pipeline.job import Job
from pipeline.scenario import simulate_scenario
from pipeline.systems import build_system
from tests.commands import ROOT

SOLVED_SHARED = ["activsg2000", "ieee14_v35", "ieee39", "kundur30", "wecc240"]
ANDES = [
    "ieee39/ieee39.raw",
    "kundur/kundur.raw",
    "npcc/npcc.raw",
    "wecc/wecc.raw",
    "wscc9/wscc9.raw",
    "matpower/case5.m",
    "matpower/case14.m",
    "matpower/case118.m",
    "matpower/case300.m",
]


def assert_agrees_with_andes(case, path):
    from tests.andes_runs import power_flow

    theirs, ours = power_flow(path), dict(zip(case.bus_index, solve_power_flow(case), strict=True))
    shared_buses = [bus for bus in ours if bus in theirs]
    np.testing.assert_allclose(
        [ours[b] for b in shared_buses], [theirs[b] for b in shared_buses], rtol=0, atol=1e-5
    )


@pytest.mark.parametrize("name", ANDES)
def test_the_power_flow_agrees_with_andes(andes_cases, name):
    assert_agrees_with_andes(load_case(andes_cases / name), andes_cases / name)


@pytest.mark.parametrize(
    ("name", "file"),
    [("npcc", "npcc/npcc.raw"), ("kundur", "kundur/kundur.raw"), ("wecc179", "wecc/wecc.raw")],
)
def test_a_built_in_power_flow_agrees_with_andes(andes_cases, name, file):
    assert_agrees_with_andes(load_case(name), andes_cases / file)


@pytest.mark.parametrize("name", ["ieee14", "ieee14_ieeevc"])
def test_ieee14_gives_its_files_solution(andes_cases, name):
    # The file has generators at their reactive limits, which ANDES holds at their set points.
    case = load_case(andes_cases / "ieee14" / f"{name}.raw")
    np.testing.assert_allclose(solve_power_flow(case), listed_voltages(case), rtol=0, atol=1e-4)


def test_a_three_winding_transformer_agrees_with_andes(andes_cases, tmp_path):
    # As shipped, one leg of its star has no impedance, and ANDES solves to a dead bus.
    shipped = andes_cases / "wscc9/wscc9_3wxfr.raw"
    assert abs(solve_power_flow(load_case(shipped))).min() > 0.99
    (tmp_path / "case.raw").write_text(
        shipped.read_text().replace("0.03000, 0.30000", "0.02000, 0.22000")
    )
    assert_agrees_with_andes(load_case(tmp_path / "case.raw"), tmp_path / "case.raw")


def test_nordic44_has_the_files_voltages_at_the_dispatch_that_they_imply(andes_cases):
    # The file's generator outputs are not those of its own solution; ANDES does not converge.
    case = load_case(andes_cases / "nordic44/N44_BC.raw")
    extra = unscheduled_power(case, listed_voltages(case)).real
    buses = [
        replace(b, p_gen=b.p_gen + more * (b.kind == "pv"))
        for b, more in zip(case.buses, extra, strict=True)
    ]
    np.testing.assert_allclose(
        solve_power_flow(replace(case, buses=tuple(buses))), listed_voltages(case), atol=1e-3
    )


@pytest.mark.parametrize("name", SOLVED_SHARED)
def test_the_power_flow_gives_the_files_solution(shared, name):
    case = load_case(shared / "cases/psse" / f"{name}.raw")
    np.testing.assert_allclose(solve_power_flow(case), listed_voltages(case), rtol=0, atol=1e-4)


def assert_completes_a_fault(path, dynamics=None, duration=1.0):
    files = [f"systems.my_case.path={path}", f"systems.my_case.dynamics={dynamics or 'null'}"]
    experiment = read_sweep(
        ["+sweep=my_case", f"simulation.duration={duration}", *files]
    ).variations.at({})
    system = build_system("my_case", experiment.systems["my_case"])
    model = GridModel(system.point, system.point.admittance())
    np.testing.assert_allclose(
        model.transition(model.equilibrium[:, None])[:, 0], model.equilibrium, rtol=0, atol=1e-9
    )
    fault = system.case.branch_label(rank_branches(system.point)[0])
    scenario = simulate_scenario(system, experiment, fault, 0)
    job = Job(system, experiment, fault, "recommended", 0)
    result = job.run(FILTERS["recommended"], scenario.measurement, scenario.process_variance)
    assert result.status == "ok"
    assert (
        np.sqrt(np.mean((result.mean - scenario.truth)[-1, : model.nonlinear_states] ** 2)) < 0.02
    )


@pytest.mark.parametrize(
    "name", ["d2asb", "d3m9bm", "data16m", "data3m9b", "datane_hiskens", "datanp48"]
)
def test_a_pst_case_completes_a_fault(shared, name):
    assert_completes_a_fault(shared / "cases/pst" / f"{name}.m")


@pytest.mark.parametrize("name", ["activsg2000", "ieee39", "kundur30", "wecc240"])
def test_a_psse_case_completes_a_fault(shared, name):
    stem = shared / "cases/psse" / name
    assert_completes_a_fault(f"{stem}.raw", f"{stem}.dyr", 0.1 if name == "activsg2000" else 1.0)


def test_every_andes_case_with_dynamics_completes_a_fault(andes_cases):
    dynamics = sorted(andes_cases.glob("*/*.dyr"))
    assert len(dynamics) >= 8
    for dyr in dynamics:
        own = dyr.with_suffix(".raw")
        assert_completes_a_fault(
            own if own.exists() else dyr.parent / f"{dyr.parent.name}.raw", dyr
        )


def test_a_made_up_case_completes_a_fault_at_50_hz():
    assert_completes_a_fault(ROOT / "examples/grid.raw", ROOT / "examples/grid.dyr")
