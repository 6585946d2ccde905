"""The physics: cases, power flow, network reduction, machines, faults and PMUs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from models.case import Case
    from models.dynamics import GridModel
    from models.errors import InputError
    from models.operating_point import OperatingPoint, initialise
    from models.power_flow import solve_power_flow
    from models.readers import load_case
    from models.readers.native import format_case

__all__ = [
    "Case",
    "GridModel",
    "InputError",
    "OperatingPoint",
    "format_case",
    "initialise",
    "load_case",
    "solve_power_flow",
]

# Imported on first use, so that a mistyped command is answered before SciPy and Numba load.
_HOMES = {
    "Case": "case",
    "GridModel": "dynamics",
    "InputError": "errors",
    "OperatingPoint": "operating_point",
    "format_case": "readers.native",
    "initialise": "operating_point",
    "load_case": "readers",
    "solve_power_flow": "power_flow",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'models' has no attribute '{name}'")
    return getattr(import_module(f"models.{_HOMES[name]}"), name)
