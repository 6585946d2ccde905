"""Browsing an output folder. It needs the extra `gridsweep[explore]`."""
