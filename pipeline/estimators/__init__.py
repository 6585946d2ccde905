"""A filter joined to a grid or to its machines, as sweeps, recordings and streams all use it."""

from importlib import import_module
from typing import Any

_HOMES = {
    "Estimate": "base",
    "Estimator": "base",
    "MachineFilter": "per_machine.machine_filter",
    "MachineProblem": "per_machine.machine_filter",
    "Run": "base",
    "Terminals": "per_machine.machine_filter",
    "build_estimator": "building",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import on first use, so that --help need not wait for Numba."""
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
