"""A filter on a recording or a stream. `LocalEstimator` is `local`, for use frame by frame."""

from typing import TYPE_CHECKING

from gridsweep.lazy_names import lazy_getattr

if TYPE_CHECKING:
    from gridsweep.estimators.per_machine.local import LocalEstimate, LocalEstimator

__all__ = ["LocalEstimate", "LocalEstimator"]
__getattr__ = lazy_getattr(
    __name__, dict.fromkeys(__all__, "gridsweep.estimators.per_machine.local")
)
