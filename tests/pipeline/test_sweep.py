"""Whole sweeps, run as a user runs them."""

import json
import shutil
import signal
import sys
import warnings
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import chi2

from models import InputError, format_case, load_case
from pipeline.config.sweep import read_sweep
from pipeline.sweep.run import run_sweep
from tests.commands import (
    ROOT,
    SMALL,
    assert_same_results,
    environment,
    load,
    made_once,
    run,
    spawn,
)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    def make(folder):
        output = folder / "a folder"
        said = run(
            *SMALL,
            "sweep.filters=[ekf,sr_ukf]",
            "store.snapshots=all",
            f"output={output}",
            page=True,
        )
        (folder / "said.txt").write_text(said)

    folder = made_once(tmp_path_factory, "small", make)
    return folder / "a folder", (folder / "said.txt").read_text()


def again(output, *arguments):
    """The small sweep's command with changes, in this process; for those that are refused."""
    return run_sweep(
        read_sweep(
            [
                *SMALL,
                "sweep.filters=[ekf,sr_ukf]",
                "store.snapshots=all",
                f"output={output}",
                *arguments,
            ]
        )
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_store_is_as_designed_and_opens_without_a_warning(small):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = xr.open_zarr(small[0] / "results.zarr", group="wscc").load()
    assert results["truth"].dims == ("fault", "seed", "time", "state")
    assert results["covariance"].dims == ("fault", "filter", "seed", "snapshot", "state", "state_2")
    assert results["fault"].values.tolist() == ["8-9", "9-8"]
    assert all({"units", "long_name"} <= array.attrs.keys() for array in results.variables.values())
    assert results["status"].attrs["flag_meanings"].split()[:2] == ["pending", "ok"]
    root = xr.open_zarr(small[0] / "results.zarr").attrs
    assert (
        root["format_version"] == 5
        and root["config"]["pmu"]["noise_std"] == 0.01
        and "numpy" in root["versions"]
    )
    files = sum(path.is_file() for path in (small[0] / "results.zarr").rglob("*"))
    assert (
        small[1].index("4 jobs, 4 to run") < small[1].index("4/4 jobs")
        and f"{files} files" in small[1]
    )


def test_the_scores_follow_from_the_stored_trajectories(small):
    job = load(small[0]).sel(fault="9-8", filter="sr_ukf", seed=0)
    error, p = (job["estimate"] - job["truth"]).values, job["covariance"].values
    np.testing.assert_allclose(job["variance"], p.diagonal(axis1=1, axis2=2))
    np.testing.assert_allclose(
        job["error_index"][:2], np.sqrt((error**2).reshape(-1, 2, 3).mean(axis=(0, 2)))
    )
    nees = np.einsum("ti,tij,tj->t", error, np.linalg.inv(p), error)[1:]
    np.testing.assert_allclose(job["consistency"].sel(statistic="nees")[1:], nees / 6)
    assert job["nees_in_band"] == np.mean(abs(chi2.cdf(nees, 6) - 0.5) < 0.475)
    centre = np.average(error[:, :3], axis=1, weights=[13.64, 6.4, 3.01])
    assert job["coi_angle_error"] == pytest.approx(
        np.sqrt(np.mean((error[:, :3] - centre[:, None]) ** 2))
    )
    summary = pd.read_csv(small[0] / "summary.csv")
    assert list(summary)[:8] == [
        "system",
        "filter",
        "state_type",
        "mean",
        "std",
        "median",
        "runs",
        "failed",
    ]
    row = summary.query("filter == 'sr_ukf' and state_type == 'omega'").iloc[0]
    indices = load(small[0])["error_index"].sel(filter="sr_ukf", state_type="omega").values
    assert [row["mean"], row["std"], row["runs"]] == pytest.approx(
        [indices.mean(), indices.std(ddof=1), 2]
    )


@pytest.mark.slow
def test_results_do_not_depend_on_what_else_is_in_the_sweep(small, tmp_path):
    others = [
        "sweep.systems=[kundur,wscc]",
        "sweep.faults.branches={wscc:[4-5,9-8,8-9]}",
        "sweep.seeds=[5,0]",
    ]
    run(
        *SMALL,
        *others,
        "sweep.filters=[sr_ukf,ukf,ekf]",
        "store.snapshots=all",
        "cluster.workers=1",
        f"output={tmp_path}",
    )
    assert_same_results(tmp_path, load(small[0]))
    assert (
        load(tmp_path)["truth"].sel(seed=5)[:, 1:] != load(tmp_path)["truth"].sel(seed=0)[:, 1:]
    ).all()


@pytest.mark.slow
def test_a_store_is_extended_and_keeps_what_is_there(small, tmp_path):
    output = shutil.copytree(small[0], tmp_path / "copy")
    more = [
        "sweep.faults.count=3",
        "sweep.seeds=66",
        "sweep.filters=[ukf,sr_ukf]",
        "store.snapshots=all",
        f"output={output}",
    ]
    text = run(*SMALL, *more)
    assert "396 jobs, 394 to run" in text and "196 of 594 jobs are missing" in text
    kept = load(output).isel(fault=[0, 1], filter=[0, 1], seed=[0])
    xr.testing.assert_equal(kept, load(small[0]))
    assert "396 jobs, 0 to run" in run(*SMALL, *more)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("pmu.noise_std=0.02", "pmu.noise_std is 0.01 there and 0.02 here"),
        ("filters.sr_ukf.alpha=0.4", "filters.sr_ukf.alpha is 0.5 there"),
        ("filters.ekf.prior=ensemble", "filters.ekf"),
        ("prior=stated", "prior.name is published there and stated here"),
        ("systems.wscc.pmus=[2]", "systems.wscc.pmus"),
        ("+sweep.axes={pmu.noise_std:[0.01]}", "the extra axes"),
    ],
)
def test_a_change_that_would_alter_results_is_refused(small, argument, message):
    before = contents(small[0])
    with pytest.raises(InputError, match=message):
        again(small[0], argument)
    assert contents(small[0]) == before


def test_a_case_file_is_judged_by_its_figures(small, tmp_path, capsys):
    (case := tmp_path / "moved.case").write_text("# a comment\n" + format_case(load_case("wscc")))
    again(small[0], f"systems.wscc.path={case}", "dry_run=true")
    assert "0 to run" in capsys.readouterr().out
    case.write_text(case.read_text().replace("13.64", "23.64"))
    with pytest.raises(InputError, match=r"systems\.wscc's machines"):
        again(small[0], f"systems.wscc.path={case}")


def test_overwriting_removes_only_what_is_ours(small, tmp_path):
    output = shutil.copytree(small[0], tmp_path / "copy")
    for name in ("notes.txt", "figures/mine.png", "results.zarr/wscc/mine.txt"):
        (output / name).write_text("mine")
    with pytest.raises(InputError, match=r"mine\.txt is not gridsweep's"):
        again(output, "overwrite=true")
    (output / "results.zarr/wscc/mine.txt").unlink()
    run(
        *SMALL,
        "sweep.systems=[kundur]",
        "sweep.filters=[ekf]",
        "overwrite=true",
        f"output={output}",
    )
    assert (output / "notes.txt").exists() and (output / "figures/mine.png").exists()
    assert not list(output.rglob("wscc*"))
    for foreign in ("results.zarr/data", "summary.csv"):
        (path := tmp_path / foreign[:3] / foreign).parent.mkdir(parents=True)
        path.write_text("mine")
        with pytest.raises(InputError, match=r"not (a )?gridsweep"):
            again(tmp_path / foreign[:3], "overwrite=true")
        assert path.read_text() == "mine"


def test_a_newer_format_is_refused(small, tmp_path):
    output = shutil.copytree(small[0], tmp_path / "copy")
    root = json.loads((output / "results.zarr/zarr.json").read_text())
    root["attributes"]["format_version"] = 6
    (output / "results.zarr/zarr.json").write_text(json.dumps(root))
    assert "has format 6" in run(output, module="pipeline.report", status=2)
    with pytest.raises(InputError, match="upgrade gridsweep"):
        again(output, "overwrite=true")


def test_without_a_page_there_are_the_same_tables_and_no_stale_page(small, tmp_path):
    output = shutil.copytree(small[0], tmp_path / "copy")
    assert again(output, "report=false") == 0
    names = {path.name for path in contents(output) if path.parent.parent == tmp_path}
    assert names == {"summary.csv", "timing.csv"} and not list(output.glob("figures/*"))
    assert (output / "summary.csv").read_bytes() == (small[0] / "summary.csv").read_bytes()


def test_a_dry_run_and_a_full_disk_write_nothing(tmp_path, capsys, monkeypatch):
    assert again(tmp_path / "out", "dry_run=true") == 0
    assert "fault: 8-9, 9-8" in capsys.readouterr().out
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    with pytest.raises(InputError, match=r"need up to 0\.1 MB"):
        again(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_axes_add_dimensions_and_share_their_noise(tmp_path):
    axes = (
        "+sweep.axes={pmu.frame_rate:[60,30],systems.wscc.pmus:[[3],all],prior:[published,stated]}"
    )
    run(*SMALL, "sweep.filters=[sr_ukf]", axes, f"output={tmp_path}", page=True)
    results = load(tmp_path).isel(fault=0, seed=0, filter=0)
    assert results["truth"].dims == ("pmu.frame_rate", "systems.wscc.pmus", "time", "state")
    assert results["estimate"].dims[:3] == ("pmu.frame_rate", "systems.wscc.pmus", "prior")
    truth, measured = results["truth"].values, results["measurement"].sel({"pmu.frame_rate": 60})
    assert (truth[0, :, ::2] == truth[1, :, ::2]).all() and np.isnan(truth[1, :, 1::2]).all()
    np.testing.assert_allclose(*measured.sel(channel="i_r_3"), atol=1e-12)
    assert measured.sel(channel="i_r_1").isnull().all("time").values.tolist() == [True, False]
    spread = results["variance"].isel(time=0).sel(state="delta_1")[0, 0] ** 0.5
    np.testing.assert_allclose(spread, [0.12 * np.pi, np.radians(0.5)])
    assert (results["status"] == 1).all() and len(pd.read_csv(tmp_path / "summary.csv")) == 16
    assert len(list(tmp_path.glob("figures/*against_[ps]*.pdf"))) == 3


FLAKY = """
import os
from filters.extended import ExtendedFilter
class Flaky(ExtendedFilter):
    def predict(self):
        if os.environ.get("FLAKY") == "raise":
            raise RuntimeError("out of coffee")
        if os.environ.get("FLAKY") == "crash":
            os._exit(1)
        super().predict()
class Doomed(ExtendedFilter):
    def predict(self):
        self.mean = self.mean * 1e9
"""


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("raise", "RuntimeError: out of coffee"),
        pytest.param("crash", "its worker died", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_an_error_is_stored_and_tried_again_and_a_divergence_is_not(
    tmp_path, monkeypatch, how, message
):
    monkeypatch.delitem(sys.modules, "flaky_module", raising=False)  # the other case's
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "filter").mkdir()
    (tmp_path / "filter/flaky_module.py").write_text(FLAKY)
    for name in ("flaky", "doomed"):
        (tmp_path / f"filter/{name}.yaml").write_text(f"method: flaky_module.{name.title()}\n")
    command = [
        *SMALL,
        "sweep.faults.count=1",
        "sweep.filters=[flaky,ekf,doomed]",
        "--config-dir",
        tmp_path,
        f"output={tmp_path}/out",
    ]
    text = spawn(*command, "report=false", status=1, env=environment(FLAKY=how))
    first = load(tmp_path / "out").isel(fault=0, seed=0)
    assert (
        f"fault=8-9 filter=flaky seed=0: {message}" in text
        and message in first["message"].values[0]
    )
    assert first["status"].values.tolist() == [4, 1, 3]
    assert "3 jobs, 1 to run" in run(*command)
    assert (load(tmp_path / "out")["estimate"].diff("filter")[:, 0] == 0).all()
    (tmp_path / "filter/flaky_module.py").write_text(FLAKY + "# edited\n")
    assert "flaky_module.Flaky's module" in run(*command, status=2)


def test_the_example_filter_without_fading_is_the_ekf(tmp_path):
    run(
        *SMALL,
        "sweep.filters=[fading,ekf]",
        "filters.fading.fading=1",
        "pmu.loss_rate=0.2",
        "--config-dir",
        ROOT / "examples/conf",
        f"output={tmp_path}",
    )
    results = load(tmp_path)
    for name in ("estimate", "nis", "nees"):
        np.testing.assert_allclose(
            results[name].sel(filter="fading"), results[name].sel(filter="ekf"), atol=1e-7
        )


@pytest.mark.slow
def test_kernels_compile_with_no_writable_cache_and_give_the_same_bits(small, tmp_path):
    (tmp_path / "file").touch()
    env = environment(XDG_CACHE_HOME=f"{tmp_path}/file/cache", TMPDIR=str(tmp_path))
    assert "4/4 jobs" in spawn(
        *SMALL,
        "sweep.filters=[ekf,sr_ukf]",
        "store.snapshots=all",
        f"output={tmp_path}/out",
        env=env,
    )
    assert not list(tmp_path.glob("gridsweep-kernels-*"))
    assert_same_results(tmp_path / "out", load(small[0]))


def test_the_wall_time_signal_during_the_report_lets_it_finish(tmp_path, monkeypatch):
    from pipeline.report import files

    write = files.write_report
    monkeypatch.setattr(
        files, "write_report", lambda *given: (signal.raise_signal(signal.SIGUSR1), write(*given))
    )
    run(*SMALL, "sweep.filters=[ekf]", f"output={tmp_path}")
    assert (tmp_path / "summary.csv").exists()


@pytest.mark.slow
def test_a_chunk_too_large_to_compress_is_refused_by_the_dry_run():
    sweep = [
        "+sweep=npcc_faults",
        "sweep.faults.count=1",
        "sweep.filters=[ekf]",
        "store.snapshots=all",
    ]
    assert "store.snapshots: one job's covariance" in run(
        *sweep, "simulation.duration=200", "dry_run=true", status=2
    )


@pytest.mark.parametrize("name", ["pst_ibus.m", "control.m", "dc_infeed.raw"])
def test_a_grid_with_only_two_faults_gets_those(tmp_path, name):
    made = ROOT / "tests/data/cases"
    dynamics = "null" if name.startswith("pst") else made / "control.dyr"
    system = [f"systems.my_case.path={made / name}", f"systems.my_case.dynamics={dynamics}"]
    run(
        "+sweep=my_case",
        *system,
        "simulation.duration=1",
        "sweep.filters=[recommended]",
        f"output={tmp_path}",
    )
    results = load(tmp_path, "my_case")
    assert results.sizes["fault"] == 2 and (results["status"] == 1).all()
    assert results["error_index"].sel(state_type="delta").max() < 0.02


def test_a_sweep_from_python_returns_what_the_command_stores(tmp_path, capsys):
    import gridsweep

    arguments = *SMALL, "sweep.filters=[ekf]", "report=false", "cluster.workers=0"
    results = gridsweep.run_sweep(*arguments, f"output={tmp_path}/a")
    assert "2/2 jobs" in capsys.readouterr().out and results.attrs["output"] == f"{tmp_path}/a"
    run(*arguments, f"output={tmp_path}/b")
    assert_same_results(tmp_path / "b", results.load())
    with pytest.raises(gridsweep.models.InputError, match="did you mean 'seeds'"):
        gridsweep.run_sweep(*arguments, "sweep.seed=2")
