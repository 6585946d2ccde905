"""A program written against release d1444b2. It passes there, and is never edited to pass here."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridsweep
from gridsweep import estimators, filters, models, report

EXAMPLES = Path(gridsweep.__file__).parents[1] / "examples"
CHANNELS = [f"{bus}_{quantity}" for bus in (1, 2, 3, 4) for quantity in "vi"]
SWEEP_KEYS = """
+sweep=wscc_faults sweep.systems=[kundur] report=false cluster.workers=0 sweep.faults.count=1
simulation.duration=0.3 sweep.filters=[local,ekf] world=realistic truth=detailed rerun_older=true
truth.load_spread=0.01 truth.load_seed=1 truth.load_kind=current truth.bolted_reactance=0.02
truth.steps_per_cycle=8 event.branch=auto estimator.controllers=own systems.kundur.bus_pmus=[7]
systems.kundur.area=null estimator.calibration_uncertainty=0.002 drift.reference=0.002
drift.remainder=0.2 drift.load=0.001 drift.inverter=0.01 drift.model=0.05
filters.local.reference_drift=0.002 filters.local.field_noise=0.01 filters.local.speed_noise=0.001
"""
TUNE_KEYS = """
+sweep=wscc_faults sweep.faults.count=4 simulation.duration=0.2 sweep.filters=[ekf] report=false
cluster.workers=0 tune.trials=2 tune.faults=1 tune.seeds=1 tune.score=error_index tune.seed=1
tune.parallel=1 tune.second_trial.substeps=fine tune.search_space.substeps=[auto,fine] output=t
"""
PLANT_KEYS = """
machines=[4] tolerance=0.1 events.length=5 events.most=2 pmu.calibration_uncertainty=0.002
recording.start=0 recording.stop=5 recording.frame_rate=50 recording.channels=null
calibrate.spread=0.1 calibrate.spreads.H=0.3 calibrate.parameters=[H] calibrate.fixed=[xl]
cluster.workers=0 report=false overwrite=true
"""
ONE_MACHINE = """
import numpy as np
from gridsweep import estimators, filters

class AtRest(estimators.MachineFilter):
    def __init__(self, problem, first, scale=1.0):
        super().__init__(problem=problem, first=first)
        assert isinstance(problem, estimators.MachineProblem) and problem.machine.h > 0
        assert problem.period * problem.synchronous * problem.steps > 0 and problem.constants.x > 0
        assert problem.process_noise.shape == (6,) and problem.parameter_uncertainty >= 0
        self.step(first)

    def step(self, terminals):
        voltage, current, voltage_std, current_std = terminals
        assert terminals == estimators.Terminals(
            voltage=voltage, current=current, voltage_std=voltage_std, current_std=current_std
        )
        self.mean, self.covariance = self.problem.prior(first=terminals)
        _, _, eq, ed, tm, efd, kd, kq, i_d, i_q = self.mean
        assert abs(self.problem.rates(tm, efd, i_d, i_q, 0.0, eq, ed, kd, kq)).max() < 1e-6
        gap = abs(self.problem.terminal_voltage(i_d, i_q, eq, ed, kd, kq)) - abs(voltage)
        return filters.Innovation(np.array([gap, 0]), np.ones(2), self.widening * gap**2)
"""


def command(folder, *arguments):
    start = f"import sys; sys.path.insert(0, {str(EXAMPLES.parent)!r}); "
    start += "from pipeline.cli import main; sys.exit(main())"
    words = [sys.executable, "-c", start, *map(str, arguments)]
    return subprocess.run(words, cwd=folder, check=True, capture_output=True, text=True).stdout


def kundur_phasors(frames):
    rows = np.loadtxt(EXAMPLES / "kundur.csv", delimiter=",", skiprows=1)[:frames]
    return rows[0, 0], rows[:, 1::2] * np.exp(1j * np.radians(rows[:, 2::2]))


def test_the_names_under_gridsweep():
    assert {"estimators", "filters", "models", "report", "run_sweep"} <= set(gridsweep.__all__)
    names = (
        "Estimate Estimator FoundEvent MachineFilter MachineProblem Run Terminals build_estimator"
    )
    assert set(names.split()) <= set(estimators.__all__)
    assert callable(report.compare_filters)
    case = models.load_case("kundur")
    machine = replace(case.machines[0], saturation="genqec", curve="quadratic", kis=0.0, kw=0.1)
    controller = replace(case.controllers[0], figures=case.controllers[0].figures)
    assert (machine.unit, controller.machine, controller.kind) == ("", 1, "exciter")
    assert controller.model == "EXDC2" and case.states_frequency


def test_the_estimators_under_their_older_package():
    from pipeline import estimators as older

    assert all(getattr(older, name) is getattr(estimators, name) for name in older.__all__)


def test_a_filters_own_reset():
    still = type("Still", (), {"transition": np.copy, "measure": np.copy})
    running = filters.Filter(filters.Problem(still, np.zeros(1), *np.ones((3, 1, 1))))
    running.reset(mean=np.ones(1), covariance=2 * np.eye(1))
    assert (running.mean[0], running.variance[0], running.consider_variance) == (1, 2, 0)


def test_an_estimator_whole_and_frame_by_frame():
    start, phasors = kundur_phasors(100)
    whole, stream = (
        estimators.build_estimator(
            models.load_case("kundur"),
            CHANNELS,
            "recommended",
            "pmu.noise_std=0.001",
            frame_rate=60.0,
            start_time=start,
            config_dir=None,
        )
        for _ in range(2)
    )
    seen = []
    whole.check(frames=100)
    run = whole.run(phasors=phasors, lead_in=10, observer=seen.append)
    assert isinstance(whole, estimators.Estimator) and isinstance(run, estimators.Run)
    assert (run.status, run.stop_frame, run.message, run.restarts) == ("ok", None, "", 0)
    assert run.repairs + run.repaired_frames == 0 < run.seconds and seen == [*range(90)]
    mean, variance, measurement, innovation, spread, suspect, nis, widening = run.estimates
    assert isinstance(run.estimates, estimators.Estimate) and run.estimates.is_informed
    assert mean.shape == variance.shape == (90, len(whole.state_labels))
    assert measurement.shape == innovation.shape == spread.shape == suspect.shape == (90, 16)
    assert run.estimates.innovation_variance is spread and (nis.shape, widening.ndim) == ((90,), 2)
    last = [estimate for frame in phasors for estimate in stream.step(phasors=frame)][-1]
    np.testing.assert_allclose(last.mean, mean[-1], atol=1e-6)

    states = np.arange(2)
    assert whole.covariance(states=states).shape == (2, 2)
    assert whole.distance(states=states, values=mean[-1, :2]) == pytest.approx(0)
    whole.review(time=start + np.arange(10, 100) / 60, estimates=run.estimates)
    assert all(isinstance(text, str) for text in whole.notes + whole.findings + whole.warnings)
    assert whole.needs_network and whole.takes_lead_in and whole.uses_controllers
    assert not whole.uses_later_data and whole.substeps >= 1 and whole.facts()["substeps"]
    (event,) = whole.events
    assert isinstance(event, estimators.FoundEvent) and event.began < event.cleared
    kind, place, probability = event.candidates[0]
    assert kind == "branch" and isinstance(place, str) and 0 < probability <= 1
    assert event.is_explained and not event.is_tentative and event.faulted_buses
    assert not event.is_likely_nothing and event.as_record()["began"] == event.began


def test_a_filter_for_one_machine(tmp_path):
    (tmp_path / "filter").mkdir()
    (tmp_path / "filter/at_rest_machine.py").write_text(ONE_MACHINE)
    (tmp_path / "filter/mine.yaml").write_text("method: at_rest_machine.AtRest\nscale: 2.0\n")
    case = models.load_case("kundur")
    mine = estimators.build_estimator(case, CHANNELS, name="mine", config_dir=tmp_path)
    run = mine.run(kundur_phasors(5)[1])
    assert not mine.needs_network and run.estimates.mean[-1, 0] == pytest.approx(1.42, abs=0.02)


def test_a_sweep_from_python(tmp_path):
    results = gridsweep.run_sweep(
        *SWEEP_KEYS.split(), f"output={tmp_path}/a", system="kundur", config_dir=None
    )
    new = "crps crps_at_pmus median_machine unestimated restarts older_truth older_estimator "
    new += "found_event found_right found_probability clearing_error false_events"
    assert set(new.split()) <= set(results) and results.attrs["output"] == f"{tmp_path}/a"


def test_tuning_and_comparing(tmp_path):
    command(tmp_path, "tune", *TUNE_KEYS.split())
    assert (tmp_path / "t/trials.csv").exists() and (tmp_path / "t/tuned/filter").is_dir()
    assert "output=DIR" in command(tmp_path, "report", "--help")
    assert "port" in command(tmp_path, "explore", "--help")


def test_validating_and_calibrating(tmp_path):
    system = f"system.path={EXAMPLES}/grid.raw", f"system.dynamics={EXAMPLES}/plant/stated.dyr"
    recording = EXAMPLES / "plant/fault_2.csv"
    for name in ("validate", "calibrate"):
        command(
            tmp_path,
            name,
            *system,
            f"recordings=[{recording}]",
            *PLANT_KEYS.split(),
            f"output={name}",
        )
    verdicts = pd.read_csv(tmp_path / "validate/validation.csv")
    assert verdicts[["bus", "unit", "verdict"]].values.tolist() == [[4, "A", "fails"]]
    assert {"event", "misfit", "at_fault", "response", "p_error", "q_noise"} <= set(verdicts)
    figures = pd.read_csv(tmp_path / "calibrate/parameters.csv").set_index("parameter")
    assert (
        figures.loc["H", "fitted"] == pytest.approx(4, rel=0.02) and figures.loc["H", "determined"]
    )
    assert {"bus", "unit", "model", "stated", "low", "high", "trades_off_with"} <= set(figures)
    assert (tmp_path / "calibrate/calibrated.dyr").exists()
    keys = "estimator.calibration=calibrate estimator.controllers=own event.branch=auto output=e "
    keys += "estimator.load_uncertainty=auto estimator.calibration_uncertainty=auto report=false"
    window = f"recording.path={recording}", "recording.stop=0.5"
    assert "covariance from" in command(tmp_path, "estimate", *system, *window, *keys.split())
