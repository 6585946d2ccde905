"""A report's tables and plots, as functions of one system's dataset or any selection from it."""

from gridsweep.lazy_names import lazy_getattr

_HOMES = {
    "compare_filters": "pipeline.report.verdict",
    "error_summary": "pipeline.report.summaries",
    "open_results": "pipeline.store.reading",
    "plot_accuracy_against_time": "pipeline.report.accuracy_plots",
    "plot_axis": "pipeline.report.accuracy_plots",
    "plot_error_by_fault": "pipeline.report.accuracy_plots",
    "plot_nees": "pipeline.report.time_plots",
    "plot_trajectories": "pipeline.report.time_plots",
    "plot_worst_faults": "pipeline.report.time_plots",
    "timing_summary": "pipeline.report.summaries",
}
__all__ = list(_HOMES)
__getattr__ = lazy_getattr(__name__, _HOMES)
