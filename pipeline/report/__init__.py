"""A report's tables and plots, as functions of one system's dataset or any selection from it."""

from pipeline.runtime.lazy_names import lazy_getattr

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
__getattr__ = lazy_getattr(__name__, _HOMES)
