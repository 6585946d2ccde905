"""The filters, and the base class for your own. The same objects as in `filters`."""

from gridsweep import _offer

__all__, __getattr__, __dir__ = _offer("filters")
