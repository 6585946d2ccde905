"""Config, jobs, Dask, Zarr and reports. The functions for notebooks are in `pipeline.report`."""

import os
import runpy
import sys
from pathlib import Path

__all__: list[str] = []

# By its path, since a user's file may still hide any of our packages.
_OWN_PACKAGES = runpy.run_path(
    str(Path(__file__).resolve().parents[1] / "gridsweep/own_packages.py")
)
# While Python looks for the module after -m, that is all that argv holds.
_IS_A_COMMAND = sys.argv[:1] == ["-m"] and any(
    word.removeprefix("-m").partition(".")[0] == __name__ for word in sys.orig_argv
)
if _IS_A_COMMAND or _OWN_PACKAGES["IN_A_COMMAND"] in os.environ:
    _OWN_PACKAGES["take_names"]()
else:
    _OWN_PACKAGES["share_names"](with_pipeline=True)
