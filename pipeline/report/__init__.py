"""A report's tables and plots, as functions of one system's dataset or any selection from it."""

from importlib import import_module
from typing import Any

_HOMES = {
    "compare_filters": "report.verdict",
    "error_summary": "report.summaries",
    "open_results": "store.reading",
    "plot_accuracy_against_time": "report.accuracy_plots",
    "plot_axis": "report.accuracy_plots",
    "plot_error_by_fault": "report.accuracy_plots",
    "plot_nees": "report.time_plots",
    "plot_trajectories": "report.time_plots",
    "plot_worst_faults": "report.time_plots",
    "timing_summary": "report.summaries",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import on first use, so that --help need not wait for xarray and Matplotlib."""
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"pipeline.{_HOMES[name]}"), name)
