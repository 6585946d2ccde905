"""A program written against release 3962d8d. It passes there, and is never edited to pass here."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gridsweep
from gridsweep import filters, models, report
from pipeline import estimate

EXAMPLES = Path(gridsweep.__file__).parents[1] / "examples"
TABLE = """bus,mva,h,xd_prime,xd,xq,td0_prime,tq0_prime,xq_prime,xd_subtransient,xl,ra,\
td0_subtransient,tq0_subtransient,s10,s12
1,900,6.5,0.3,1.8,1.7,8,0.4,0.55,0.25,0.06,0,0.03,0.05,0,0
"""
SWEEP_KEYS = """
+sweep=wscc_faults output=a report=false cluster.workers=0 sweep.faults.count=1
simulation.duration=0.3 sweep.filters=[local,ekf] truth=model truth.load_spread=0.01
truth.load_seed=1 truth.load_kind=impedance pmu.magnitude_noise=0.001 pmu.angle_noise=0.001
pmu.gain_error=0.001 pmu.phase_error=0.001 pmu.window=p_class estimator.machines=detailed
estimator.unknown_inputs=true estimator.adaptive=true estimator.noise_from=ensemble
estimator.parameter_uncertainty=0.01 estimator.load_uncertainty=0.01 drift.swing=0.02
filters.local.torque_drift=0.02 filters.local.field_drift=0.4 filters.local.flux_drift=0.002
filters.local.angle_drift=0.001 filters.local.speed_drift=0.01 filters.local.longest_gap=1
filters.local.outlier_threshold=6
"""
ONLY_PLANNED = [
    "+sweep=npcc_detailed truth.bolted_reactance=0.02 truth.steps_per_cycle=8",
    "+sweep=wecc_detailed truth=andes truth.load_kind=power",
]


def command(folder, *arguments):
    start = f"import sys; sys.path.insert(0, {str(EXAMPLES.parent)!r}); "
    start += "from pipeline.cli import main; sys.exit(main())"
    words = [sys.executable, "-c", start, *map(str, arguments)]
    return subprocess.run(words, cwd=folder, check=True, capture_output=True, text=True).stdout


def test_the_names_under_gridsweep():
    assert {"filters", "models", "report"} <= set(gridsweep.__all__)
    assert {"LocalEstimate", "LocalEstimator"} <= set(estimate.__all__)
    assert callable(filters.estimate) and callable(report.open_results)
    case = models.load_case("kundur")
    machine = replace(case.machines[0], s10=0.1, s12=0.3, ra=0.001, xl=0.05)
    assert (machine.xd_subtransient, machine.td0_subtransient) == (0.25, 0.03)


def test_local_frame_by_frame(tmp_path):
    (tmp_path / "m.csv").write_text(TABLE)
    case = models.load_machines(table=tmp_path / "m.csv", base_mva=100.0, frequency=60.0)
    local = estimate.LocalEstimator(
        machines=case.machines,
        base_mva=100.0,
        frequency=60.0,
        frame_rate=60.0,
        noise_std=0.001,
        current_noise_std="auto",
        parameter_uncertainty=0.05,
        angles=[1.0],
        simple=False,
        torque_drift=0.02,
    )
    local.add_process_noise(variances=np.zeros(6))
    for row in np.loadtxt(EXAMPLES / "kundur.csv", delimiter=",", skiprows=1)[:30]:
        voltage, current = row[[1, 3]] * np.exp(1j * np.radians(row[[2, 4]]))
        found = local.step(voltage=[voltage], current=[current])
    mean, variance, residual, residual_variance, nis, widening, suspect = found
    assert isinstance(found, estimate.LocalEstimate) and found.mean is mean
    assert mean[0] == pytest.approx(1.42, abs=0.01) and variance.shape == (6,)
    assert residual.shape == residual_variance.shape == suspect.shape == (2, 1)
    assert nis.shape == widening.shape == (1,) and local.covariances().shape == (1, 6, 6)
    assert local.state_labels[4] == "tm_1" and local.state_types[4] == "tm"
    assert (local.state_kinds[4], local.state_machines[4], len(local.machines)) == (4, 0, 1)
    assert (local.starts[0], local.failures[0], local.noise_std.shape) == (1, 0, (2, 2, 1))
    assert local.substeps >= 1


def test_a_filters_own_widening():
    still = type("Still", (), {"transition": np.copy, "measure": np.copy})
    running = filters.Filter(filters.Problem(still, np.zeros(1), *np.ones((3, 1, 1))))
    running.widen(variances=np.ones(1))
    assert running.covariance[0, 0] == 2


def test_commands_and_keys(tmp_path):
    command(tmp_path, *SWEEP_KEYS.split())
    columns = report.error_summary(report.open_results(tmp_path / "a"))
    assert {"mean_at_pmus", "coverage"} <= set(columns)
    (tmp_path / "m.csv").write_text(TABLE)
    recording = EXAMPLES / "kundur.csv"
    keys = "filter=local system.dynamics=m.csv system.base_mva=100 pmu.noise_std=auto output=b"
    command(tmp_path, "estimate", *keys.split(), f"recording.path={recording}", "report=false")
    assert (tmp_path / "b/estimates.csv").read_text().startswith("time,delta_1,omega_1,eq_prime_1")
    assert "1_vm" in command(tmp_path, "inspect", recording)
    assert all(command(tmp_path, name, "--help") for name in ("live", "replay"))


@pytest.mark.parametrize("words", ONLY_PLANNED)
@pytest.mark.slow
def test_the_detailed_sweeps(tmp_path, words):
    assert "jobs" in command(tmp_path, *words.split(), "sweep.faults.count=1", "dry_run=true")
