"""Readers for case files. None of them executes what it reads."""

from pathlib import Path

from models.case import Case
from models.errors import InputError
from models.readers.dyr import read_dyr
from models.readers.machine_table import read_machine_table
from models.readers.matlab import read_variables
from models.readers.matpower import matpower_grid
from models.readers.native import read_native
from models.readers.pst import pst_case
from models.readers.raw import read_raw
from models.readers.static import Dynamics

__all__ = ["BUILT_IN", "load_case"]

_CASES = Path(__file__).parents[1] / "cases"
BUILT_IN = tuple(sorted(path.stem for path in _CASES.glob("*.case")))


def load_case(source: str | Path, dynamics: str | Path | None = None) -> Case:
    """A built-in case by name, or a `.case`, PST `.m`, MATPOWER `.m` or PSS/E `.raw` file.

    The last two take their machines from `dynamics`: a `.dyr` file or a CSV machine table.
    """
    path = _CASES / f"{source}.case" if source in BUILT_IN else Path(source).expanduser()
    suffix = path.suffix.lower()
    if suffix == ".raw":
        return read_raw(path).to_case(_read_dynamics(dynamics))
    if suffix == ".m":
        variables = read_variables(path)
        if "mpc.bus" in variables:
            return matpower_grid(variables).to_case(_read_dynamics(dynamics))
        case = pst_case(variables)
    elif suffix == ".case":
        case = read_native(path)
    else:
        raise InputError(
            f"{path}: expected a .case, .m or .raw file, or one of {', '.join(BUILT_IN)}"
        )
    if dynamics is not None:
        raise InputError(f"{path}: this case has its own machines, so it takes no dynamics file")
    return case


def _read_dynamics(source: str | Path | None) -> Dynamics:
    if source is None:
        return Dynamics()
    path = Path(source).expanduser()
    return read_dyr(path) if path.suffix.lower() == ".dyr" else read_machine_table(path)
