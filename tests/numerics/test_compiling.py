import os
import subprocess
import sys

from tests.commands import ROOT, environment
import pytest

HELPER = """
from numerics.compiling import helper

@helper
def answer():
    return {}
"""
KERNEL = """
from numerics.compiling import kernel
from helping import answer

@kernel
def ask():
    return answer()
"""


def test_a_cached_kernel_is_used_until_a_helper_in_another_file_changes(tmp_path):
    def ask(answer):
        (tmp_path / "helping.py").write_text(HELPER.format(answer))
        script = "from asking import ask; print(ask(), len(ask.stats.cache_hits))"
        command, variables = [sys.executable, "-B", "-c", script], {"PYTHONPATH": str(ROOT)}
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | variables).split()

    (tmp_path / "asking.py").write_text(KERNEL)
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
