"""Readers for case files. None of them executes what it reads."""

from dataclasses import replace
from pathlib import Path

from models.case import Bus, Case
from models.readers.dynamics_file import with_source
from models.readers.dyr import read_dyr
from models.readers.machine_table import read_machine_table
from models.readers.matlab import read_variables
from models.readers.matpower import is_matpower, matpower_grid
from models.readers.native import read_native
from models.readers.pst import pst_case
from models.readers.raw import read_raw
from models.readers.static import Dynamics, Generator
from textfiles.errors import InputError

__all__ = ["BUILT_IN", "load_case", "load_machines"]

_RAW = (".raw", ".rawx")
_CASES = Path(__file__).parents[1] / "cases"
BUILT_IN = tuple(sorted(path.stem for path in _CASES.glob("*.case")))


def load_case(source: str | Path, dynamics: str | Path | None = None) -> Case:
    """Load a built-in case by name, or a `.case`, PST `.m`, MATPOWER `.m` or PSS/E RAW file.

    The last two take their machines from `dynamics`: a `.dyr` file or a CSV machine table.
    """
    path = _CASES / f"{source}.case" if source in BUILT_IN else Path(source).expanduser()
    suffix = path.suffix.lower()
    if suffix in _RAW:
        return with_source(read_raw(path).to_case(_read_dynamics(dynamics)), dynamics)
    if suffix == ".m":
        variables = read_variables(path)
        if is_matpower(variables):
            return with_source(matpower_grid(variables).to_case(_read_dynamics(dynamics)), dynamics)
        case = pst_case(variables)
    elif suffix == ".case":
        case = read_native(path)
    else:
        raise InputError(
            f"{path}: expected a .case, .m, .raw or .rawx file, or one of {', '.join(BUILT_IN)}"
        )
    if dynamics is not None:
        raise InputError(f"{path}: this case has its own machines, so it takes no dynamics file")
    return case


def load_units(source: Path) -> list[Generator]:
    """The generators that run in a PSS/E or MATPOWER file, with a machine model or without."""
    is_raw = source.suffix.lower() in _RAW
    return (read_raw(source) if is_raw else matpower_grid(read_variables(source))).running_units()


def load_machines(table: str | Path, base_mva: float = 100.0, frequency: float = 60.0) -> Case:
    """Load a table of machines as a case with no network, which is all that `local` needs."""
    path = Path(table).expanduser()
    if path.suffix.lower() == ".dyr":
        raise InputError(
            f"{path}: a DYR file lacks the machines' bases; give its RAW file as the path"
        )
    rows = read_machine_table(path).machines
    machines = [
        replace(data, mva=data.mva or base_mva).to_machine(number, bus, unit)
        for number, ((bus, unit), data) in enumerate(rows.items(), 1)
    ]
    buses = {m.bus: Bus(place=m.place, number=m.bus, kind="slack") for m in machines}
    unrated = sum(not data.mva for data in rows.values())
    case = Case(
        place=str(path),
        base_mva=base_mva,
        frequency=frequency,
        buses=tuple(buses.values()),
        branches=(),
        machines=tuple(machines),
        notes=(
            (f"machines with no mva, taken to be on {base_mva:g} MVA: {unrated}",)
            if unrated
            else ()
        ),
    )
    return with_source(case, path)


def _read_dynamics(source: str | Path | None) -> Dynamics:
    if source is None:
        return Dynamics()
    path = Path(source).expanduser()
    return read_dyr(path) if path.suffix.lower() == ".dyr" else read_machine_table(path)
