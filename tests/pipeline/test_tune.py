"""`pipeline.tune`, as a user runs it."""

import re
import shutil

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
import yaml

from pipeline.config.schema import Range
from pipeline.tune.search import Loss, Score
from pipeline.tune.space import _holds
from tests.commands import (
    ROOT,
    assert_same_results,
    load,
    made_once,
    run,
    spawn,
    started,
    wait_for,
    workers_of,
)

SWEEP = ["+sweep=wscc_faults", "simulation.duration=2", "sweep.filters=[ukf_gps,local]"]
TUNING = [*SWEEP, "tune.trials=12"]
TINY = ["+sweep=wscc_faults", "sweep.faults.count=4", "simulation.duration=0.3", "tune.trials=4"]


def tune(*arguments, **options):
    return run(*arguments, module="pipeline.tune", **options)


@pytest.fixture(scope="session")
def tuned(tmp_path_factory):
    return made_once(tmp_path_factory, "tuned", lambda to: tune(*TUNING, f"output={to}", page=True))


def assert_same_search(folder, expected):
    assert (folder / "trials.csv").read_text() == (expected / "trials.csv").read_text()
    assert_same_results(folder, load(expected))


def test_the_twin_is_better_on_lines_and_seeds_that_the_search_never_saw(tuned):
    verdict, search = load(tuned), xr.open_zarr(tuned / "search.zarr", group="wscc")
    lines = [
        {frozenset(f.split("-")) for f in store["fault"].values} for store in (verdict, search)
    ]
    assert len(lines[0] | lines[1]) == 6 and not lines[0] & lines[1]
    assert not {*verdict["seed"].values} & {*search["seed"].values}
    error = verdict["error_index"].sel(state_type="delta").mean(["fault", "seed"])
    assert error.sel(filter="ukf_gps_tuned") < error.sel(filter="ukf_gps") / 2
    page = (tuned / "report.html").read_text()
    assert "What was changed, and what mattered" in page and "published figures" not in page
    assert (tuned / "figures/tuning_progress.png").exists()


def test_each_has_the_budget_and_poor_trials_stop_early(tuned):
    trials = pd.read_csv(tuned / "trials.csv")
    assert trials.groupby("filter").size().tolist() == [12, 12]
    stopped = trials.query("filter == 'ukf_gps' and faults < 6")
    status = xr.open_zarr(tuned / "search.zarr", group="wscc")["status"]
    ran = [int((status.sel(filter=f"ukf_gps/{n}") != 0).sum()) for n in stopped["trial"]]
    assert ran and ran == stopped["faults"].tolist()
    whole = trials.query("filter == 'ukf_gps' and faults == 6 and failed == 0")
    assert whole.loc[whole["score"].idxmin(), "best"]


def test_a_failed_run_outweighs_any_score():
    good, poor, failed = (
        Score(1e-9, 1e-9, False),
        Score(1e9, 1e9, False),
        Score(np.nan, np.nan, True),
    )
    kinds = [(good, good), (good, poor), (good, failed), (failed, failed)]
    losses = [Loss.of({("s", (k,)): score for k, score in enumerate(pair)}) for pair in kinds]
    assert losses == sorted(losses) and (np.diff([*map(float, losses)]) > 0).all()


def test_the_tuned_folder_serves_sweeps_and_recordings(tuned, tmp_path):
    own, verdict = ["--config-dir", tuned / "tuned"], load(tuned)
    fault = verdict["fault"].values[0]
    chosen = "sweep.filters=[ukf_gps_tuned]", f"sweep.faults.branches=[{fault}]"
    run(*SWEEP, *own, *chosen, f"output={tmp_path}/a")
    expected = verdict["estimate"].sel(filter="ukf_gps_tuned", fault=fault)
    np.testing.assert_array_equal(load(tmp_path / "a")["estimate"][0, 0], expected)
    recording = f"recording.path={ROOT}/examples/event.csv", "event.branch=5-6", "recording.stop=1"
    for name in ("ukf_gps_tuned", "local_tuned"):
        words = "system=wscc", f"filter={name}", f"output={tmp_path}/{name}"
        run(*words, *own, *recording, module="pipeline.estimate")


@pytest.mark.slow
def test_a_kill_and_more_trials_end_as_one_run_on_any_workers(tuned, tmp_path):
    output, fewer = tmp_path / "out", [*SWEEP, "tune.trials=9", "report=false"]
    words = *fewer, "cluster.workers=2", f"output={output}"
    with started(*words, log=tmp_path / "log", module="pipeline.tune") as driver:

        def has_ended_trials():
            lists = output.glob(".gridsweep/trials-*.json")
            return any(len(yaml.safe_load(path.read_text())["ukf_gps"]) > 6 for path in lists)

        wait_for(has_ended_trials)
        workers = workers_of(driver)
        driver.kill()
    assert not psutil.wait_procs(workers, timeout=30)[1]
    assert "18 trials, 16 to run" not in tune(*fewer, f"output={output}")
    assert "24 trials, 6 to run" in tune(*TUNING, f"output={output}")
    assert_same_search(output, tuned)
    assert "24 jobs, 0 to run" in tune(*TUNING, f"output={output}")


@pytest.mark.slow
def test_another_seed_is_another_search(tuned, tmp_path):
    copy = shutil.copytree(tuned, tmp_path / "out")
    words = *TUNING, "tune.seed=1", f"output={copy}"
    assert "tune.seed is 0 there and 1 here" in tune(*words, status=2)
    tune(*words, "overwrite=true")
    assert (copy / "trials.csv").read_text() != (tuned / "trials.csv").read_text()


@pytest.mark.slow
def test_a_users_filter_is_tuned_and_its_module_comes_along(tmp_path):
    mine = shutil.copytree(ROOT / "examples/conf", tmp_path / "mine")
    words = *TINY[:3], "sweep.filters=[paper_gps]", "report=false", "cluster.workers=0"
    text = spawn(*words, TINY[3], "-cd", mine, "output=t", module="pipeline.tune", cwd=tmp_path)
    assert "paper_gps: searching prior, substeps, process_noise, alpha." in text
    shutil.rmtree(mine)
    spawn(*words, "sweep.filters=[paper_gps,paper_gps_tuned]", "-cd", "t/tuned", cwd=tmp_path)


@pytest.mark.slow
def test_axes_and_systems_are_pooled(tmp_path):
    axes = "+sweep.axes={pmu.noise_std:[0.01,0.1],filters.sr_ukf.beta:[0,2]}"
    tune(*TINY, axes, "sweep.systems=[wscc,kundur]", "sweep.filters=[sr_ukf]", f"output={tmp_path}")
    scores = [
        xr.open_zarr(tmp_path / "search.zarr", group=system)["crps"].sel(filter="sr_ukf")
        for system in ("wscc", "kundur")
    ]
    means = [own.mean(["fault", "seed", "pmu.noise_std"]).values[:2] for own in scores]
    first = pd.read_csv(tmp_path / "trials.csv")["score"][0]
    assert first == pytest.approx(np.prod(means) ** 0.25)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("sweep.faults.count=2", "too few faults to split"),
        ("tune.faults=4", "leave none for the verdict"),
        ("tune.trails=3", "did you mean 'trials'"),
        ("tune.search_space.pmu.noise_std=[0.1]", "the measurements cannot be searched over"),
        ("filters.ekf.search_space.truth=[andes]", "the measurements cannot be searched over"),
        ("filters.ekf.search_space.drift.tm=[1]", "only a filter's own options"),
        ("filters.ekf.search_space.alfa=[1]", "filters.ekf.search_space.alfa: .*unknown key"),
        ("filters.ekf.search_space.prior=[stated,wide]", "unknown prior 'wide'"),
        ("tune.search_space.prior=[stated,wide]", "unknown prior 'wide'"),
        ("tune.search_space.process_noise.low=20", "low must be below high"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, argument, message):
    text = tune(*TINY, "sweep.filters=[ekf]", argument, f"output={tmp_path}/out", status=2)
    assert re.search(message, text) and not (tmp_path / "out").exists()


def test_a_sweeps_store_is_left_alone(tmp_path):
    run(*TINY[:3], "sweep.filters=[ekf]", f"output={tmp_path}")
    assert "is not from a tuning run" in tune(*TINY, f"output={tmp_path}", status=2)


def test_through_slurm_in_both_ways(slurm, tuned, tmp_path):
    words = *TUNING, "cluster.host=127.0.0.1", "report=false"
    jobs = "cluster=slurm", "cluster.jobs=2", f"output={tmp_path}/a"
    spawn(*words, *jobs, module="pipeline.tune", env=slurm.env)
    script = ROOT / "slurm/sweep.sbatch"
    slurm("sbatch", "--wait", "--nodes=2", script, "tune", *words, "output=b", cwd=tmp_path)
    assert not slurm.jobs()
    for name in "ab":
        assert_same_search(tmp_path / name, tuned)


def test_a_step_that_floats_do_not_hold_exactly_loses_no_trial(tmp_path):
    space = "filters.ukf.search_space={alpha:{low:0.1,high:0.8,step:0.1,log:false}}"
    arguments = *TINY, "sweep.filters=[ukf]", f"+{space}", "tune.trials=8", f"output={tmp_path}"
    tune(*arguments)
    trials = pd.read_csv(tmp_path / "trials.csv")
    assert len(trials) == 8 and {*trials["setting.alpha"][2:]} <= {*np.arange(1, 9) / 10}
    for alpha in (0.3, 0.7):
        assert _holds(Range(low=0.1, high=0.8, step=0.1), alpha)
    assert not _holds(Range(low=0.1, high=0.8, step=0.1), 0.35)


@pytest.mark.parametrize("ends", ["low:0.1,high:5,step:1", "low:1,high:5,step:0.5"])
def test_a_log_scale_with_a_step_is_refused(tmp_path, ends):
    space = f"+filters.ukf.search_space={{alpha:{{{ends},log:true}}}}"
    said = tune(*TINY, "sweep.filters=[ukf]", space, f"output={tmp_path}/a", status=2)
    assert "search_space.alpha" in said and "a log scale needs" in said
