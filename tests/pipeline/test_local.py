"""`local`, frame by frame, on a grid that is simulated with its network and not machine by
machine.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from models import initialise, load_case, load_machines
from models.dynamics.detailed import DetailedModel, Regulators
from models.dynamics.detailed_point import detailed_point
from models.dynamics.priors import misjudged
from pipeline.estimate import LocalEstimator
from pipeline.report import compare_filters, error_summary
from tests.commands import ROOT, SMALL, load, run

CASE = load_case("kundur")
FRAMES, TRIP = 420, 60


@cache
def event():
    """True angles and speeds, voltages and currents; a tie line trips after a second."""
    point = detailed_point(initialise(CASE))
    before, after = (
        DetailedModel(
            point, point.admittance(branch), range(4), substeps=8, regulators=Regulators(gain=50)
        )
        for branch in (None, CASE.find_branch("7-8:1", "")[0])
    )
    state, states, channels = before.equilibrium[:, None], [], []
    for frame in range(FRAMES):
        model = before if frame < TRIP else after
        states.append(state[:8, 0].copy())
        channels.append(model.measure(state)[:, 0].copy())
        state = model.transition(state).copy()
    return np.array(states), *np.hsplit(model.channels.to_phasors(np.array(channels)), 2)


def noisy(level, seed=0):
    noise = np.random.default_rng(seed).standard_normal((2, FRAMES, 4, 2)) @ [1, 1j]
    return event()[1] + level * noise[0], event()[2] + level * noise[1]


def follow(voltage, current, machines=CASE.machines, **options):
    estimator = LocalEstimator(machines, **options)
    steps = [estimator.step(*frame) for frame in zip(voltage, current, strict=True)]
    return np.array([s.mean for s in steps]), np.array([s.variance for s in steps]), estimator


def scores(mean, variance, frames=slice(TRIP, None)):
    """RMS errors of angles and speeds, and the share within the bands."""
    errors = (mean[:, :8] - event()[0])[frames]
    covered = np.mean(errors**2 < 1.96**2 * variance[frames, :8])
    return *np.sqrt(np.mean(errors.reshape(-1, 2, 4) ** 2, axis=(0, 2))), covered


@pytest.mark.parametrize(("level", "angle", "speed"), [(0.001, 0.002, 0.03), (0.01, 0.007, 0.1)])
def test_it_follows_an_event_that_it_is_not_told_of_and_finds_the_noise(level, angle, speed):
    *run_, estimator = follow(*noisy(level))
    found = scores(*run_)
    assert found[0] < angle and found[1] < speed and found[2] > 0.9
    np.testing.assert_allclose(np.median(estimator.noise_std[0]), level, rtol=0.3)


def test_outliers_gaps_and_a_dead_neighbour():
    voltage, current = noisy(0.001)
    clean = follow(voltage, current)[0]
    voltage[[150, 200], 0] += 0.5
    current[170, 0] -= 3
    voltage[220:226, 0] = current[220:226, 0] = np.nan
    voltage[100:260, 1] = current[100:260, 1] = np.nan
    voltage[200:, 2] = 1e200
    mean, variance, estimator = follow(voltage, current)
    errors = abs(mean[:, :4] - event()[0][:, :4])
    assert errors[TRIP:, 0].max() < 0.02 and estimator.starts[[0, 1, 3]].tolist() == [1, 2, 1]
    assert np.isnan(mean[255, 1]) and errors[-30:, 1].max() < 0.01
    assert (errors[265:, 1] < 3 * np.sqrt(variance[265:, 1])).mean() > 0.9
    np.testing.assert_array_equal(mean[:, 3], clean[:, 3])


@pytest.mark.parametrize("phasor", [0, 1], ids=["voltage", "current"])
def test_an_outlier_in_the_first_frame_is_not_believed_for_long(phasor):
    for turn in np.exp(2j * np.pi * np.arange(8) / 8):
        phasors = noisy(0.001)
        phasors[phasor][0] += (0.7, 7)[phasor] * turn
        mean, variance, estimator = follow(*phasors, angles=event()[0][0, :4])
        assert abs(mean[2:TRIP, :4] - event()[0][2:TRIP, :4]).max() < 0.01
        assert scores(mean, variance)[2] > 0.9 and (estimator.starts == 1).all()


def test_a_filter_that_is_half_a_turn_off_with_its_field_reversed_is_found_to_have_failed():
    voltage, current = noisy(0.001)
    voltage[:20], current[:20] = -voltage[:20], -current[:20]
    mean, _, estimator = follow(voltage, current)
    assert abs(np.angle(np.exp(1j * (mean[:, :4] - event()[0][:, :4])))[-120:]).max() < 0.01
    assert (mean[-1, 8:12] > 0).all() and estimator.failures.any()


def test_whole_turns_are_kept_over_a_gap_that_begins_in_the_midst_of_a_swing():
    swing = np.exp(0.8j * (1 - np.cos(3 * np.arange(FRAMES) / 60)))[:, None]
    voltage, current = (phasors[:1] * swing for phasors in event()[1:])
    voltage[157:300] = current[157:300] = np.nan  # at 2.4 rad/s, which would make it 5.7 rad
    mean, _, estimator = follow(voltage, current, noise_std=0.001)
    assert (estimator.starts == 2).all() and abs(mean[300:, :4] - mean[0, :4]).max() < 2


def test_noise_that_a_window_has_smoothed_is_not_taken_for_less():
    white = np.random.default_rng(0).standard_normal((2, FRAMES + 1, 4, 2)) @ [1, 1j]
    smoothed = 0.001 * (white[:, 1:] + white[:, :-1]) / 2**0.5
    *run_, estimator = follow(*(np.array(event()[1:]) + smoothed))
    assert scores(*run_)[1] < 0.015 and scores(*run_)[2] > 0.9
    assert np.median(estimator.noise_std) == pytest.approx(0.001, rel=0.3)


def test_a_machines_estimate_does_not_depend_on_its_lane_or_the_angle_reference():
    voltage, current = noisy(0.001)
    alone = follow(voltage[:, 2:3], current[:, 2:3], CASE.machines[2:3])[0]
    among = follow(np.tile(voltage, 5) * 1j, np.tile(current, 5) * 1j, CASE.machines * 5)[0]
    np.testing.assert_allclose(
        among[:, 18::20] - alone, [[np.pi / 2] + [0] * 5] * FRAMES, atol=1e-6
    )


def test_a_stated_uncertainty_widens_the_bands_to_hold_the_errors_and_fits_nothing():
    covered = {0.0: [], 0.1: []}
    for seed in range(25):
        machines = misjudged(CASE, 0.1, np.random.default_rng(seed)).machines
        runs = {
            u: follow(*noisy(0.001, seed), machines, parameter_uncertainty=u)[:2] for u in covered
        }
        np.testing.assert_array_equal(runs[0.0][0], runs[0.1][0])
        for uncertainty, (mean, variance) in runs.items():
            covered[uncertainty].append(scores(mean, variance)[2])
    assert np.mean(covered[0.0]) < 0.6 and np.mean(covered[0.1]) > 0.9


def test_a_machine_table_alone_with_p_and_q_beyond_a_transformer(tmp_path):
    names = ["mva", "h", "xd", "xq", "xd_prime", "xq_prime", "xd_subtransient", "xl"]
    names += ["td0_prime", "tq0_prime", "td0_subtransient", "tq0_subtransient"]
    table = pd.DataFrame([{"bus": 7} | {name: getattr(CASE.machines[0], name) for name in names}])
    table.to_csv(tmp_path / "machine.csv", index=False)
    assert load_machines(tmp_path / "machine.csv").machines[0].order == 4
    voltage, current = (phasors[:, 0] for phasors in noisy(0.001))
    inner = voltage - 0.15j / 9 * current
    high, power = 1.05 * inner, inner * current.conj()
    columns = {
        "7_vm": abs(high),
        "7_va": np.angle(high, deg=True),
        "7_p": power.real,
        "7_q": power.imag,
    }
    pd.DataFrame({"time": np.arange(FRAMES) / 60} | columns).to_csv(
        tmp_path / "pmu.csv", index=False
    )
    channels = ", ".join(f"{name}: {name}" for name in columns)
    (tmp_path / "map.yaml").write_text(
        f"channels: {{{channels}}}\nstep_up: {{7: {{x: 0.15, mva: 900, ratio: 1.05}}}}"
    )
    files = [f"system.dynamics={tmp_path}/machine.csv", f"recording.path={tmp_path}/pmu.csv"]
    text = run(
        "filter=local",
        *files,
        f"recording.channels={tmp_path}/map.yaml",
        f"output={tmp_path}/out",
        module="pipeline.estimate",
    )
    found = pd.read_csv(tmp_path / "out/estimates.csv")
    assert np.sqrt(np.mean((found["delta_1"] - event()[0][:, 0])[TRIP:] ** 2)) < 0.002
    assert "noise found" in text and "fit is poor" not in text


def test_a_table_of_one_of_the_recordings_machines_and_a_wrong_base(tmp_path):
    (tmp_path / "one.csv").write_text("bus,mva,h,xd_prime\n2,900,6.5,0.3\n")
    files = [f"system.dynamics={tmp_path}/one.csv", f"recording.path={ROOT}/examples/kundur.csv"]
    settings = ["filter=local", *files, "recording.stop=-0.2"]
    right, wrong = (
        run(
            *settings,
            f"system.base_mva={base}",
            f"output={tmp_path}/{base}",
            module="pipeline.estimate",
        )
        for base in (100, 900)
    )
    power = 100 * abs(event()[1] * event()[2])[0, 1]
    assert f"is {power / 900:.0%} of their mva" in right and "columns not used: 1_vm" in right
    assert "far above" not in right and "far above the machine's mva at bus 2" in wrong


def test_in_a_sweep_it_is_scored_at_its_pmus_with_the_truths_order(tmp_path):
    sweep = ["+sweep=npcc_faults", "sweep.faults.branches=[127-132]", "simulation.duration=2"]
    text = run(*sweep, "sweep.filters=[local,recommended]", f"output={tmp_path}")
    results = load(tmp_path, "npcc").squeeze().sel(state_type="delta")
    local = results.sel(filter="local")
    assert int(np.isfinite(local["estimate"][-1, :48]).sum()) == 24
    assert local["error_at_pmus"] < 0.02 and local["coverage"] > 0.9 and "local" in text


def test_the_itaipu_field_recording(shared, tmp_path):
    folder = shared / "recordings/itaipu"
    text = run(
        "filter=local",
        f"system.dynamics={folder}/machine.csv",
        "system.base_mva=1000",
        f"recording.path={folder}/event.csv",
        f"recording.channels={folder}/map.yaml",
        "recording.stop=4.25",
        f"output={tmp_path}",
        module="pipeline.estimate",
    )
    late = pd.read_csv(tmp_path / "estimates.csv").query("time >= 3")
    assert late["omega_1"].mean() - 120 * np.pi == pytest.approx(-2.01, abs=0.1)
    assert "fit is poor" in text


def test_restarts_and_frames_with_no_estimate_are_counted_and_ranked_on(tmp_path):
    lossy = ["pmu.loss_rate=0.3", "filters.local.longest_gap=0.02", "systems.wscc.pmus=all"]
    text = run(*SMALL, *lossy, "sweep.filters=[local,ukf_schol]", f"output={tmp_path}")
    results = load(tmp_path)
    local, blank = results.sel(filter="local"), results["estimate"].sel(filter="local").isnull()
    assert (local["restarts"] > 0).all() and not results["restarts"].sel(filter="ukf_schol").any()
    np.testing.assert_allclose(local["unestimated"], blank.mean(["time", "state"]))
    assert local["unestimated"].min() > 0.02 and "Always finished: ukf_schol." in text
    assert compare_filters(results)["verdict"].tolist() == ["best", "fails more"]
    row = error_summary(results).query("filter == 'local'").iloc[0]
    assert (row["interrupted"], row["restarts"]) == (2, local["restarts"].sum())
