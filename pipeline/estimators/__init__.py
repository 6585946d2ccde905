"""A filter joined to a grid or to its machines, as sweeps, recordings and streams all use it."""

from pipeline.runtime.lazy_names import lazy_getattr

_HOMES = {
    "Estimate": "estimators.base",
    "Estimator": "estimators.base",
    "FoundEvent": "estimators.found_events",
    "MachineFilter": "estimators.per_machine.machine_filter",
    "MachineProblem": "estimators.per_machine.machine_filter",
    "Run": "estimators.base",
    "Terminals": "estimators.per_machine.machine_filter",
    "build_estimator": "estimators.building",
}
__all__ = list(_HOMES)
__getattr__ = lazy_getattr(__name__, _HOMES)
