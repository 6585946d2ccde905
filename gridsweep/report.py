"""Opening a store, and its report's tables and plots. The same objects as in `pipeline.report`."""

from gridsweep import _offer

__all__, __getattr__, __dir__ = _offer("pipeline.report")
