import os
import re
import subprocess
import sys
import time
from importlib import import_module

import numba
import pytest

from numerics.kernel_cache import reached_modules
from tests.commands import ROOT, environment

HELPER = """
from numerics.compiling import helper
from constants import ANSWER

@helper
def answer():
    return ANSWER
"""
KERNEL = """
from numerics.compiling import kernel
from helping import answer

@kernel
def ask():
    return answer()
"""


def test_a_cached_kernel_is_used_until_something_that_it_imports_changes(tmp_path):
    def ask(answer):
        (tmp_path / "constants.py").write_text(f"ANSWER = {answer}")
        (tmp_path / "unrelated.py").write_text(f"NOW = {time.time()}")
        script = "import unrelated; from asking import ask; print(ask(), len(ask.stats.cache_hits))"
        command, variables = (
            [sys.executable, "-B", "-c", script],
            {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(tmp_path)},
        )
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | variables).split()

    (tmp_path / "asking.py").write_text(KERNEL)
    (tmp_path / "helping.py").write_text(HELPER)
    assert [ask(1), ask(1), ask(2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]


@pytest.mark.slow
def test_kernels_run_where_no_cache_can_be_written():
    """Root may write anywhere, so Numba is left with no locator but one for archives."""
    script = (
        "import numpy as np, gridsweep.filters, models.pmus.noise as noise;"
        "print(noise.noise_levels(np.ones((50, 1), complex)).shape)"
    )
    nowhere = environment(NUMBA_CACHE_LOCATOR_CLASSES="ZipCacheLocator")
    done = subprocess.run(
        [sys.executable, "-c", script], env=nowhere, capture_output=True, text=True
    )
    assert done.stdout == "(2, 1)\n", done.stderr


@pytest.mark.parametrize(
    ("module", "used", "unused"),
    [
        ("filters.kernels", "numerics.products", "models"),
        ("models.dynamics.paper_kernels", "models.dynamics.tiles", "models.(case|machines)"),
        ("models.dynamics.detailed_kernels", "models.controllers.exciters", "models.network"),
        ("models.pmus.noise", "numerics.compiling", "models.(?!pmus.noise)"),
        ("gridsweep.estimators.per_machine.local_kernel", "filters.adaptive", "models.uncertain"),
        ("gridsweep.calibration.fitting.kernel", "models.machines.genrou", "models.dynamics"),
    ],
)
def test_a_kernel_depends_on_what_it_uses_and_on_little_else(module, used, unused):
    import_module(module)
    reached = reached_modules(module)
    assert used in reached and not [name for name in reached if re.match(unused, name)]
    assert "kernels-" not in numba.config.CACHE_DIR  # a user's own functions are not cached there
