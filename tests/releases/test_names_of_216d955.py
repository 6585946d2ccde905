"""A program written against release 216d955. It passes there, and is never edited to pass here."""

import importlib
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import filters
import models
from pipeline import report

PUBLIC = {
    "models": "Case GridModel InputError OperatingPoint format_case initialise load_case "
    "solve_power_flow",
    "filters": "Diverged Estimate Filter Halted Innovation Model Problem Result Stream estimate",
    "pipeline.report": "compare_filters error_summary open_results plot_accuracy_against_time "
    "plot_axis plot_error_by_fault plot_nees plot_trajectories plot_worst_faults timing_summary",
}
FILTERS = (
    "ekf ekf_unsymmetrized ukf ukf_schol ukf_kappa ukf_modified ukf_delta_q ukf_gps sr_ukf ckf "
    "iekf enkf robust_ekf rts recommended"
)
EVERY_SWEEP_KEY = """
+sweep=wscc_faults overwrite=false dry_run=false cluster=local cluster.workers=1 cluster.tls=true
cluster.dashboard=null sweep.name=old sweep.description=old sweep.systems=[wscc] sweep.seeds=1
sweep.faults.count=2 sweep.faults.ends=from sweep.faults.branches=null sweep.filters=[ekf,sr_ukf]
+sweep.axes={pmu.noise_std:[0.01,0.02]} systems.wscc.path=wscc systems.wscc.dynamics=null
systems.wscc.frequency=60 systems.wscc.pmus=[3] fault.kind=three_phase fault.near_clearing=0.05
fault.far_clearing=0.1 fault.reactance=0 fault.zero_sequence_ratio=3 simulation.duration=0.5
simulation.rate=120 simulation.process_noise=0.1 pmu.frame_rate=60 pmu.noise=student_t
pmu.degrees_of_freedom=5 pmu.outlier_rate=0 pmu.outlier_size=50 pmu.loss_rate=0 prior=stated
prior.delta_std=0.1 prior.omega_std=0.5 prior.flux_std=0.01 estimator.substeps=fine
estimator.process_noise=frame estimator.parameter_error=0.01 estimator.divergence_limit=1e6
filters.ekf.prior=ensemble filters.ekf.substeps=3 filters.ekf.process_noise=step
filters.ekf.outlier_threshold=5 filters.sr_ukf.alpha=0.6 store.snapshots=2 store.converged_below=0.1
"""
EVERY_ESTIMATE_KEY = """
system=wscc filter=ekf system.frequency=60 filter.outlier_threshold=4 prior=stated overwrite=false
recording.path=event.csv recording.channels=null recording.cleared_at=0 recording.start=0
recording.stop=0.4 recording.frame_rate=60 event.branch=8-9 pmu.noise_std=0.01
pmu.current_noise_std=0.02 estimator.substeps=2 estimator.unknown_inputs=false
estimator.divergence_limit=1e6 drift.delta=0.05 drift.omega=0.3 drift.flux=0.01 drift.tm=0.02
drift.efd=0.5
"""


@pytest.mark.parametrize("package", PUBLIC)
def test_every_name_is_still_offered(package):
    module = importlib.import_module(package)
    assert set(PUBLIC[package].split()) <= set(module.__all__)
    assert all(callable(getattr(module, name)) for name in module.__all__)


def wscc_problem():
    point = models.initialise(case=models.load_case(source="wscc", dynamics=None))
    model = models.GridModel(
        point=point,
        admittance=point.admittance(tripped=None),
        pmus=[2],
        period=1 / 60,
        substeps=2,
        unknown_inputs=False,
    )
    known = {"mean": model.equilibrium, "covariance": 1e-4 * np.eye(6)}
    known |= {"process_noise": 1e-6 * np.eye(6), "measurement_noise": 1e-4 * np.eye(4)}
    return model, np.tile(model.measure(model.equilibrium[:, None]).T, (5, 1)), known


def test_models(tmp_path):
    case = models.load_case("kundur")
    (tmp_path / "k.case").write_text(models.format_case(case=case))
    assert models.load_case(tmp_path / "k.case") == case
    parts = {"buses": case.buses, "branches": case.branches, "machines": case.machines}
    assert models.Case(base_mva=100.0, frequency=60.0, notes=(), place="mine", **parts) == case
    assert case.sites == ("1", "2", "3", "4") and case.find_machine(3, "here") == 2
    branch, reverse = case.find_branch("8-7:2", "here")
    assert case.branch_label(branch, reverse) == "8-7:2" and case.bus_index[1] == 0
    assert replace(case.machines[0], h=7.0).order == 4
    with pytest.raises(models.InputError, match="here"):
        case.find_branch("1-99", "here")
    assert issubclass(models.InputError, ValueError)

    point = models.initialise(case)
    np.testing.assert_array_equal(point.voltage, models.solve_power_flow(case=case))
    fields = "case voltage network terminals machine_admittances delta eq_prime ed_prime"
    fields += " mechanical_torque field_voltage"
    point = models.OperatingPoint(*(getattr(point, name) for name in fields.split()))
    np.testing.assert_allclose(point.delta, [1.41995, 1.12396, 0.93892, 1.21137], atol=1e-4)
    model = models.GridModel(point, point.admittance(), [0, 3], unknown_inputs=True)
    assert model.state_labels[::4] == [
        f"{kind}_1" for kind in ("delta", "omega", "eq_prime", "ed_prime", "tm", "efd")
    ]
    assert model.channel_labels[:3] == ["e_r_1", "e_r_4", "e_i_1"] and model.nonlinear_states == 4
    assert (model.state_types[5], model.state_machines[5]) == ("omega", 1)
    rest = model.equilibrium
    np.testing.assert_allclose(model.transition(rest[:, None])[:, 0], rest, atol=1e-9)
    for name in ("transition", "measure"):
        value, product = getattr(model, f"linearise_{name}")(rest)
        jacobian = getattr(model, f"{name}_jacobian")(rest)
        np.testing.assert_allclose(product(np.eye(24)), jacobian)
        assert jacobian.shape == (len(value), 24)
    tripped = model.with_network(point.admittance(branch), period=0.1, substeps=12)
    assert abs(tripped.transition(rest[:, None])[:, 0] - rest).max() > 1e-3


@pytest.mark.parametrize("name", FILTERS.split())
def test_filters_by_name(name):
    (model, y, known), seen = wscc_problem(), []
    result = filters.estimate(
        method=name,
        model=model,
        measurements=y,
        seed=1,
        divergence_limit=1e6,
        observer=lambda frame, running: seen.append((frame, running.covariance.shape)),
        **known,
    )
    assert isinstance(result, filters.Result) and sorted(seen) == [(k, (6, 6)) for k in range(5)]
    assert (result.status, result.stop_frame, result.message) == ("ok", None, "")
    assert result.repairs == result.repaired_frames == 0 < result.seconds
    np.testing.assert_allclose(result.mean[-1], model.equilibrium, atol=0.01)
    assert result.variance.shape == (5, 6) and result.nis.shape == (5,)
    assert result.innovation.shape == result.innovation_variance.shape == result.suspect.shape


def test_a_filter_of_ones_own_and_a_stream():
    class Stubborn(filters.Filter):
        def __init__(self, problem: filters.Problem, *, error=None):
            super().__init__(problem)
            self.error = error

        def predict(self):
            self.covariance = self.covariance + self.problem.process_noise
            self.repairs += 1
            if self.error:
                raise self.error("no")

        def update(self, measurement):
            return filters.Innovation(measurement, np.ones(4), 2.0, (1,))

    model: filters.Model
    model, y, known = wscc_problem()
    problem = filters.Problem(model, *known.values(), 3)
    assert (problem.states, problem.channels, problem.seed) == (6, 4, 3)
    assert Stubborn(problem).distance(model.equilibrium + 0.01) == pytest.approx(6)
    stream = filters.Stream(Stubborn, model, seed=0, divergence_limit=1e6, **known)
    mean, variance, innovation = estimate = stream.step(measurement=y[1])
    assert estimate == filters.Estimate(mean, variance, innovation) and stream.filter.repairs == 1
    assert (innovation.nis, innovation.suspects) == (2.0, (1,))
    for error in (filters.Halted, filters.Diverged):
        result = filters.estimate(Stubborn, model, y, **known, error=error)
        assert (result.status, result.stop_frame) == (error.__name__.lower(), 1)


def command(folder, module, *arguments):
    # As the `gridsweep` script starts, but in the tests' own copy of the source.
    start = f"import sys; sys.path.insert(0, {models.__path__[0] + '/..'!r}); "
    start += "from pipeline.cli import main; sys.exit(main())"
    words = [sys.executable, "-c", start, *module, *arguments]
    subprocess.run(words, cwd=folder, check=True, capture_output=True)


def test_commands_keys_default_folders_and_reports(tmp_path):
    command(tmp_path, [], *EVERY_SWEEP_KEY.split())
    folder = tmp_path / "runs/old-1dbda7"
    command(tmp_path, ["export"], folder, "event.csv", "system=wscc", "fault=8-9", "seed=0")
    command(tmp_path, ["estimate"], *EVERY_ESTIMATE_KEY.split())
    lines = (tmp_path / "runs/estimate-9678ce/estimates.csv").read_text().splitlines()
    assert lines[0] == "time,delta_1,delta_2,delta_3,omega_1,omega_2,omega_3" and len(lines) == 26

    results = report.open_results(folder=folder, system="wscc")
    columns = "system filter state_type mean std median runs failed pmu.noise_std missing bound "
    columns += "unconverged whole_turn_errors coi_angle_error convergence_time nees nees_in_band "
    columns += "nis nis_in_band nees_median nis_median"
    assert set(columns.split()) <= set(report.error_summary(results=results))
    assert list(report.timing_summary(results=results)["runs"]) == [4, 4]
    verdicts = report.compare_filters(results=results, state_type="omega")
    assert list(verdicts)[:7] == [
        "filter",
        "verdict",
        "failed",
        "mean",
        "difference",
        "low",
        "high",
    ]
    figures = [
        report.plot_axis(results=results, axis="pmu.noise_std"),
        report.plot_trajectories(results=results, fault="8-9", machine=1),
        report.plot_accuracy_against_time(results=results),
        report.plot_error_by_fault(results=results),
        report.plot_nees(results=results),
        report.plot_worst_faults(results=results),
    ]
    assert all(any(axes.lines for axes in figure.axes) for figure in figures)
