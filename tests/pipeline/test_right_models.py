"""Right models pass and stay right, and one that we cannot model is not tested."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from gridsweep.calibration import job
from gridsweep.calibration.fitting import fit, likelihood, playback
from gridsweep.calibration.fitting.intervals import Intervals
from gridsweep.calibration.variables import Verdict
from models import load_case
from tests.commands import ROOT, load, run

PLANT = ROOT / "examples/plant"
RECORDS = ROOT / "tests/data/cases/records"
SIX = ROOT / "tests/data/cases/six_bus"


def checked(command, folder, dynamics, recording, *more, raw=ROOT / "examples/grid.raw", **options):
    files = f"system.path={raw}", f"system.dynamics={dynamics}", f"recordings={recording}"
    said = run(*files, *more, f"output={folder}", module=f"pipeline.{command}", **options)
    return load(folder, "my_case"), said


def is_as_stated(results):
    return bool(((results["fitted"] == results["stated"]) | ~results["determined"]).all())


def test_a_machine_behind_a_step_up_in_its_record_passes(tmp_path):
    dynamics, recording = SIX / "step_up_esst1a.dyr", SIX / "step_up_recording.csv"
    results, _ = checked("validate", tmp_path, dynamics, recording, raw=SIX / "step_up.raw")
    assert results["verdict"].item() == Verdict.passes and results["misfit"].item() < 0.02


@pytest.mark.slow
def test_an_island_far_off_nominal_frequency_is_confirmed(tmp_path):
    """In this event the plant ends 3 Hz fast, and its phasors turn by 22 degrees in a frame."""
    results, said = checked("calibrate", tmp_path, PLANT / "true.dyr", PLANT / "fault_1.csv")
    assert (results["verdict"] == Verdict.passes).all() and (results["doubts"] == "").all()
    assert is_as_stated(results) and "confirm the stated figures at 3 of 3" in said
    assert results["determined"].sel(machine="4", parameter="governor.R") and "ZSORCE" not in said
    before, after = (
        load_case(ROOT / "examples/grid.raw", path)
        for path in (PLANT / "true.dyr", tmp_path / "calibrated.dyr")
    )
    assert before == after and before.controllers == after.controllers


def one_axis_machine(path, in_stator, in_torque, seed):
    """Record a machine on a bus whose frequency falls by 1%, from the textbook's equations.

    It has a fast exciter, which turns the speed in its voltage into a large change of Q.
    """
    h, d, xd, xq, x, td, gain, lag = 4.0, 2.0, 1.8, 1.7, 0.3, 6.0, 100.0, 0.1

    def bus(t):
        since = np.maximum(t - 1, 0)
        angle = -0.01 * 120 * np.pi * (since - 2 * (1 - np.exp(-since / 2)))
        ripple = np.exp(-since / 3) * (1 - np.cos(6 * since))
        return (1 - 0.01 * ripple) * np.exp(1j * (angle + 0.03 * ripple))

    def current(t, delta, speed, eq, ed):
        factor = 1 + in_stator * speed
        return (factor * (eq - 1j * ed) * np.exp(1j * delta) - bus(t)) / (1j * x * factor)

    def rates(t, state):
        delta, speed, eq, ed, efd = state
        on_rotor = current(t, *state[:4]) * np.exp(-1j * delta)
        i_d, i_q = -on_rotor.imag, on_rotor.real
        torque = 0.8 / (1 + in_torque * speed) - eq * i_q - ed * i_d - d * speed
        wanted = first_efd + gain * (1 - abs(bus(t)))
        flux_rates = (efd - eq - (xd - x) * i_d) / td, ((xq - x) * i_q - ed) / 0.5
        return 120 * np.pi * speed, torque / (2 * h), *flux_rates, (wanted - efd) / lag

    delta = np.angle(1 + 1j * xq * 0.8)
    internal = (1 + 1j * x * 0.8) * np.exp(-1j * delta)
    first_efd = internal.real + (xd - x) * 0.8 * np.sin(delta)
    time = np.arange(600) / 60
    start = delta, 0, internal.real, -internal.imag, first_efd
    states = solve_ivp(rates, (0, 10), start, t_eval=time, rtol=1e-9, atol=1e-11, max_step=0.01).y
    noise = 2e-4 * np.random.default_rng(seed).standard_normal((2, 600, 2)) @ [1, 1j]
    v, i = bus(time) + noise[0], current(time, *states[:4]) + noise[1]
    columns = {"time": time, "2_vm": abs(v), "2_va": np.angle(v, deg=True)}
    pd.DataFrame(columns | {"2_im": abs(i), "2_ia": np.angle(i, deg=True)}).to_csv(
        path, index=False
    )
    return (
        "[buses]\nnumber kind\n1 slack\n2 pv\n[branches]\nfrom_bus to_bus x\n1 2 0.1\n[machines]\n"
        "number bus model mva h d xd_prime xd xq td0_prime tq0_prime\n"
        f"1 2 two_axis 100 {{h}} {d} {x} {xd} {xq} {td} 0.5\n[controllers]\n"
        f"1 SEXS TATB=1 TB=0 K={gain} TE={lag} EMIN=-99 EMAX=99\n[end]\n"
    )


@pytest.mark.slow
@pytest.mark.parametrize(("in_stator", "in_torque"), [(0, 0), (1, 0), (1, 1)])
def test_the_speed_may_be_in_the_stator_and_the_torque_and_biases_nothing(
    tmp_path, in_stator, in_torque
):
    def calibrated(inertia, seed):
        case, recording = tmp_path / f"{inertia}.case", tmp_path / f"{seed}.csv"
        case.write_text(one_axis_machine(recording, in_stator, in_torque, seed).format(h=inertia))
        return checked("calibrate", tmp_path / f"{inertia}_{seed}", "null", recording, raw=case)[0]

    right = calibrated(4.0, seed=0)
    assert right["verdict"].item() == Verdict.passes and right["misfit"].item() < 0.02
    assert is_as_stated(right) and not right["doubts"].item()
    holds, true = [], right["stated"]
    for wrong in (calibrated(5.0, seed) for seed in range(3)):
        assert wrong["fitted"].sel(parameter="machine.H").item() == pytest.approx(4, rel=0.02)
        assert not wrong["doubts"].item()
        holds.append((wrong["low"] <= true) & (true <= wrong["high"]))
    assert np.mean(holds) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(("event", "first_row"), [(1, 55), (2, 62), (3, 90)])
def test_right_models_pass_a_recording_that_begins_in_motion(tmp_path, event, first_row):
    rows = pd.read_csv(PLANT / f"fault_{event}.csv")[first_row:]
    rows.to_csv(tmp_path / "a.csv", index=False)
    results, _ = checked("validate", tmp_path / "out", PLANT / "true.dyr", tmp_path / "a.csv")
    assert (results["verdict"] == Verdict.passes).all()


@pytest.mark.slow
def test_a_failure_in_motion_alone_is_said_to_be_in_doubt(tmp_path):
    pd.read_csv(PLANT / "fault_2.csv")[55:].to_csv(tmp_path / "a.csv", index=False)
    for name, recording in (("cut", tmp_path / "a.csv"), ("whole", PLANT / "fault_2.csv")):
        results, said = checked(
            "validate", tmp_path / name, PLANT / "stated.dyr", recording, "machines=[4]"
        )
        assert results["verdict"] == Verdict.fails and ("unknown past" in said) == (name == "cut")


def noisy(source, path, level, seed):
    rows, random = pd.read_csv(source), np.random.default_rng(seed)
    for name in (column[:-1] for column in rows if column.endswith(("_vm", "_im"))):
        phasor = rows[f"{name}m"] * np.exp(1j * np.radians(rows[f"{name}a"]))
        phasor += level * random.standard_normal((len(rows), 2)) @ [1, 1j]
        rows[f"{name}m"], rows[f"{name}a"] = abs(phasor), np.angle(phasor, deg=True)
    rows.to_csv(path, index=False)
    return path


@pytest.mark.first_case_quick
@pytest.mark.parametrize("bus", [31, 33])
@pytest.mark.parametrize(
    ("level", "seeds"),
    [(0, 1), *(pytest.param(level, 10, marks=pytest.mark.slow) for level in (1e-4, 3e-4, 1e-3))],
)
def test_a_third_simulators_machines_pass_before_and_after(shared, tmp_path, bus, level, seeds):
    folder = shared / "recordings/ieee39"
    for seed in range(seeds):
        recording = noisy(folder / f"bus{bus}.csv", tmp_path / f"{seed}.csv", level, seed)
        dynamics, fitted = folder / "grid.dyr", tmp_path / f"fit{seed}"
        before, _ = checked("calibrate", fitted, dynamics, recording, raw=folder / "grid.raw")
        dynamics, again = fitted / "calibrated.dyr", tmp_path / f"again{seed}"
        after, _ = checked("validate", again, dynamics, recording, raw=folder / "grid.raw")
        assert before["verdict"].item() == after["verdict"].item() == Verdict.passes, seed


@pytest.mark.slow
def test_figures_that_play_back_worse_as_written_are_not_vouched_for(tmp_path, monkeypatch):
    candidates = Intervals.candidates

    def spoilt(intervals):
        written = intervals.written.copy()
        written[0] = 0.5  # H is the first figure
        return replace(intervals, written=written)

    monkeypatch.setattr(Intervals, "candidates", lambda fit: map(spoilt, candidates(fit)))
    arguments = PLANT / "stated.dyr", PLANT / "fault_2.csv", "machines=[4]"
    results, said = checked("calibrate", tmp_path, *arguments)
    assert "fit worse than the stated ones" in said and not results["determined"].any()
    assert (tmp_path / "calibrated.dyr").read_bytes() == (PLANT / "stated.dyr").read_bytes()


def test_a_playback_that_runs_away_is_not_excused_as_noise(tmp_path, monkeypatch):
    simulate = playback.simulate

    def overflowing(*arguments):
        simulated, commands = simulate(*arguments)
        simulated[100:] = np.nan
        return simulated, commands

    monkeypatch.setattr(playback, "simulate", overflowing)
    arguments = PLANT / "true.dyr", PLANT / "fault_2.csv", "machines=[4]"
    results, _ = checked("validate", tmp_path, *arguments)
    assert results["verdict"].item() == Verdict.fails and results["misfit"].item() > 100


def test_a_new_subtransient_reactance_is_to_go_into_the_raw_file_too(tmp_path):
    (tmp_path / "a.dyr").write_text(
        (PLANT / "true.dyr").read_text().replace("0.55 0.25", "0.55 0.28")
    )
    arguments = tmp_path / "a.dyr", PLANT / "fault_2.csv", "machines=[4]"
    results, said = checked("calibrate", tmp_path / "out", *arguments)
    reactance = results["fitted"].sel(parameter="machine.xd_subtransient").item()
    assert reactance == pytest.approx(0.25, rel=0.02) and "ZSORCE" in said


@pytest.mark.first_case_quick
@pytest.mark.parametrize(
    ("name", "untested", "cause"),
    [
        ("tgov1du", ["4"], "its governor, TGOV1DU, cannot be modelled"),
        ("user_exciter", ["4"], "its exciter, MYEXC, cannot be modelled"),
        ("cross_compound", ["4", "4:2"], "it drives two machines"),
    ],
)
def test_a_plant_with_a_model_that_we_lack_is_not_tested(tmp_path, name, untested, cause):
    arguments = RECORDS / f"{name}.dyr", PLANT / "fault_2.csv"
    results, said = checked("validate", tmp_path, *arguments, page=name == "cross_compound")
    assert results["machine"][results["verdict"] == Verdict.not_tested].values.tolist() == untested
    assert not (results["verdict"] == Verdict.fails).any() and cause in said
    assert "not tested" in pd.read_csv(tmp_path / "validation.csv")["verdict"].values


def test_a_compensator_stops_the_test_and_a_limiter_is_only_named(tmp_path):
    more = "4 'IEEEVC' A 0 0.1 /\n4 'MAXEX2' B 1 2 3 /\n"
    (tmp_path / "a.dyr").write_text((PLANT / "true.dyr").read_text() + more)
    results, said = checked("validate", tmp_path / "out", tmp_path / "a.dyr", PLANT / "fault_2.csv")
    assert results["verdict"].values.tolist() == [
        Verdict.passes,
        Verdict.not_tested,
        Verdict.passes,
    ]
    assert "MAXEX2, is left out" in said and "IEEEVC, cannot be modelled" in said


def test_a_machine_of_an_unknown_model_is_named_and_the_others_are_tested(tmp_path):
    (tmp_path / "a.dyr").write_text((PLANT / "true.dyr").read_text().replace("GENCLS", "GENDCO"))
    results, said = checked("validate", tmp_path / "out", tmp_path / "a.dyr", PLANT / "fault_2.csv")
    assert "not tested, for want of a model here: GENDCO of unit 1 at bus 1" in said
    assert results["verdict"].values.tolist() == [Verdict.passes] * 2


@pytest.mark.first_case_quick
@pytest.mark.parametrize("error", [np.linalg.LinAlgError, FloatingPointError, likelihood.NoFit])
def test_a_fit_that_breaks_down_is_no_verdict(tmp_path, monkeypatch, error):
    def broken(*_):
        raise error

    monkeypatch.setattr(job, "assess", broken)
    results, said = checked(
        "calibrate", tmp_path, PLANT / "true.dyr", PLANT / "fault_2.csv", page=True
    )
    assert (results["verdict"] == Verdict.not_tested).all() and "fit broke down" in said


@pytest.mark.slow
def test_the_allowance_for_bias_is_the_same_if_the_quietest_filter_fails(tmp_path, monkeypatch):
    """A plant with no governor on file needs large walks, so the quietest filter is not chosen."""
    (tmp_path / "a.dyr").write_text((PLANT / "true.dyr").read_text().replace("4 'SEXS'", "// "))
    allowances, choose, run_filter = [], fit.Fit._choose_walks, likelihood.Likelihood.filter

    def recording(self, events, are_new):
        changed = choose(self, events, are_new)
        if are_new:
            allowances.append(self._biases[0])
        return changed

    def failing(self, event, start, at, scales):
        return run_filter(self, event, start, at, scales) if any(scales) else None

    monkeypatch.setattr(fit.Fit, "_choose_walks", recording)
    for name in ("as it is", "failing"):
        checked(
            "validate", tmp_path / name, tmp_path / "a.dyr", PLANT / "fault_2.csv", "machines=[4]"
        )
        monkeypatch.setattr(likelihood.Likelihood, "filter", failing)
    of_second_run = allowances[len(allowances) // 2]  # each run fits again after the fault
    assert allowances[0] > 1 and of_second_run == pytest.approx(allowances[0])


def without_angles(path, kind):
    """The second fault as V, f, P and Q, with the frequency as one kind of source gives it."""
    rows = pd.read_csv(PLANT / "fault_2.csv")
    angle = np.unwrap(np.radians(rows["4_va"]))
    power = rows["4_vm"] * rows["4_im"] * np.exp(1j * np.radians(rows["4_va"] - rows["4_ia"]))
    slip = np.gradient(angle, 0.02)
    if kind == "lagging":
        slip = lfilter([1 / 3], [1, -2 / 3], np.diff(angle, prepend=angle[0]) / 0.02)
    elif kind == "blind to steps":
        median = pd.Series(slip).rolling(5, center=True, min_periods=1).median().values
        slip = np.where(abs(slip - median) > 0.3, median, slip)
    columns = {
        "time": rows["time"],
        "4_vm": rows["4_vm"],
        "4_f": (50 + slip / (2 * np.pi)).round(3),
    }
    columns |= {"4_p": power.values.real, "4_q": power.values.imag}
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


@pytest.mark.first_case_quick
@pytest.mark.parametrize("kind", ["centred", "lagging", "blind to steps"])
def test_a_frequency_will_do_for_the_angle(tmp_path, kind):
    recording = without_angles(tmp_path / "a.csv", kind)
    right, said = checked("calibrate", tmp_path / "right", PLANT / "true.dyr", recording)
    assert right["verdict"].item() == Verdict.passes and is_as_stated(right)
    assert "integral of its frequency" in said
    wrong, _ = checked("calibrate", tmp_path / "wrong", PLANT / "stated.dyr", recording)
    inertia = wrong.sel(parameter="machine.H")
    assert wrong["verdict"].item() == Verdict.fails and inertia["determined"]
    assert inertia["low"] < 4 < inertia["high"] < inertia["stated"]


def test_a_frequency_that_cannot_serve_is_refused_with_the_reason(tmp_path):
    rows = pd.read_csv(without_angles(tmp_path / "a.csv", "centred"))
    system = f"system.path={ROOT}/examples/grid.raw", f"system.dynamics={PLANT}/true.dyr"
    system += (f"output={tmp_path}/out",)
    arguments = *system, "filter=local", f"recording.path={tmp_path}/a.csv"
    assert "needs the voltage's angle" in run(*arguments, module="pipeline.estimate", status=2)
    for changed, cause in (
        (rows.assign(**{"4_f": rows["4_f"] - 50}), "give the whole frequency"),
        (rows.assign(**{"4_f": rows["4_f"] + 10}), "where about 50 is expected"),
        (rows.rename(columns={"4_p": "4_im", "4_q": "4_ia"}), "goes with just 4_vm, 4_p and 4_q"),
    ):
        changed.to_csv(tmp_path / "b.csv", index=False)
        arguments = *system, f"recordings={tmp_path}/b.csv"
        assert cause in run(*arguments, module="pipeline.validate", status=2)
