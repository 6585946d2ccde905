import os
from pathlib import Path

import pytest

from pipeline.cli import collect_garbage_less_often, use_one_blas_thread

pytest_plugins = ["tests.browser", "tests.clusters", "tests.mutations"]

_COMMANDS = {
    "test_commands_keys_default_folders_and_reports",
    "test_commands_and_keys",
    "test_validating_and_calibrating",
    "test_a_sweep_from_python",
    "test_tuning_and_comparing",
}

use_one_blas_thread()
collect_garbage_less_often()


@pytest.fixture(scope="session")
def shared():
    """The folder that holds reference/ and cases/."""
    if not (setting := os.environ.get("GRIDSWEEP_REFERENCE_DATA")):
        pytest.skip("GRIDSWEEP_REFERENCE_DATA is not set, so there is no reference data")
    folder = Path(setting).resolve()
    return folder.parent if folder.name == "reference" else folder


@pytest.fixture(scope="session")
def andes_cases():
    andes = pytest.importorskip("andes")
    return Path(andes.__file__).parent / "cases"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        test = item.path, item.originalname
        is_later_case = item.get_closest_marker("first_case_quick") and test in seen
        seen.add(test)
        # A release's program is never edited, so its marks are here.
        runs_old_commands = item.path.name.startswith("test_names_of") and item.name in _COMMANDS
        if {"slurm", "tab"} & {*item.fixturenames} or is_later_case or runs_old_commands:
            item.add_marker(pytest.mark.slow)
