"""A filter joined to a grid or to its machines, as sweeps, recordings and streams all use it."""

from typing import TYPE_CHECKING

from gridsweep.lazy_names import lazy_getattr

if TYPE_CHECKING:
    from gridsweep.estimators.base import Estimator
    from gridsweep.estimators.building import build_estimator
    from gridsweep.estimators.estimate import Estimate
    from gridsweep.estimators.found_events import FoundEvent
    from gridsweep.estimators.per_machine.machine_filter import (
        MachineFilter,
        MachineProblem,
        Terminals,
    )
    from gridsweep.estimators.run import Run

__all__ = [
    "Estimate",
    "Estimator",
    "FoundEvent",
    "MachineFilter",
    "MachineProblem",
    "Run",
    "Terminals",
    "build_estimator",
]
__getattr__ = lazy_getattr(
    __name__,
    {
        "Estimate": "gridsweep.estimators.estimate",
        "Estimator": "gridsweep.estimators.base",
        "FoundEvent": "gridsweep.estimators.found_events",
        "MachineFilter": "gridsweep.estimators.per_machine.machine_filter",
        "MachineProblem": "gridsweep.estimators.per_machine.machine_filter",
        "Run": "gridsweep.estimators.run",
        "Terminals": "gridsweep.estimators.per_machine.machine_filter",
        "build_estimator": "gridsweep.estimators.building",
    },
)
