"""A report's tables and plots, as functions of one system's dataset or any selection from it."""

from importlib import import_module
from typing import Any

_HOMES = {
    "compare_filters": "verdict",
    "error_summary": "summaries",
    "open_results": "results",
    "plot_accuracy_against_time": "accuracy_plots",
    "plot_axis": "accuracy_plots",
    "plot_error_by_fault": "accuracy_plots",
    "plot_nees": "time_plots",
    "plot_trajectories": "time_plots",
    "plot_worst_faults": "time_plots",
    "timing_summary": "summaries",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import on first use, so that --help need not wait for xarray and Matplotlib."""
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
