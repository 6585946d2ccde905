"""Validation and calibration, on the recordings that ANDES made for examples/plant."""

import shutil
import signal
import zipfile

import numpy as np
import pandas as pd
import pytest

from gridsweep.calibration.disturbances import find_disturbances
from gridsweep.calibration.variables import Verdict
from models import load_case
from models.machines.equations import MachineConstants
from tests.commands import ROOT, environment, load, made_once, run, spawn, started, wait_for

PLANT = ROOT / "examples/plant"
RAW = f"system.path={ROOT}/examples/grid.raw"
TRUE, STATED = (f"system.dynamics={PLANT}/{name}.dyr" for name in ("true", "stated"))
ALL, ONE = f"recordings=[{PLANT}/*.csv]", f"recordings=[{PLANT}/fault_2.csv]"


def checked(command, folder, *arguments, **options):
    said = run(*arguments, f"output={folder}/out", module=f"pipeline.{command}", **options)
    return load(folder / "out", "my_case"), said


def edited(folder, *pairs):
    text = (PLANT / "true.dyr").read_text()
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    (folder / "edited.dyr").write_text(text)
    return f"system.dynamics={folder}/edited.dyr"


def figures_in(path):
    """By unit, model and name, straight from the case."""
    case, found = load_case(ROOT / "examples/grid.raw", path), {}
    for m in case.machines:
        model = "GENROU" if m.order > 2 else "GENCLS"
        found |= {(m.unit, model, name.lower()): value for name, value in vars(m).items()}
        for c in (c for c in case.controllers if c.machine == m.number):
            found |= {(m.unit, c.model, name.lower()): value for name, value in c.figures}
    return found


def parameters(folder):
    rows = pd.read_csv(folder / "parameters.csv", dtype={"unit": str}, keep_default_na=False)
    rows.index = [*zip(rows["unit"], rows["model"], rows["parameter"].str.lower(), strict=True)]
    return rows.assign(true=[*map(figures_in(PLANT / "true.dyr").get, rows.index)])


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    def make(folder):
        checked("calibrate", folder, RAW, STATED, ALL, page=True)

    return made_once(tmp_path_factory, "calibrated", make) / "out"


def test_the_wrong_figures_are_found_and_the_intervals_hold_the_truth(calibrated):
    rows = parameters(calibrated)
    assert [*rows][:9] == "bus unit model parameter stated fitted low high determined".split()  # noqa: SIM905
    assert ((rows["low"] <= rows["true"]) & (rows["true"] <= rows["high"])).mean() > 0.95
    wrong = rows[rows["stated"] != rows["true"]]
    assert len(wrong) == 4 and wrong["determined"].all()
    assert ((wrong["stated"] < wrong["low"]) | (wrong["stated"] > wrong["high"])).all()
    np.testing.assert_allclose(wrong["fitted"], wrong["true"], rtol=0.08)
    inertia = rows[rows["parameter"] == "H"]
    np.testing.assert_allclose(inertia["fitted"], inertia["true"], rtol=0.005)
    assert not rows[rows["parameter"].isin(["VMAX", "VRMIN"])]["determined"].any()  # never met
    assert "SEXS TB" in rows[rows["parameter"] == "TATB"]["trades_off_with"].item()


def test_the_written_file_has_the_determined_figures_and_no_others(calibrated):
    rows, written = parameters(calibrated), figures_in(calibrated / "calibrated.dyr")
    expected = rows["fitted"].where(rows["determined"], rows["stated"])
    assert [written[key] for key in rows.index] == [*expected]
    before, after = (
        path.read_text().split() for path in (PLANT / "stated.dyr", calibrated / "calibrated.dyr")
    )
    assert sum(a != b for a, b in zip(before, after, strict=True)) == rows["determined"].sum()


def test_an_event_that_was_left_out_is_matched_to_the_noise(calibrated):
    results = load(calibrated, "my_case").sel(machine=["4", "4:2"], signal=["p", "q"])
    after = (results["left_out_error"] ** 2).sum("signal", min_count=1) ** 0.5
    assert (after.count("event") == 1).all()
    before, noise = ((results[name] ** 2).sum("signal") ** 0.5 for name in ("error", "noise"))
    assert (after / before).max() < 1 / 3 and (after / noise).max() < 1.5


def test_the_fault_is_put_in_the_right_part_and_the_worst_machine_first(calibrated):
    results, page = load(calibrated, "my_case"), (calibrated / "report.html").read_text()
    assert results["at_fault"].values.tolist() == ["", "machine", "exciter, governor"]
    assert page.index("Bus 4:2: fails") < page.index("Bus 4: fails") < page.index("Bus 1: passes")
    written = (calibrated / "calibrated.dyr").read_bytes()
    run(calibrated, module="pipeline.report")
    assert (calibrated / "calibrated.dyr").read_bytes() == written


def test_right_models_pass_and_their_playback_is_andess_to_the_noise(tmp_path):
    results, said = checked("validate", tmp_path, RAW, TRUE, ONE)
    assert (results["verdict"] == Verdict.passes).all() and "3 of 3 machines match" in said
    assert "fitted" not in results and not (tmp_path / "out/calibrated.dyr").exists()
    recording = pd.read_csv(PLANT / "fault_2.csv")
    angle = np.radians(recording["4_va"] - recording["4_ia"])
    power = recording["4_vm"] * recording["4_im"] * np.exp(1j * angle)  # the bases are the same
    p, q, _ = results["playback"].sel(machine="4").values[0].T
    assert np.sqrt(np.nanmean(abs(p + 1j * q - power) ** 2)) < 0.005 < power.std() / 10


@pytest.mark.first_case_quick
@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (("4 'TGOV1'  A", "// "), "as if it had a governor"),
        (
            ("4 'SEXS'   A  0.1 10.0 100.0 0.1 0.0 5.0", "4 'AC7B' A 1 2 3"),
            "AC7B, cannot be modelled",
        ),
        (
            (
                "'TGOV1'  A  0.05 0.5 1.1 0.0 2.0 7.0 0.0",
                "'HYGOV' A .05 .4 6 .05 .5 .2 1 0 1.2 1.1 0 .08",
            ),
            "does not act as the HYGOV",
        ),
    ],
)
def test_nothing_is_vouched_for_with_a_missing_or_a_wrong_controller(tmp_path, edit, cause):
    results, said = checked("calibrate", tmp_path, RAW, edited(tmp_path, edit), ONE, "machines=[4]")
    assert cause in said and "Nothing is vouched for" in said and not results["determined"].any()
    assert (tmp_path / "out/calibrated.dyr").read_bytes() == (tmp_path / "edited.dyr").read_bytes()


@pytest.mark.slow
def test_figures_can_be_chosen_or_fixed_and_keep_their_order(tmp_path):
    dynamics = edited(
        tmp_path, ("4.0 0.0 1.8 1.7 0.3 0.55 0.25 0.2", "2.0 0.0 1.8 1.7 0.3 0.55 0.27 0.26")
    )
    settings = "calibrate.parameters=[H,xd_subtransient,tgov1]", "calibrate.fixed=[TGOV1.T3]"
    checked(
        "calibrate",
        tmp_path,
        RAW,
        dynamics,
        ONE,
        "machines=[4]",
        *settings,
        "calibrate.spreads.xl=0.3",
    )
    rows = parameters(tmp_path / "out").set_index("parameter")
    assert (
        {"H", "R"} <= {*rows.index[rows["determined"]]} <= {"H", "xd_subtransient", "R", "T1", "T2"}
    )
    assert rows.loc["H", "fitted"] == pytest.approx(4, rel=0.01)
    assert rows.loc["T3", "low"] == rows.loc["T3", "high"] == 7
    machine = load_case(ROOT / "examples/grid.raw", tmp_path / "out/calibrated.dyr").machines[1]
    assert machine.xl == 0.26 < machine.xd_subtransient < machine.xd_prime


def at_rest(seconds, seed):
    """Unit A's columns as they are before a fault, with new noise."""
    first = pd.read_csv(PLANT / "fault_2.csv")[:45].filter(regex="^4_")
    noise = np.random.default_rng(seed).standard_normal((50 * seconds, 4)) * first.std().values
    return pd.DataFrame(first.mean().values + noise, columns=first.columns)


def saved(path, *parts):
    rows = pd.concat(parts, ignore_index=True).filter(regex="^4_")
    rows.set_index(pd.Index(np.arange(len(rows)) / 50, name="time")).to_csv(path)
    return f"recordings={path}"


def test_a_recording_with_no_event_is_too_mild_and_determines_nothing(tmp_path):
    results, _ = checked(
        "calibrate", tmp_path, RAW, STATED, saved(tmp_path / "a.csv", at_rest(8, 0))
    )
    assert results["verdict"].item() == Verdict.too_mild and not results["determined"].any()


def test_a_fault_is_found_in_a_long_recording_with_gaps_and_spikes(tmp_path):
    fault = pd.read_csv(PLANT / "fault_2.csv")
    fault.loc[[20, 90, 91, 200], "4_vm"] = np.nan
    fault.loc[[120, 250], "4_im"] *= 1.3
    recording = saved(tmp_path / "long, 1.csv", at_rest(60, 1), fault)
    results, said = checked("calibrate", tmp_path, RAW, STATED, recording, "events.length=5")
    assert results.sizes["event"] == 1 and 58.5 < results["time"].min() < 60
    assert "gross error, left out: 2" in said
    assert results["fitted"].sel(parameter="machine.H").item() == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_disturbances_are_found_where_they_were_put(seed):
    random, time = np.random.default_rng(seed), np.arange(18_000) / 30
    onsets = np.array([50, 200, 400]) + random.uniform(0, 60, 3)
    signals = 0.001 * random.standard_normal((2, 3, len(time)))
    signals += 2e-5 * random.standard_normal(signals.shape).cumsum(axis=-1)
    for onset, size in zip(onsets, (0.3, 0.05, 0.1), strict=True):
        since = np.maximum(time - onset, 0)
        signals[1, 0] += size * np.exp(-since / 4) * np.sin(7 * since)
    for most, expected in ((8, onsets), (2, onsets[::2])):
        found = find_disturbances(signals, 30, 15, most)
        np.testing.assert_allclose([time[own.onset] for own in found], expected, atol=0.2)
    (cut,) = find_disturbances(signals[..., time > onsets[0] + 1][..., :400], 30, 15, 8)
    assert cut.onset == cut.start == 0


def test_a_recording_that_begins_at_the_clearing_will_do(tmp_path):
    recording = saved(tmp_path / "a.csv", pd.read_csv(PLANT / "fault_2.csv")[55:])
    results, said = checked("calibrate", tmp_path, RAW, STATED, recording)
    inertia = results.sel(parameter="machine.H")
    assert "no frames at rest" in said and inertia["determined"]
    assert inertia["low"] < 4 < inertia["high"] < inertia["stated"]


@pytest.mark.first_case_quick
@pytest.mark.parametrize("has_exciter", [True, False])
def test_a_measured_field_voltage_is_compared_or_else_played_in(tmp_path, has_exciter):
    recording = pd.read_csv(PLANT / "fault_3.csv")
    recording["4_efd"] = field = field_voltage(recording)
    dynamics = TRUE if has_exciter else edited(tmp_path, ("4 'SEXS'   A", "// "))
    results, said = checked(
        "validate", tmp_path, RAW, dynamics, saved(tmp_path / "a.csv", recording)
    )
    assert results["verdict"].item() == Verdict.passes and ("played in" in said) != has_exciter
    if has_exciter:
        assert results["error"].sel(signal="efd").item() < np.ptp(field) / 50


def field_voltage(recording):
    """Unit A's SEXS on the recorded voltage, in steps of a millisecond, with each sample held."""
    vm, va, im, ia = recording.filter(regex="^4_")[:45].mean()
    machines = MachineConstants.of(
        load_case(ROOT / "examples/grid.raw", PLANT / "true.dyr").machines[1:2], 50
    )
    phasors = (size * np.exp([1j * np.radians(angle)]) for size, angle in ((vm, va), (im, ia)))
    efd = lagged = machines.at_rest(*phasors).efd[0]
    course, demands = [], efd + 100 * (vm - recording["4_vm"].values.repeat(20))
    for demand in demands:
        course.append(efd)
        lagged += 0.001 * (demand - lagged) / 10
        efd = np.clip(efd + 0.001 * (0.1 * demand + 0.9 * lagged - efd) / 0.1, 0, 5)
    return np.array(course[::20])


@pytest.mark.first_case_quick
@pytest.mark.parametrize("name", ["local", "recommended"])
def test_the_filters_take_a_calibration_with_its_covariance(tmp_path, calibrated, name):
    def angles(label, *arguments):
        recording = (
            f"recording.path={PLANT}/fault_3.csv",
            "recording.stop=0.9",
            "pmu.noise_std=0.0005",
        )
        run(
            RAW,
            f"filter={name}",
            *recording,
            *arguments,
            f"output={tmp_path / label}",
            module="pipeline.estimate",
        )
        results = load(tmp_path / label, "my_case").isel(time=-1)
        mean, variance = (
            results[own].sel(state="delta_2").item() for own in ("estimate", "variance")
        )
        return mean, variance**0.5

    exact, _ = angles("exact", TRUE, "estimator.parameter_uncertainty=0")
    stated, wide = angles("stated", STATED, "estimator.parameter_uncertainty=0.1")
    fitted, narrow = angles("fitted", STATED, f"estimator.calibration={calibrated}")
    assert abs(fitted - exact) < min(abs(stated - exact) / 4, 2 * narrow) and narrow < wide / 2


@pytest.mark.slow
def test_a_calibration_lessens_the_grid_wide_process_noise_after_the_fault(tmp_path, calibrated):
    """The same figures are given with and without their covariance."""

    def speed_band(label, *arguments):
        recording = f"recording.path={PLANT}/fault_3.csv", "recording.stop=3"
        settings = "filter=recommended", "pmu.noise_std=0.0005", f"output={tmp_path / label}"
        run(RAW, *recording, *settings, *arguments, module="pipeline.estimate")
        variance = load(tmp_path / label, "my_case")["variance"].sel(state="omega_2")
        return float(variance[len(variance) // 2 :].mean()) ** 0.5

    uncertain = "estimator.parameter_uncertainty=0.1"
    as_file = speed_band("file", f"system.dynamics={calibrated}/calibrated.dyr", uncertain)
    with_covariance = speed_band("fitted", STATED, f"estimator.calibration={calibrated}", uncertain)
    assert with_covariance < 0.9 * as_file


def test_bad_input_is_named_and_no_file_of_the_users_is_replaced(tmp_path, calibrated):
    shutil.copy(PLANT / "fault_1.csv", tmp_path / "copy.csv")
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/calibrated.dyr").write_text("mine")
    for arguments, cause in (
        ([], "give at least one file"),
        (["recordings=[nowhere.csv]"], "no file nowhere.csv"),
        ([f"recordings=[{PLANT}/fault_1.csv, '{tmp_path}/copy.csv']"], "hold the same data"),
        ([ONE, "calibrate.fixed=[xd_prim]"], "did you mean 'xd_prime'"),
        ([ONE, "calibrate.fixed=[machine,exciter,governor]"], "nothing to fit"),
        ([ONE, "calibrate.spread=-1"], "calibrate.spread"),
        ([ONE, "machines=[9]"], "no machine at bus '9'"),
        ([ONE, "recording.stop=0.3"], "enough whole frames"),
        ([ONE, f"output={tmp_path}/theirs"], "is not gridsweep's"),
        ([ONE, f"output={calibrated}"], "holds other results"),
        (
            [
                ONE,
                f"system.dynamics={calibrated}/calibrated.dyr",
                f"output={calibrated}",
                "overwrite=true",
            ],
            "would be replaced",
        ),
    ):
        said = run(
            RAW, STATED, f"output={tmp_path}/out", *arguments, module="pipeline.calibrate", status=2
        )
        assert cause in said
    assert (tmp_path / "theirs/calibrated.dyr").read_text() == "mine" and not (
        tmp_path / "out"
    ).exists()
    arguments = "filter=local", f"recording.path={PLANT}/fault_1.csv", f"output={tmp_path}/out"
    other = edited(tmp_path, ("4 'TGOV1'  A", "// "))
    said = run(
        RAW,
        other,
        *arguments,
        f"estimator.calibration={calibrated}",
        module="pipeline.estimate",
        status=2,
    )
    assert "bus 4 was calibrated with another base or other models" in said


@pytest.mark.slow
def test_a_stopped_calibration_resumes_to_the_same_result(tmp_path, calibrated):
    arguments = RAW, STATED, ALL, f"output={tmp_path}/out", "report=false"
    with started(
        *arguments, "cluster.workers=1", log=tmp_path / "log", module="pipeline.calibrate"
    ) as driver:
        wait_for(lambda: [*tmp_path.glob("out/.gridsweep/fits/*")] or driver.poll())
        driver.send_signal(signal.SIGINT)
        assert driver.wait(60) == 130
    assert "already stored: 0" not in run(*arguments, module="pipeline.calibrate")
    assert (tmp_path / "out/parameters.csv").read_text() == (
        calibrated / "parameters.csv"
    ).read_text()
    assert "Plants to calibrate: 0" in run(*arguments, module="pipeline.calibrate")


@pytest.mark.slow
def test_the_run_that_compiles_the_kernels_gives_what_later_runs_give(tmp_path):
    arguments = RAW, STATED, ONE, "cluster.workers=0", "report=false"
    env = environment(NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    for name in ("first", "later"):
        spawn(*arguments, f"output={tmp_path / name}", module="pipeline.calibrate", env=env)
    first, later = (tmp_path / name / "parameters.csv" for name in ("first", "later"))
    assert first.read_text() == later.read_text()


def test_machines_are_calibrated_on_slurm(slurm, tmp_path, calibrated):
    cluster = "cluster=slurm", "cluster.host=127.0.0.1", "cluster.jobs=1", "report=false"
    spawn(
        RAW, STATED, ALL, *cluster, f"output={tmp_path}", module="pipeline.calibrate", env=slurm.env
    )
    assert (tmp_path / "calibrated.dyr").read_text() == (calibrated / "calibrated.dyr").read_text()


@pytest.mark.slow
def test_psses_generator_trip_matches_and_a_wrong_inertia_is_recovered(shared, tmp_path):
    folder = shared / "recordings/psse"
    common = f"system.path={folder}/FourBusMulti.raw", f"recordings={folder}/gen_trip_pmu.csv"
    text = (folder / "FourBus_multigen.dyr").read_text()
    (tmp_path / "h.dyr").write_text(text.replace("3.5400", "4.6020"))
    results, _ = checked(
        "calibrate", tmp_path, *common, f"system.dynamics={tmp_path}/h.dyr", "machines=[101,102]"
    )
    assert results["verdict"].values.tolist() == [Verdict.passes, Verdict.fails]
    np.testing.assert_allclose(
        results["fitted"].sel(parameter="machine.H"), [6.175, 3.54], rtol=0.01
    )
    assert results["fitted_misfit"].max() < 0.05


@pytest.mark.slow
def test_itaipus_typical_figures_are_not_vouched_for(shared, tmp_path):
    folder = shared / "recordings/itaipu"
    system = f"system.dynamics={folder}/machine.csv", "system.base_mva=1000"
    recording = (
        f"recordings={folder}/event.csv",
        f"recording.channels={folder}/map.yaml",
        "recording.stop=4.25",
    )
    results, _ = checked("calibrate", tmp_path, *system, *recording)
    assert results["verdict"].item() == Verdict.fails and results["doubts"].item()
    assert (tmp_path / "out/calibrated.csv").read_bytes() == (folder / "machine.csv").read_bytes()


@pytest.mark.slow
def test_mostars_step_test_has_no_angle_and_is_not_vouched_for(shared, tmp_path):
    folder = shared / "recordings/mostar"
    test = pd.read_csv(folder / "reference.csv")
    times = np.arange(0, test["time"].max(), 0.02)
    names = {"1_vm": "ETERM", "1_p": "P", "1_q": "Q", "1_efd": "EFD"}
    columns = {ours: np.interp(times, test["time"], test[theirs]) for ours, theirs in names.items()}
    pd.DataFrame({"time": times, "1_va": 0.0} | columns).to_csv(tmp_path / "a.csv", index=False)
    system = f"system.dynamics={folder}/machine.csv", "system.base_mva=30", "system.frequency=50"
    results, said = checked("calibrate", tmp_path, *system, f"recordings={tmp_path}/a.csv")
    assert "angle never moves" in said and not results["determined"].any()
    assert results["misfit"].item() < 0.1


def test_a_kept_calibration_is_still_reported_and_used(tmp_path):
    zipfile.ZipFile(ROOT / "tests/data/format_4_calibration.zip").extractall(tmp_path)
    said = run(tmp_path, module="pipeline.report")
    assert "at 1 of 1 machines" in said and "from an older version" in said
    arguments = "filter=local", f"recording.path={PLANT}/fault_1.csv", f"output={tmp_path}/e"
    said = run(
        RAW, STATED, *arguments, f"estimator.calibration={tmp_path}", module="pipeline.estimate"
    )
    assert "covariance from" in said and "from an older version" in said
