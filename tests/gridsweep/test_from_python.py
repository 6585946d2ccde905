"""The library gives what the commands give, and needs nothing of theirs."""

import io
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridsweep import calibration, estimators, models, recordings
from pipeline.config.calibration import read_plants
from pipeline.store.manifest import read_attributes
from tests.commands import ROOT, environment, load, run

EXAMPLES = ROOT / "examples"
PLANT = EXAMPLES / "plant"
CASE = models.load_case(EXAMPLES / "grid.raw", PLANT / "stated.dyr")
ON_CASE = f"system.path={EXAMPLES}/grid.raw", f"system.dynamics={PLANT}/stated.dyr"
SHORT = {"stop": 3.0}

WITHOUT_THE_PIPELINE = f"""
import sys
from gridsweep import calibration, models, recordings

case = models.load_case("{EXAMPLES}/grid.raw", "{PLANT}/stated.dyr")
paths = ("{PLANT}/fault_2.csv", "{PLANT}/fault_3.csv")
events = [recordings.read_recording(path, case, stop=2) for path in paths]
print(len(calibration.validate(case, events, machines=[4])))
print(len(calibration.calibrate(case, events, machines=[4]).parameters) > 10)
print({{"hydra", "omegaconf", "dask", "distributed", "zarr", "pipeline"}} & set(sys.modules))
"""


def fault(number, case=CASE, **window):
    return recordings.read_recording(PLANT / f"fault_{number}.csv", case, **window or SHORT)


def as_read_back(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    """One calibration, from the command and from Python."""
    folder = tmp_path_factory.mktemp("calibrated")
    files = f"recordings=[{PLANT}/fault_2.csv,{PLANT}/fault_3.csv]"
    chosen = "machines=[4]", "recording.stop=3", "calibrate.spreads.K=0.3", "calibrate.fixed=[xl]"
    said = run(*ON_CASE, files, *chosen, f"output={folder}", module="pipeline.calibrate")
    options = {"machines": (4,), "spreads": {"K": 0.3}, "fixed": ["xl"]}
    return folder, said, calibration.calibrate(CASE, [fault(2), fault(3)], **options)


@pytest.mark.first_case_quick
@pytest.mark.parametrize("users_files", [[], ["models.py", "filters.py"]])
def test_the_library_runs_without_hydra_dask_or_zarr(tmp_path, users_files):
    for name in users_files:
        (tmp_path / name).write_text("MINE = True")
    variables = {k: v for k, v in environment().items() if k != "GRIDSWEEP_IN_A_COMMAND"}
    command = [sys.executable, "-c", WITHOUT_THE_PIPELINE]
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("2\nTrue\nset()\n", "")


def test_a_calibration_has_the_commands_tables_words_and_arrays(both):
    folder, said, found = both
    for name, table in (("parameters", found.parameters), ("validation", found.validation)):
        pd.testing.assert_frame_equal(as_read_back(table), pd.read_csv(folder / f"{name}.csv"))
    assert found.parameters["determined"].sum() > 3
    assert found.summary in said and found.notes
    assert [note for note in found.notes if note not in said] == []
    xr.testing.assert_equal(found.to_dataset(), load(folder, "my_case"))


def test_its_file_is_the_commands_and_replaces_none(both, tmp_path):
    folder, _, found = both
    found.write(tmp_path / "new.dyr")
    assert (tmp_path / "new.dyr").read_bytes() == (folder / "calibrated.dyr").read_bytes()
    for name, cause in (("new.dyr", "exists"), ("new.csv", "as a .dyr"), ("no/a.dyr", "No such")):
        with pytest.raises(models.InputError, match=cause):
            found.write(tmp_path / name)


@pytest.mark.parametrize("name", ["local", "recommended"])
def test_its_case_estimates_as_the_commands_store_does(both, tmp_path, name):
    folder, _, found = both
    given = f"recording.path={PLANT}/fault_1.csv", "recording.stop=1.5", f"filter={name}"
    stored = f"estimator.calibration={folder}", f"output={tmp_path}"
    run(*ON_CASE, *given, *stored, module="pipeline.estimate")
    recording = fault(1, stop=1.5)
    results = estimators.build_estimator(found.case, recording, name).run(recording).to_dataset()
    xr.testing.assert_equal(results, load(tmp_path, "my_case"))


def test_a_validation_has_the_commands_table_and_notes(tmp_path):
    given = f"recordings={PLANT}/fault_2.csv", "recording.stop=3", f"output={tmp_path}"
    said = run(*ON_CASE, *given, module="pipeline.validate")
    table = calibration.validate(CASE, fault(2))
    pd.testing.assert_frame_equal(as_read_back(table), pd.read_csv(tmp_path / "validation.csv"))
    assert {*table["verdict"]} >= {"fails", "passes"} and table.attrs["summary"] in said
    assert [note for note in table.attrs["notes"] if note not in said] == []


def test_the_options_have_the_commands_defaults():
    request = read_plants("calibrate", [f"recordings={PLANT}/fault_2.csv"])
    assert request.settings.options == calibration.Options()


def test_a_machine_that_was_changed_in_python_is_stated_as_changed(tmp_path):
    true = models.load_case(EXAMPLES / "grid.raw", PLANT / "true.dyr")
    index = true.find_machine(4, "")
    machines, inertia = [*true.machines], true.machines[index].h
    machines[index] = replace(machines[index], h=1.2 * inertia)
    found = calibration.calibrate(replace(true, machines=(*machines,)), fault(2), machines=[4])
    row = found.parameters.set_index("parameter").loc["H"]
    assert row["stated"] == 1.2 * inertia and row["fitted"] == pytest.approx(inertia, rel=0.03)
    found.write(tmp_path / "new.case")
    assert models.load_case(tmp_path / "new.case").machines[index].h == row["fitted"]


def test_a_dynamics_file_that_changed_since_it_was_loaded_is_refused(tmp_path):
    path = shutil.copy(PLANT / "stated.dyr", tmp_path / "a.dyr")
    case = models.load_case(EXAMPLES / "grid.raw", path)
    shutil.copy(PLANT / "true.dyr", path)
    with pytest.raises(models.InputError, match=r"a\.dyr has changed"):
        calibration.validate(case, fault(2))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sprad": 0.2}, "sprad: unknown key; did you mean 'spread'"),
        ({"tolerance": 2}, "tolerance: expected less than or equal to 1"),
        ({"machines": [99]}, "machines: no machine at bus '99'"),
        ({"fixed": ["HH"]}, "no plant here has a figure 'HH'"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(models.InputError, match=cause):
        calibration.calibrate(CASE, fault(2), **options)


@pytest.mark.parametrize("given", [[], "a.csv", [PLANT / "fault_2.csv"]])
def test_what_is_no_recording_is_refused(given):
    with pytest.raises(models.InputError, match="read_recording"):
        calibration.validate(CASE, given)


@pytest.mark.parametrize(
    "other", [replace(CASE, base_mva=1000.0), replace(CASE, machines=CASE.machines[::-1])]
)
def test_a_recording_serves_only_the_case_that_it_was_read_with(other):
    for use in (calibration.validate, estimators.build_estimator):
        with pytest.raises(models.InputError, match="was read with another case"):
            use(other, fault(2))


@pytest.mark.parametrize(
    ("system", "file", "name", "settings"),
    [
        ("kundur", "kundur.csv", "local", []),
        ("kundur", "kundur.csv", "recommended", []),
        (
            "wscc",
            "event.csv",
            "sr_ukf",
            ["event.branch=5-6", "pmu.noise_std=0.001"],
        ),  # a tenth of it
    ],
)
def test_a_run_on_a_recording_is_the_commands(tmp_path, system, file, name, settings):
    given = f"system={system}", f"recording.path={EXAMPLES / file}", f"filter={name}"
    said = run(
        *given, *settings, "recording.stop=2", f"output={tmp_path}", module="pipeline.estimate"
    )
    case = models.load_case(system)
    recording = recordings.read_recording(EXAMPLES / file, case, stop=2)
    results = (
        estimators.build_estimator(case, recording, name, *settings).run(recording).to_dataset()
    )
    stored = load(tmp_path, system)
    xr.testing.assert_identical(results.drop_attrs(deep=False), stored.drop_attrs(deep=False))
    attributes = read_attributes(tmp_path / "results.zarr")
    assert results.attrs["findings"] == attributes["findings"]
    assert results.attrs["case_notes"] == attributes["details"]["systems"][system]["notes"]
    assert {*attributes["warnings"]} <= {*results.attrs["warnings"]}
    assert all(warning in said for warning in results.attrs["warnings"])
    assert any("fit is poor" in warning for warning in results.attrs["warnings"]) == bool(settings)


def test_frames_before_a_told_clearing_are_blank_and_raise_no_warning():
    case = models.load_case("kundur")
    whole = recordings.read_recording(EXAMPLES / "kundur.csv", case, stop=2)
    later = recordings.read_recording(EXAMPLES / "kundur.csv", case, start=0, stop=2)
    settings = "recommended", "event.branch=7-8:1", "pmu.noise_std=0.001"
    runs = [estimators.build_estimator(case, r, *settings).run(r) for r in (whole, later)]
    with_fault, without = (found.to_dataset() for found in runs)
    early = len(whole.time) - len(later.time)
    assert early > 10 and with_fault["estimate"][:early].isnull().all()
    np.testing.assert_allclose(with_fault["estimate"][early:], without["estimate"], atol=1e-9)
    assert with_fault.attrs["warnings"] == without.attrs["warnings"]


def test_an_estimator_takes_its_channels_from_a_recording_and_refuses_other_times():
    recording = fault(2, stop=1.0)
    timing = {"frame_rate": recording.rate, "start_time": recording.time[0]}
    by_name = estimators.build_estimator(
        CASE, recording.channel_names[::-1], "local", **timing
    ).run(recording)
    of_all = estimators.build_estimator(CASE, recording, "local").run(recording.phasors)
    ours = by_name.to_dataset()["estimate"]
    theirs = of_all.to_dataset()["estimate"].sel(state=ours["state"])
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    np.testing.assert_allclose(theirs["time"], recording.time, atol=1e-9)
    with pytest.raises(models.InputError, match="give the recording to build_estimator"):
        estimators.build_estimator(CASE, recording.channel_names, "local").run(recording)


def test_a_frequency_without_an_angle_is_read_but_not_estimated_from(tmp_path):
    rows = pd.read_csv(PLANT / "fault_2.csv")
    power = rows["4_vm"] * rows["4_im"] * np.exp(1j * np.radians(rows["4_va"] - rows["4_ia"]))
    hertz = CASE.frequency + np.gradient(np.unwrap(rows["4_va"], period=360), rows["time"]) / 360
    columns = {"4_f": hertz, "4_p": np.real(power), "4_q": np.imag(power)}
    rows[["time", "4_vm"]].assign(**columns).to_csv(tmp_path / "a.csv", index=False)
    recording = recordings.read_recording(tmp_path / "a.csv", CASE, stop=3)
    notes = calibration.validate(CASE, recording).attrs["notes"]
    assert any("integral of its frequency" in note for note in notes)
    with pytest.raises(models.InputError, match="needs the voltage's angle, 4_va"):
        estimators.build_estimator(CASE, recording, "local")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"frame_rate": -1}, "frame_rate: expected greater than 0"),
        ({"start": "soon"}, "start: expected a number"),
        ({"channels": "none.yaml"}, "none.yaml"),
    ],
)
def test_a_bad_argument_of_the_reader_is_named(arguments, cause):
    with pytest.raises(models.InputError, match=cause):
        recordings.read_recording(PLANT / "fault_2.csv", CASE, **arguments)


def test_an_estimator_that_has_run_takes_no_other_recording():
    first, second = fault(2, stop=0.5), fault(3, stop=0.5)
    estimator = estimators.build_estimator(CASE, first, "local")
    estimator.run(first)
    with pytest.raises(models.InputError, match="has run already"):
        estimator.run(second)
