"""Stores that releases wrote open, report, resume and grow."""

import re
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pipeline.report import error_summary, open_results
from tests.commands import ROOT, load, run

FORMAT_1 = [
    "+sweep=wscc_faults",
    "sweep.faults.count=1",
    "sweep.filters=[sr_ukf,recommended]",
    "simulation.duration=0.1",
]
FORMAT_2 = [*FORMAT_1, "sweep.filters=[local,recommended]"]


def unpacked(name, folder):
    with zipfile.ZipFile(ROOT / f"tests/data/{name}.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture
def old(tmp_path):
    return unpacked("format_1", tmp_path / "old")


def test_format_1_opens_and_reports(old):
    stored = load(old)
    assert stored["estimate"].shape == (1, 2, 1, 7, 6) and (stored["status"] == 1).all()
    assert all(
        np.isfinite(stored[name]).all()
        for name in ("truth", "measurement", "estimate", "covariance")
    )
    run(old, module="pipeline.report")
    summary = pd.read_csv(old / "summary.csv").query("state_type == 'delta'")
    np.testing.assert_allclose(summary["mean"], stored["error_index"].values[0, :, 0, 0])
    assert (old / "report.html").exists() and load(old).identical(stored)


@pytest.mark.slow
def test_format_1_is_resumed_and_extended(old, tmp_path):
    stored = load(old)
    assert "2 jobs, 0 to run" in run(*FORMAT_1, f"output={old}")
    assert "4 jobs, 2 to run" in run(*FORMAT_1, "sweep.seeds=2", f"output={old}")
    more = [*FORMAT_1, "sweep.faults.count=2", "sweep.filters=[ekf,sr_ukf,recommended]"]
    assert "12 jobs, 8 to run" in run(*more, "sweep.seeds=2", f"output={old}")
    grown = load(old)
    kept = grown[list(stored.data_vars)].isel(fault=[0], filter=[0, 1], seed=[0])
    xr.testing.assert_equal(kept, stored)

    # Old and new jobs alike are what a new store holds, to another processor's rounding.
    run(*more, "sweep.seeds=2", f"output={tmp_path}/new")
    fresh = load(tmp_path / "new").sel(filter=grown["filter"])
    for name in set(fresh.data_vars) - {"seconds"}:
        if fresh[name].dtype.kind == "f":
            xr.testing.assert_allclose(grown[name], fresh[name], rtol=1e-6, atol=1e-9)
        else:
            xr.testing.assert_equal(grown[name], fresh[name])


@pytest.mark.slow
def test_a_store_of_the_papers_nine_filters_gains_recommended(tmp_path):
    command = ["+sweep=npcc_faults", "sweep.faults.count=1", "simulation.duration=0.1"]
    nine = "ekf,ekf_unsymmetrized,ukf,ukf_schol,ukf_kappa,ukf_modified,ukf_delta_q,ukf_gps,sr_ukf"
    run(*command, f"sweep.filters=[{nine}]", f"output={tmp_path}")
    text = run(*command, f"output={tmp_path}")
    assert "10 jobs, 1 to run" in text and "Not from the paper: recommended." in text


def test_format_2_opens_reports_and_grows(tmp_path):
    old = unpacked("format_2", tmp_path / "old")
    stored = load(old)
    assert stored["coverage"].shape == (1, 2, 1, 4) and (stored["status"] == 1).all()
    run(old, module="pipeline.report")
    assert "4 jobs, 2 to run" in run(*FORMAT_2, "sweep.seeds=2", f"output={old}")
    grown = load(old)
    xr.testing.assert_equal(grown[list(stored.data_vars)].isel(seed=[0]), stored)
    assert (grown["unestimated"] == 0).all() and not grown["older_truth"].any()


def test_format_1_gains_the_new_scores_in_a_report(old, tmp_path):
    run(*FORMAT_1, f"output={tmp_path}/new")
    found, fresh = (error_summary(open_results(folder)) for folder in (old, tmp_path / "new"))
    for name in ("coverage", "mean_at_pmus", "band"):
        np.testing.assert_allclose(found[name], fresh[name], rtol=1e-6, equal_nan=False)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("dc_line", "buses changed.*DC lines kept"),
        ("flat_start_low_voltage", "start of .* power flow"),
    ],
)
def test_results_from_a_case_that_was_misread_are_not_added_to(
    tmp_path, monkeypatch, name, message
):
    """The release wrote these stores, from the same files and command."""
    monkeypatch.chdir(unpacked("format_1_misread", tmp_path))
    for file in (f"{name}.raw", "control.dyr"):
        shutil.copy(ROOT / "tests/data/cases" / file, tmp_path)
    system = [f"systems.my_case.path={name}.raw", "systems.my_case.dynamics=control.dyr"]
    small = ["sweep.faults.count=1", "simulation.duration=0.05", "sweep.filters=[ekf]"]
    assert re.search(
        message, run("+sweep=my_case", *system, *small, "sweep.seeds=2", f"output={name}", status=2)
    )
    assert (load(name, "my_case")["status"] != 0).all()


def resuming_six_buses(store, raw, dyr, truth, folder, monkeypatch):
    """Unpack an old store beside its case's files, and return the command that wrote it."""
    monkeypatch.chdir(unpacked(store, folder))
    for file in (raw, dyr):
        shutil.copy(ROOT / "tests/data/cases/six_bus" / file, folder)
    case = [f"systems.my_case.path={raw}", f"systems.my_case.dynamics={dyr}"]
    small = ["sweep.faults.count=1", "simulation.duration=0.1", "sweep.filters=[local]"]
    return ["+sweep=my_case", *case, f"truth={truth}", *small, "output=old"]


@pytest.mark.slow
def test_an_older_andes_truth_is_named_and_one_option_runs_it_again(
    andes_cases, tmp_path, monkeypatch
):
    """The release wrote this store, with ESST1A's constants in ANDES's order."""
    command = resuming_six_buses(
        "format_2_andes", "grid.raw", "esst1a.dyr", "andes", tmp_path, monkeypatch
    )
    stored = load("old", "my_case")
    assert "the 1 jobs on 4-6 have an older version's truth" in run("old", module="pipeline.report")
    assert "the 2 jobs on 4-6 have an older" in run(*command, "sweep.seeds=2")
    np.testing.assert_array_equal(load("old", "my_case")["truth"][:, 1], stored["truth"][:, 0])

    text = run(*command, "sweep.seeds=2", "rerun_older=true")
    assert "2 jobs, 2 to run" in text and "older" not in text
    run(*command, "sweep.seeds=2", "output=new")
    again, fresh = (load(name, "my_case").drop_vars("seconds") for name in ("old", "new"))
    xr.testing.assert_equal(again, fresh)
    assert abs(again["truth"][:, 0] - stored["truth"][:, 0]).max() > 0.01


def test_format_3_opens_reports_and_grows(tmp_path):
    old = unpacked("format_3", tmp_path / "old")
    stored = load(old)
    assert np.isfinite(stored["crps"][..., :2]).all() and (stored["status"] == 1).all()
    run(old, module="pipeline.report")
    assert "4 jobs, 2 to run" in run(*FORMAT_2, "sweep.seeds=2", f"output={old}")
    xr.testing.assert_equal(load(old)[list(stored.data_vars)].isel(seed=[0]), stored)


def test_format_4_opens_reports_and_grows(tmp_path):
    old = unpacked("format_4", tmp_path / "old")
    stored = load(old)
    assert stored["found_right"].sel(filter="recommended") == 1 and "i_r_5-6" in stored["channel"]
    assert "found by recommended in 1 of 1" in run(old, module="pipeline.report")
    command = [*FORMAT_2, "event.branch=auto", "systems.wscc.bus_pmus=[5,8]", "sweep.seeds=2"]
    said = run(*command, f"output={old}")
    # The PMU at bus 8 measures machine 2 from its high side, which `local` now takes.
    assert "4 jobs, 2 to run" in said and "1 jobs of local on" in said
    stored = stored.drop_vars("older_estimator")
    xr.testing.assert_equal(load(old)[list(stored.data_vars)].isel(seed=[0]), stored)


def test_format_5_opens_reports_and_grows(tmp_path):
    old = unpacked("format_5", tmp_path / "old")
    stored = load(old)
    run(old, module="pipeline.report")
    assert "4 jobs, 2 to run" in run(*FORMAT_2, "sweep.seeds=2", f"output={old}")
    xr.testing.assert_equal(load(old)[list(stored.data_vars)].isel(seed=[0]), stored)


@pytest.mark.slow
def test_format_4s_truth_of_an_exciter_behind_a_step_up_is_older(tmp_path, monkeypatch):
    """The release wrote this store, in which the exciter sensed the bus's voltage."""
    command = resuming_six_buses(
        "format_4_step_up", "step_up.raw", "step_up_esst1a.dyr", "detailed", tmp_path, monkeypatch
    )
    stored = load("old", "my_case")
    assert "have an older version's truth" in run("old", module="pipeline.report")
    assert "have an older version's truth" in run(*command, "sweep.seeds=2")
    assert "older" not in run(*command, "sweep.seeds=2", "rerun_older=true")
    assert abs(load("old", "my_case")["truth"][:, 0] - stored["truth"][:, 0]).max() > 0.01


@pytest.mark.slow
def test_only_jobs_that_now_estimate_their_loads_are_from_an_older_estimator(tmp_path):
    """The release wrote this store."""
    old = unpacked("format_2_loads", tmp_path / "old")
    stored = load(old)["estimate"].load()
    command = [*FORMAT_2, "+sweep.axes={estimator.load_uncertainty:[0,0.05]}", f"output={old}"]
    remark = "1 jobs of recommended on 8-9 are from an older estimator"
    assert remark in run(old, module="pipeline.report") and remark in run(*command)
    assert "4 jobs, 1 to run" in run(*command, "rerun_older=true")
    changed = abs(load(old)["estimate"] - stored).max(["time", "state"]).squeeze() > 0
    assert changed.values.tolist() == [[False, False], [False, True]]


def test_stores_of_all_formats_stand_side_by_side(tmp_path):
    stores = [unpacked(f"format_{number}", tmp_path / f"f{number}") for number in (1, 2, 3)]
    run(*stores, f"output={tmp_path}/all", module="pipeline.report")
    summary = pd.read_csv(tmp_path / "all/summary.csv").query("state_type == 'delta'")
    scores = summary.set_index("filter")["crps"][[f"recommended (f{k})" for k in (1, 2, 3)]]
    np.testing.assert_allclose(scores, scores.iloc[-1], rtol=1e-6, equal_nan=False)


def test_an_older_estimators_jobs_are_named_and_one_option_runs_those_that_are_asked_for(tmp_path):
    """The release wrote this store."""
    old = unpacked("format_2_detailed", tmp_path / "old")
    command = [*FORMAT_2, "sweep.systems=[kundur]", f"output={old}"]
    command.append("+sweep.axes={estimator.machines:[simple,detailed]}")
    remark = "2 jobs of local, recommended on 6-7:1 are from an older estimator"
    assert remark in run(old, module="pipeline.report")
    assert remark in run(*command, "sweep.seeds=2")
    text = run(*command, "sweep.filters=[local]", "rerun_older=true")
    assert "2 jobs, 1 to run" in text and "1 jobs of recommended on" in text
    assert "older estimator" not in run(*command, "rerun_older=true")
