import datetime

import hydra
import pytest
import yaml

import gridsweep
from pipeline.config.sweep import read_sweep
from tests.commands import SMALL, load, run

WSCC = "+sweep=wscc_faults"


def test_multirun_makes_axes_of_one_store(tmp_path):
    swept = [
        "pmu.noise_std=range(0.01,0.035,0.01)",
        "sweep.seeds=range(2)",
        "sweep.filters=ekf,ckf",
    ]
    run(*SMALL, *swept, "prior=published,stated", "--multirun", f"hydra.sweep.dir={tmp_path}")
    results = load(tmp_path)
    sizes = {"fault": 2, "filter": 2, "seed": 2, "pmu.noise_std": 3, "prior": 2}
    assert results["status"].sizes == sizes and results["status"].all()
    assert results["pmu.noise_std"].values.tolist() == [0.01, 0.02, 0.03]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pmu.noise_std=0.01,0.02"], "add -m"),
        (["sweep.seeds=range(3)"], "add -m"),
        (["pmu.noise_std=[0.01,0.02]"], "add -m"),
        (["-m", "filter=ekf,ukf"], "write sweep.filters"),
        (["-m", "cluster.workers=1,2"], "cannot be an axis"),
        (["-m", "pmu.noise_std=interval(0,1)"], "list the values"),
        (["-m", "sweep.seeds=range(1000000000000)"], "a sweep takes from 1 to"),
        (["hydra/launcher=joblib"], "cluster="),
        (["output=${oc.env:NO_SUCH_VARIABLE}"], "NO_SUCH_VARIABLE"),
    ],
)
def test_what_cannot_be_swept_or_resolved_says_why(arguments, message):
    assert message in run(WSCC, *arguments, "dry_run=true", status=2)


def test_cfg_job_prints_the_composed_config_and_runs_nothing(tmp_path):
    shown = yaml.safe_load(run(WSCC, "pmu.noise_std=0.3", f"output={tmp_path}/a", "--cfg", "job"))
    assert shown["pmu"]["noise_std"] == 0.3 and list(shown["systems"]) == ["wscc"]
    assert not (tmp_path / "a").exists()
    shown = yaml.safe_load(run("filter=local", "--cfg", "job", module="pipeline.estimate"))
    assert list(shown["filters"]) == ["local"]


def test_the_environment_and_the_time_are_resolved(monkeypatch):
    monkeypatch.setenv("SCRATCH", "/some where")
    monkeypatch.setenv("NOISE", "0.25")
    request = read_sweep(
        [WSCC, "hydra.run.dir=${oc.env:SCRATCH}/${now:%Y}/${x}", "pmu.noise_std=${oc.env:NOISE}"]
    )
    assert str(request.output) == f"/some where/{datetime.date.today().year}/${{x}}"
    assert request.settings.pmu.noise_std == 0.25


def test_a_shells_variables_reach_the_shell(tmp_path):
    lines = ["export A=${HOME}/a:${B:-b} C=${#D}", "echo ${cluster.cores} ${oc.env:UNSET_ONE,none}"]
    for group, content in (
        ("cluster", {"kind": "slurm", "setup": lines}),
        ("sweep", {"sweep": {"systems": ["wscc"]}, "hydra": {"run": {"dir": "there"}}}),
    ):
        (tmp_path / group).mkdir()
        (tmp_path / group / "mine.yaml").write_text(yaml.safe_dump(content))
    typed = read_sweep([WSCC, "cluster=slurm", f"cluster.setup={lines}"])
    filed = read_sweep(["+sweep=mine", "cluster=mine"], tmp_path)
    assert typed.settings.cluster.setup == filed.settings.cluster.setup == [lines[0], "echo 1 none"]
    assert str(filed.output) == "there"


@pytest.mark.slow
def test_a_sweep_runs_inside_a_users_own_hydra_application(tmp_path):
    (tmp_path / "mine.yaml").write_text("answer: 42\n")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        results = gridsweep.run_sweep(
            *SMALL, "cluster.workers=0", "report=false", f"output={tmp_path}/out"
        )
        assert (results["status"] == 1).all() and hydra.compose("mine").answer == 42
