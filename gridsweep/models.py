"""Cases, power flow and the machines' dynamics. The same objects as in `models`."""

from gridsweep import _offer

__all__, __getattr__, __dir__ = _offer("models")
