"""Beside a user's own modules, without what Windows and macOS lack, and for ARM64."""

import os
import subprocess
import sys

import pytest

from tests.commands import ROOT, SMALL, environment, load, run, spawn

TWO_WORKERS = [*SMALL, "cluster.workers=2", "output=out"]

# Runs first in every process, workers included.
WITHOUT_POSIX = """
import builtins, ctypes, errno, os, signal, sys

def ours():
    frame = sys._getframe(1).f_back
    caller = frame.f_globals.get("__name__", "") if frame else ""
    return caller.split(".")[0] in ("pipeline", "models", "filters", "textfiles")

def take_away(module, *names):
    class Lacking(type(module)):
        def __getattribute__(self, name):
            if name in names and ours():
                raise AttributeError(name)
            return super().__getattribute__(name)
    module.__class__ = Lacking

def refusing(real, is_refused, error):
    def call(*arguments, **options):
        if ours() and is_refused(*arguments):
            raise error
        return real(*arguments, **options)
    return call

take_away(signal, "SIGUSR1", "SIGUSR2", "SIGHUP", "SIGKILL", "SIGALRM", "SIGPIPE",
    "pthread_sigmask", "SIG_BLOCK")
take_away(os, "fork", "getuid", "killpg", "sched_getaffinity", "fdatasync", "O_DIRECTORY",
    "statvfs", "uname", "symlink", "link", "pread", "pwrite")
ctypes.CDLL.__init__ = refusing(ctypes.CDLL.__init__, lambda _, name, *m: not name, TypeError())
os.readlink = refusing(os.readlink, lambda path: str(path).startswith("/proc"), FileNotFoundError())
os.open = refusing(os.open, lambda path, *more: os.path.isdir(path), PermissionError())
for name in ("replace", "rename", "mkdir"):
    is_bad = lambda *paths: set(':*?"<>|') & set(str(paths[-1]))
    setattr(os, name, refusing(getattr(os, name), is_bad, OSError(errno.EINVAL, "bad name")))
is_posix = lambda name, *more: name in ("fcntl", "resource", "pwd")
builtins.__import__ = refusing(builtins.__import__, is_posix, ImportError())
"""

FOR_ARM = """
from llvmlite import binding
from numba.core.dispatcher import Dispatcher
import gc
from pipeline import cli
sweep = ["+sweep=wscc_faults", "sweep.faults.count=1", "simulation.duration=0.1"]
sweep += ["cluster.workers=0", "report=false", "-m", "estimator.machines=simple,detailed"]
filters = "sweep.filters=[recommended,sr_ukf,ukf_gps,ukf_schol,local]"
assert not cli.run(cli.sweep, [*sweep, filters])
binding.initialize_all_targets()
binding.initialize_all_asmprinters()
machine = binding.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(opt=1)
for kernel in [k for k in gc.get_objects() if isinstance(k, Dispatcher) and k.signatures]:
    if kernel.py_func.__module__.split(".")[0] in ("models", "filters", "numerics", "gridsweep"):
        for text in kernel.inspect_llvm().values():
            # The x86 back end has been here, and has rewritten Numba's own reference count.
            text = text.replace("llvm.x86.atomic.sub", "count").replace(" immarg) #", ") #")
            module = binding.parse_assembly(text)
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            assert "llvm.x86" not in text and machine.emit_object(module)[18] == 183  # AArch64
            print("compiled", kernel.py_func.__module__)
"""


def python(program, folder, **variables):
    env = {k: v for k, v in environment(**variables).items() if k != "GRIDSWEEP_IN_A_COMMAND"}
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=folder,
        env=env,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_commands_run_beside_a_users_modules_and_never_run_those(tmp_path):
    for name in ("models", "numerics", "textfiles"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('mine was run')")
    mine = "from filters.catalogue import FILTERS\n\nclass Mine(FILTERS['ekf']):\n    pass\n"
    (tmp_path / "filters.py").write_text(mine)
    env = {k: v for k, v in environment().items() if k != "GRIDSWEEP_IN_A_COMMAND"}
    own = ["+filters.mine.method=filters.Mine", "sweep.filters=[ekf,mine]", "report=false"]
    spawn(*TWO_WORKERS, *own, cwd=tmp_path, env=env)
    results = load(tmp_path / "out")
    assert (results["status"] == 1).all() and not results["estimate"].diff("filter").any()
    assert "mine" in spawn("out", module="pipeline.report", cwd=tmp_path, env=env)


@pytest.mark.first_case_quick
@pytest.mark.parametrize(
    "imports", ["models, filters, gridsweep", "gridsweep.filters, models, filters"]
)
def test_a_script_has_its_own_modules_and_ours(tmp_path, imports):
    run(*SMALL, "sweep.filters=[ekf]", f"output={tmp_path}/out")
    for name in ("models", "filters"):
        (tmp_path / f"{name}.py").write_text("MINE = True")
    program = f"""import {imports}
from gridsweep.models import GridModel, initialise, load_case
from gridsweep.report import error_summary, open_results
import numpy as np
point = initialise(load_case("wscc"))
model = GridModel(point, point.admittance(), [0])
found = gridsweep.filters.estimate("ekf", model, np.ones((3, 4)), mean=model.equilibrium,
    covariance=np.eye(6), process_noise=np.eye(6), measurement_noise=np.eye(4))
print(models.MINE, filters.MINE, found.mean.shape, len(error_summary(open_results("out"))) > 0)
"""
    assert python(program, tmp_path).strip() == "True True (3, 6) True"


def test_both_names_give_the_same_objects():
    import filters
    import gridsweep
    import models
    import pipeline.report

    for ours, twin in (
        (models, gridsweep.models),
        (filters, gridsweep.filters),
        (pipeline.report, gridsweep.report),
    ):
        assert twin.__all__ == list(ours.__all__)
        assert all(getattr(twin, name) is getattr(ours, name) for name in ours.__all__)


@pytest.mark.slow
def test_without_what_windows_and_macos_lack(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(WITHOUT_POSIX)
    env = environment(PYTHONPATH=os.pathsep.join([str(tmp_path / "site"), str(ROOT)]))
    lacks = "__name__ = 'pipeline.x'; import signal; print(hasattr(signal, 'SIGUSR1'))"
    assert python(lacks, tmp_path, PYTHONPATH=env["PYTHONPATH"]).strip() == "False"
    for more in (["dry_run=true"], ["report=false"], ["overwrite=true"]):
        spawn(*TWO_WORKERS, "sweep.filters=[ekf,local]", *more, cwd=tmp_path, env=env)
    event = ["system=wscc", "event.branch=5-6", f"recording.path={ROOT}/examples/event.csv"]
    spawn(*event, "output=one", module="pipeline.estimate", cwd=tmp_path, env=env)
    spawn("one", module="pipeline.report", cwd=tmp_path, env=env)
    assert (load(tmp_path / "out")["status"] == 1).all() and (tmp_path / "one/report.html").exists()


def test_a_file_system_that_cannot_sync(tmp_path, monkeypatch):
    def refuse(_):
        raise OSError(22, "Invalid argument")

    monkeypatch.setattr(os, "fsync", refuse)
    run(*SMALL, "sweep.filters=[ekf]", f"output={tmp_path}")
    assert (load(tmp_path)["status"] == 1).all()


@pytest.mark.slow
def test_the_kernels_compile_for_arm64(tmp_path):
    """As Numba writes them for a processor with no special features, through LLVM's back end."""
    plain = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    compiled = {
        line.split()[1]
        for line in python(FOR_ARM, tmp_path, **plain).splitlines()
        if line.startswith("compiled ")
    }
    assert compiled >= {
        "models.dynamics.paper_kernels",
        "models.dynamics.detailed_kernels",
        "filters.kernels",
        "gridsweep.estimators.per_machine.local_kernel",
    }
