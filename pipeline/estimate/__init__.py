"""A filter on a recording or a stream. `LocalEstimator` is `local`, for use frame by frame."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.estimators.per_machine.local import LocalEstimate, LocalEstimator

__all__ = ["LocalEstimate", "LocalEstimator"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that --help need not wait for Numba."""
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from pipeline.estimators.per_machine import local

    return getattr(local, name)
