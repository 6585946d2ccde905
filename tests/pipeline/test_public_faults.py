"""Every public case with its dynamics completes a fault with a filter."""

import numpy as np
import pytest

from filters.catalogue import FILTERS
from gridsweep.estimators.methods import Method
from models import GridModel
from models.simulation.faults import rank_branches
from pipeline.config.sweep import read_sweep
from pipeline.experiment.job import Job
from pipeline.experiment.scenario import simulate_scenario
from pipeline.experiment.systems import build_system
from tests.commands import ROOT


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
    estimator = job.estimator(Method(FILTERS["recommended"]), scenario.process_variance)
    result = estimator.run(system.channels.to_phasors(scenario.measurement))
    errors = (result.estimates.mean - scenario.truth)[-1, : model.nonlinear_states]
    assert result.status == "ok" and np.sqrt(np.mean(errors**2)) < 0.02


@pytest.mark.parametrize(
    "name", ["d2asb", "d3m9bm", "data16m", "data3m9b", "datane_hiskens", "datanp48"]
)
def test_a_pst_case_completes_a_fault(shared, name):
    assert_completes_a_fault(shared / "cases/pst" / f"{name}.m")


@pytest.mark.first_case_quick
@pytest.mark.parametrize(
    "name", [pytest.param("activsg2000", marks=pytest.mark.slow), "ieee39", "kundur30", "wecc240"]
)
def test_a_psse_case_completes_a_fault(shared, name):
    stem = shared / "cases/psse" / name
    assert_completes_a_fault(f"{stem}.raw", f"{stem}.dyr", 0.1 if name == "activsg2000" else 1.0)


@pytest.mark.slow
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
