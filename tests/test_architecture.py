import ast
import re
import sys

import pytest

from tests.commands import ROOT

NUMERICAL = {"numpy", "scipy", "numba", "llvmlite", "numerics"}
MAY_IMPORT = {
    "textfiles": {"textfiles"},
    "numerics": NUMERICAL,
    "models": {*NUMERICAL, "textfiles", "models"},
    "filters": {*NUMERICAL, "filters"},
}


# Inside `pipeline`, a folder uses only those in the rows below its own.
ROWS = [
    {"cli"},
    {"tune", "calibration"},
    {"sweep", "estimate", "explore"},
    {"experiment", "report"},
    {"recordings", "estimators"},
    {"store"},
    {"config"},
    {"runtime"},
]
ENTRY_POINTS = {
    "__init__",
    "__main__",
    "export",
    "inspect",
    "live",
    "replay",
    "validate",
    "calibrate",
}


def imports(folder):
    """Each module that the folder's source imports, and a file that does."""
    found = {}
    for path in (ROOT / folder).rglob("*.py"):
        if path.stem == "__main__":  # these only call cli.py
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found |= {alias.name: path for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                found |= {f"{node.module}.{alias.name}": path for alias in node.names}
    assert found
    return found


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_the_inner_packages_know_nothing_of_each_other_or_the_pipeline(package):
    allowed = MAY_IMPORT[package] | sys.stdlib_module_names
    assert {
        name: path for name, path in imports(package).items() if name.split(".")[0] not in allowed
    } == {}


def test_every_part_of_the_pipeline_has_its_row():
    parts = {path.stem for path in (ROOT / "pipeline").glob("*.py")}
    parts |= {path.parent.name for path in (ROOT / "pipeline").glob("*/__init__.py")}
    assert parts - ENTRY_POINTS == set().union(*ROWS)


@pytest.mark.parametrize("folder", sorted(set().union(*ROWS[1:])))
def test_the_pipeline_flows_one_way(folder):
    row = next(position for position, names in enumerate(ROWS) if folder in names)
    allowed = {folder}.union(*ROWS[row + 1 :])
    used = {
        name: path
        for name, path in imports(f"pipeline/{folder}").items()
        if name.startswith("pipeline.")
    }
    assert {name: path for name, path in used.items() if name.split(".")[1] not in allowed} == {}


@pytest.mark.parametrize("folder", ["report", "store", "config", "runtime"])
def test_reports_and_what_lies_below_them_know_no_physics_and_no_filter(folder):
    used = imports(f"pipeline/{folder}")
    assert not [
        name for name in used if name.startswith(("models", "filters", "pipeline.recordings"))
    ]


def test_hydra_stays_at_the_edge():
    edge = {"compose.py", "interpolation.py", "multirun.py"}
    users = {
        path.relative_to(ROOT / "pipeline").as_posix()
        for path in (ROOT / "pipeline").rglob("*.py")
        if re.search(r"(import|from) (hydra|omegaconf)", path.read_text())
    }
    assert users == {f"config/{name}" for name in edge}


@pytest.mark.parametrize(
    ("home", "kinds"),
    [
        (
            "pipeline/estimators",
            r"(GridWide|PerMachine|Local)Estimator|MachineFilter|(==|!=|in) \(?.local.\B",
        ),
        (
            "pipeline/experiment/truths",
            r"(Model|Detailed|Andes|Files?)Truth|truth\.kind.{0,2} (==|!=|in) |"
            r"(==|!=|in) \(?.(andes|files).\B",
        ),
    ],
)
def test_nothing_outside_an_interface_asks_which_kind_it_has(home, kinds):
    # These hold the settings' classes, a released name, and facts about older stores.
    others = "config/schema.py", "estimate/__init__.py", "store/migration.py"
    naming = {f"pipeline/{name}" for name in others}
    found = {
        path.relative_to(ROOT).as_posix()
        for path in (ROOT / "pipeline").rglob("*.py")
        if re.search(kinds, path.read_text())
    }
    assert any(path.startswith(home) for path in found)
    assert {path for path in found if not path.startswith(home)} <= naming
