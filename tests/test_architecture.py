"""Imports go one way, and nothing outside an interface asks which kind it has."""

import ast
import re
import sys

import pytest

from tests.commands import ROOT

NUMERICAL = {"numpy", "scipy", "numba", "llvmlite", "numerics"}
BELOW_THE_LIBRARY = {*NUMERICAL, "textfiles", "models", "gridsweep", "pydantic", "pandas"}
MAY_IMPORT = {
    "textfiles": {"textfiles", "pydantic", "yaml"},
    "numerics": NUMERICAL,
    "models": {*NUMERICAL, "textfiles", "models"},
    "filters": {*NUMERICAL, "filters"},
    "gridsweep/recordings": {*BELOW_THE_LIBRARY, "comtrade", "dpkt", "openpyxl", "pyarrow"},
    "gridsweep/oscillations": BELOW_THE_LIBRARY,
    "gridsweep/estimators": {*BELOW_THE_LIBRARY, "filters", "xarray"},
    "gridsweep/calibration": {*BELOW_THE_LIBRARY, "filters", "xarray", "threadpoolctl"},
}
# The one public function that takes a command's settings, and what it imports when it is called.
READS_SETTINGS = {"pipeline.estimate.setup.Setup": ROOT / "gridsweep/estimators/building.py"}

# Inside each of these packages, a part uses only those in the rows below its own.
ROWS = {
    "pipeline": [
        {"cli"},
        {"tune", "calibration"},
        {"sweep", "estimate", "explore"},
        {"experiment", "report"},
        {"store"},
        {"config"},
        {"runtime"},
    ],
    "gridsweep": [
        {"estimators", "calibration"},
        {"recordings", "oscillations"},
        {"lazy_names", "limits", "own_packages"},
    ],
}
# Entry points, and modules that stand for another package.
WITHOUT_A_ROW = {
    "pipeline": {"export", "inspect", "live", "replay", "validate", "calibrate", "estimators"},
    "gridsweep": {"filters", "models", "report"},
}
# What the library offers of its results and its settings, with no physics and no filter.
PLAIN = {
    "gridsweep.lazy_names",
    "gridsweep.limits",
    "gridsweep.own_packages",
    "gridsweep.recordings.options",
    "gridsweep.oscillations.oscillation",
    *(f"gridsweep.estimators.{name}" for name in ("options", "variables", "fit_quality")),
    *(
        f"gridsweep.calibration.{n}"
        for n in ("options", "variables", "results", "tables", "summary")
    ),
}


def sources(place):
    """Return the files of a folder, or the one of a module."""
    paths = [*(ROOT / place).rglob("*.py"), *ROOT.glob(f"{place}.py")]
    assert paths, place
    return [path for path in paths if path.stem != "__main__"]  # these only call cli.py


def imported(path):
    """Yield each dotted name that the file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports(place):
    return {(name, path) for path in sources(place) for name in imported(path)}


def module_of(name):
    """Return the module of ours that a dotted name is, or is in."""
    is_module = (ROOT / name.replace(".", "/")).with_suffix(".py").exists()
    return name if is_module else name.rpartition(".")[0]


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_the_library_and_what_is_below_it_know_no_pipeline_hydra_dask_or_zarr(package):
    allowed = MAY_IMPORT[package] | sys.stdlib_module_names
    others = {(name, path) for name, path in imports(package) if name.split(".")[0] not in allowed}
    assert others - READS_SETTINGS.items() == set()


def test_the_function_that_reads_settings_imports_the_pipeline_only_when_it_is_called():
    for path in READS_SETTINGS.values():
        assert not re.search(r"^(from|import) pipeline", path.read_text(), re.MULTILINE)


@pytest.mark.parametrize("package", ROWS)
def test_every_part_has_its_row(package):
    parts = {path.stem for path in (ROOT / package).glob("[a-z]*.py")}
    parts |= {path.parent.name for path in (ROOT / package).glob("*/__init__.py")}
    assert parts - WITHOUT_A_ROW[package] == set().union(*ROWS[package])


@pytest.mark.parametrize(
    ("package", "row", "part"),
    [
        (package, row, part)
        for package, rows in ROWS.items()
        for row, parts in enumerate(rows)
        for part in sorted(parts)
    ],
)
def test_a_part_uses_only_the_rows_below_it(package, row, part):
    allowed = {part}.union(*ROWS[package][row + 1 :])
    used = {name for name, _ in imports(f"{package}/{part}") if name.startswith(f"{package}.")}
    assert {name for name in used if name.split(".")[1] not in allowed} == set()


@pytest.mark.parametrize(
    "place",
    [
        *(f"pipeline/{part}" for part in ("report", "store", "config", "runtime")),
        *sorted(module.replace(".", "/") for module in PLAIN),
    ],
)
def test_reports_and_what_lies_below_them_know_no_physics_and_no_filter(place):
    used = {name for name, _ in imports(place) if re.match(r"(models|filters|gridsweep)\b", name)}
    assert {name for name in used if module_of(name) not in PLAIN} == set()


@pytest.mark.parametrize("package", ["models", "filters", "gridsweep"])
def test_no_modules_import_each_other_in_a_circle(package):
    """Imports within a function or for type checking count too, but for a package's lazy names."""
    uses = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): {*map(module_of, imported(path))}
        for path in sources(package)
        if path.stem != "__init__"
    }
    while leaves := [module for module, used in uses.items() if not used & uses.keys()]:
        uses = {module: used for module, used in uses.items() if module not in leaves}
    assert uses.keys() == set()


def test_hydra_stays_at_the_edge():
    users = {path for name, path in imports("pipeline") if re.match("hydra|omegaconf", name)}
    edge = ("compose", "interpolation", "multirun")
    assert users == {ROOT / f"pipeline/config/{name}.py" for name in edge}


@pytest.mark.parametrize(
    ("homes", "kinds"),
    [
        (
            # The last two hold a released name, and facts about older stores.
            ["gridsweep/estimators/", "pipeline/estimate/__init__", "pipeline/store/migration"],
            r"(GridWide|PerMachine|Local)Estimator|MachineFilter|(==|!=|in) \(?.local.\B",
        ),
        (
            ["pipeline/experiment/truths/", "pipeline/config/schema", "pipeline/store/migration"],
            r"(Model|Detailed|Andes|Files?)Truth|truth\.kind.{0,2} (==|!=|in) |"
            r"(==|!=|in) \(?.(andes|files).\B",
        ),
        (["pipeline/estimate/setup"], r"\.needs_network"),
        (
            ["pipeline/store/migration"],
            r"isinstance\(.*(Detailed|Grid|Uncertain)(Model|Point)|"
            r"(is|==|!=) (not )?(PAPER|DETAILED)|(==|!=) .(detailed|simple).\B",
        ),
        ([], r"(isinstance\(.*|is |is not )(LocalEstimator|MachineFilterBank)"),
    ],
    ids=["estimator", "truth", "network", "model", "bank"],
)
def test_nothing_outside_an_interface_asks_which_kind_it_has(homes, kinds):
    paths = [path for package in ("models", "gridsweep", "pipeline") for path in sources(package)]
    found = {p.relative_to(ROOT).as_posix() for p in paths if re.search(kinds, p.read_text())}
    assert {path for path in found if not path.startswith(tuple(homes))} == set()
    assert bool(found) == bool(homes)
