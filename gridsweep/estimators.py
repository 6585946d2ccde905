"""The estimators of the commands, and the base class for a filter of one machine."""

from gridsweep import _offer

__all__, __getattr__, __dir__ = _offer("pipeline.estimators")
