import os
from pathlib import Path

import pytest

from pipeline.cli import collect_garbage_less_often, use_one_blas_thread

pytest_plugins = ["tests.browser", "tests.clusters"]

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


def pytest_collection_modifyitems(items):
    for item in items:
        if {"slurm", "tab"} & {*item.fixturenames}:
            item.add_marker(pytest.mark.slow)
