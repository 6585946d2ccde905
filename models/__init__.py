"""The physics: cases, power flow, network reduction, machines, faults and PMUs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from models.case import Case
    from models.dynamics.paper import GridModel
    from models.network.operating_point import OperatingPoint, initialise
    from models.network.power_flow import solve_power_flow
    from models.readers import load_case, load_machines
    from models.readers.native import format_case
    from textfiles.errors import InputError

__all__ = [
    "Case",
    "GridModel",
    "InputError",
    "OperatingPoint",
    "format_case",
    "initialise",
    "load_case",
    "load_machines",
    "solve_power_flow",
]

# Imported on first use, so that a mistyped command is answered before SciPy and Numba load.
_HOMES = {
    "Case": "models.case",
    "GridModel": "models.dynamics.paper",
    "InputError": "textfiles.errors",
    "OperatingPoint": "models.network.operating_point",
    "format_case": "models.readers.native",
    "initialise": "models.network.operating_point",
    "load_case": "models.readers",
    "load_machines": "models.readers",
    "solve_power_flow": "models.network.power_flow",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'models' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)
