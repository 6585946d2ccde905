import inspect
import subprocess
import sys
from contextlib import suppress

import pytest

from filters.catalogue import FILTERS
from gridsweep.estimators.options import LocalOptions
from models import InputError
from pipeline.config.catalogue import Catalogue
from pipeline.config.estimate import read_estimate
from pipeline.config.schema import Filter
from pipeline.config.sweep import read_sweep
from pipeline.sweep.plan import make_plan
from tests.commands import ROOT, environment, run

WSCC = "+sweep=wscc_faults"


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("sweep.seed=3", "sweep.seed: unknown key; did you mean 'seeds'"),
        ("+pmu.noise_sd=0.1", "pmu.noise_sd: unknown key; did you mean 'noise_std'"),
        ("outptu=x", "did you mean 'output'"),
        ("prior.delta_sdt=1", "did you mean 'delta_std'"),
        ("cluster.jobs=3", "cluster.jobs: unknown key; .* This is cluster=local"),
        ("+sweep=npcc_fault", "unknown sweep 'npcc_fault'; did you mean 'npcc_faults'"),
        ("prior=statd", "did you mean 'stated'"),
        ("filters.ekf.prior=ensembel", "did you mean 'ensemble'"),
        ("sweep.filters=[sr_ufk]", "unknown filter 'sr_ufk'; did you mean 'sr_ukf'"),
        ("sweep.filters=[ekf,ekf]", "listed twice"),
        ("filters.ukf_kappa.kapa=1", "did you mean 'kappa'"),
        ("filters.ukf_kapa.kappa=1", "did you mean 'ukf_kappa'"),
        ("filters.ukf_kappa.kappa=-6", "filters.ukf_kappa: kappa must exceed -6"),
        ("filters.ukf_kappa.kappa=one", "is kappa meant to be a number"),
        ("systems.npc.path=x.m", "did you mean 'npcc'"),
        ("systems.wscc.path=no such (file).raw", r"no such \(file\).raw: No such file"),
        ("systems.wscc.pmus=[33]", "no machine at bus '33'; did you mean '3'"),
        ("systems.wscc.pmus=4", "4 PMUs for 3 machines"),
        ("sweep.faults.branches=[8-99]", "unknown branch '8-99'; did you mean '8-9'"),
        ("sweep.faults.count=13", "wscc has 12 faults"),
        ("sweep.faults.count=0", "sweep.faults.count: expected greater than or equal to 1"),
        ("pmu.noise_std=-1", "pmu.noise_std: expected greater than"),
        ("pmu.noise_std=nan", "pmu.noise_std: expected a finite number"),
        ("pmu.frame_rate=50", "does not divide simulation.rate"),
        ("fault.kind=three_phas", "did you mean 'three_phase'"),
        ("fault.far_clearing=0.01", "must not come before"),
        ("sweep.seeds=1000000000", "108,000,000,000 jobs is over the limit"),
        ("+sweep.axes={pmu.noise_sd:[1]}", "did you mean 'noise_std'"),
        ("+sweep.axes={pmu.noise_std:[0.1,-1]}", "pmu.noise_std: expected greater than"),
        ("+sweep.axes={cluster.workers:[1]}", "cannot be an axis"),
        ("sweep.filters=[ekf", "cannot read"),
        ("sweep.seeds=1,2", "sweep.seeds=1,2"),
        ("pmu=3", "pmu: expected a section"),
        ("quick", "not of the form key=value"),
    ],
)
def test_a_mistake_gets_one_clear_line(argument, message):
    with pytest.raises(InputError, match=message) as caught:
        make_plan(read_sweep([WSCC, argument]))
    assert "\n" not in str(caught.value)


def user_sweep(tmp_path, text, encoding="utf-8", name="mine"):
    (tmp_path / "sweep").mkdir(exist_ok=True)
    (tmp_path / f"sweep/{name}.yaml").write_bytes(text.encode(encoding))
    return read_sweep([f"+sweep={name}"], tmp_path)


def test_a_users_yaml_in_any_encoding_builds_on_ours(tmp_path):
    text = "defaults: [npcc_faults]\r\npmu:\r\n  noise_std: 3e-2  # bruit élevé\r\n"
    text += "systems:\r\n  npcc:\r\n    pmus: [23:2]\r\n"
    for encoding in ("utf-8", "utf-16", "cp1252"):
        settings = user_sweep(tmp_path, text, encoding).settings
        assert (settings.pmu.noise_std, settings.systems["npcc"].pmus) == (0.03, ["23:2"])
        assert (settings.sweep.name, settings.sweep.faults.count) == ("mine", 50)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "defaults: [quick]\npmu:\n  noise_sd: 1\n",
            "mine.yaml:3: pmu.noise_sd: unknown key; did you mean 'noise_std'",
        ),
        ("sweep:\n  systems: [wcss]\n", "mine.yaml:2: sweep.systems: unknown system 'wcss'"),
        ("systems: [wscc]\n", "mine.yaml:1: to choose systems, put this key under 'sweep:'"),
        ("sweep:\n  seeds: 1\n  seeds: 2\n", "mine.yaml:3: 'sweep.seeds' is set twice"),
        ("sweep:\n\tseeds: 1\n", "mine.yaml:2: not valid YAML.*indent with spaces"),
    ],
)
def test_a_mistake_in_a_users_yaml_is_placed(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        user_sweep(tmp_path, text)


def test_a_users_file_may_not_hide_behind_a_built_in(tmp_path):
    with pytest.raises(InputError, match="name of a built-in sweep"):
        user_sweep(tmp_path, "pmu: {}", name="quick")


def test_any_mutation_of_a_yaml_file_gives_a_plan_or_our_own_error(mutations, tmp_path):
    accepted = 0
    for text in mutations((ROOT / "examples/conf/sweep/noisy_kundur.yaml").read_text(), 60):
        with suppress(InputError):
            accepted += bool(make_plan(user_sweep(tmp_path, text)))
    assert mutations.are_mixed(accepted)


@pytest.mark.slow
def test_every_built_in_sweep_plans_and_the_papers_stays_under_a_gigabyte():
    for name in set(Catalogue().names("sweep")) - {"my_case"}:
        layouts = make_plan(read_sweep([f"+sweep={name}"])).wanted.layouts
        if name == "npcc_faults":
            layout = layouts["npcc"]
            assert layout.shape("status") == (50, 10, 1) and layout.file_count() < 5 * 500
            # The paper's nine filters, before compression.
            assert 450 * layout.bytes_for_each(True) + 50 * layout.bytes_for_each(False) < 1e9


def test_the_yaml_and_python_defaults_of_each_filter_agree():
    entries = Catalogue().entries["filters"]
    local = {k: v for k, v in entries.pop("local").items() if k not in Filter.model_fields}
    assert entries.keys() == FILTERS.keys() and local == LocalOptions().model_dump()
    for name, entry in entries.items():
        parameters = inspect.signature(FILTERS[name]).parameters
        options = {key: value for key, value in entry.items() if key not in Filter.model_fields}
        assert options == {key: parameters[key].default for key in options}


def test_the_default_folder_depends_on_the_experiment_and_not_the_cluster():
    def folder(*arguments):
        return str(read_sweep([WSCC, *arguments]).output)

    assert (
        folder() == folder("cluster=slurm", "cluster.jobs=2", "dry_run=true") == "runs/wscc_faults"
    )
    assert (
        folder("prior=stated")
        == folder("prior=stated", "overwrite=true", "report=false")
        != folder()
    )


def test_an_estimate_names_what_it_needs():
    words = "system=wscc", "recording.path=a.csv", "event.branch=5-7"
    assert "event.branch: unknown branch" in run(*words, module="pipeline.estimate", status=2)
    assert "recording.path" in run("system=wscc", module="pipeline.estimate", status=2)
    settings = read_estimate(
        ["system.path=a.raw", "recording.path=a.csv", "event.branch=none", "prior=stated"]
    ).settings
    assert (
        settings.systems["my_case"].path == "a.raw"
        and settings.filters["recommended"].prior is None
    )


@pytest.mark.parametrize("argument", ["--help", "sweep.seed=1", "filters.ekf.alpha=1"])
def test_help_and_typos_come_before_the_heavy_imports(argument):
    command = [sys.executable, "-X", "importtime", "-m", "pipeline", WSCC, argument]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, check=False)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "yaml" in imported and not imported & {
        "numpy",
        "scipy",
        "numba",
        "dask",
        "xarray",
        "matplotlib",
    }
    assert done.returncode == (0 if argument == "--help" else 2)


def test_help_lists_everything_on_offer():
    lines, catalogue = run("--help").splitlines(), Catalogue()
    described = {line.split()[0] for line in lines if len(line.split()) > 2}
    assert {*catalogue.names("sweep"), *catalogue.names("system"), *FILTERS} <= described
