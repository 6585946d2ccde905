"""Which kind of estimator joins a filter to a grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from filters.catalogue import FILTERS
from gridsweep.estimators.base import Estimator
from gridsweep.estimators.grid import Grid
from gridsweep.estimators.grid_wide.estimator import GridWideEstimator
from gridsweep.estimators.inputs import FilterInputs
from gridsweep.estimators.per_machine.estimator import PerMachineEstimator, bank_for
from gridsweep.estimators.per_machine.local import LocalEstimator
from gridsweep.estimators.uncertain.estimator import UncertainGridEstimator
from models.pmus.channels import Channels

BUILT_IN: dict[str, Callable[..., Any]] = {**FILTERS, "local": LocalEstimator}


@dataclass(frozen=True)
class Method:
    """What a `method` setting names: a recursion of `filters`, or a filter for one machine."""

    factory: Callable[..., Any]
    digest: str | None = None  # of a user's module, since an edit would change results

    @property
    def kind(self) -> type[Estimator]:
        """The class to ask about what holds before there are any data."""
        return PerMachineEstimator if bank_for(self.factory) else GridWideEstimator

    def build(self, grid: Grid, channels: Channels, inputs: FilterInputs) -> Estimator:
        """Build an estimator, in the one way that sweeps, recordings and streams all use."""
        # Inverters are admittances only in the paper's model, and in a truth that is the model.
        has_inverters = (
            grid.case.inverters and inputs.fidelity.has_dampers and not inputs.shared_model
        )
        is_uncertain = grid.area or has_inverters or not inputs.takes_case_as_exact
        if self.kind is GridWideEstimator and is_uncertain:
            return UncertainGridEstimator(grid, channels, inputs, self.factory)
        return self.kind(grid, channels, inputs, self.factory)
