import ast
import importlib
import sys

import pytest

from tests.commands import ROOT

NUMERICAL = {"numpy", "scipy", "numba", "llvmlite", "numerics"}
MAY_IMPORT = {
    "numerics": NUMERICAL,
    "models": {*NUMERICAL, "models"},
    "filters": {*NUMERICAL, "filters"},
}


def imports(folder):
    """Each module that the folder's source imports, and a file that does."""
    found = {}
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found |= {alias.name: path for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                found[node.module] = path
    assert found
    return found


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_the_inner_packages_know_nothing_of_each_other_or_the_pipeline(package):
    allowed = MAY_IMPORT[package] | sys.stdlib_module_names
    assert {
        name: path for name, path in imports(package).items() if name.split(".")[0] not in allowed
    } == {}


def test_reports_read_only_the_store():
    own = {
        name
        for name in imports("pipeline/report")
        if name.split(".")[0] in ("models", "filters", "pipeline")
    }
    assert {name for name in own if not name.startswith(("pipeline.report", "pipeline.store"))} <= {
        "models.errors",
        "pipeline.chi_square",
        "pipeline",
    }


def test_hydra_stays_at_the_edge():
    users = {
        path.name
        for path in (ROOT / "pipeline").rglob("*.py")
        if "import hydra" in path.read_text() or "omegaconf" in path.read_text()
    }
    assert users == {"compose.py"}


PUBLIC = {
    "models": "Case GridModel InputError OperatingPoint format_case initialise load_case "
    "solve_power_flow",
    "filters": "Diverged Estimate Filter Halted Innovation Model Problem Result Stream estimate",
    "pipeline.report": "compare_filters error_summary open_results plot_accuracy_against_time "
    "plot_axis plot_error_by_fault plot_nees plot_trajectories plot_worst_faults timing_summary",
}


@pytest.mark.parametrize("package", PUBLIC)
def test_the_public_names_are_those_that_we_keep(package):
    module = importlib.import_module(package)
    assert sorted(module.__all__) == PUBLIC[package].split()
    assert all(callable(getattr(module, name)) for name in module.__all__)
