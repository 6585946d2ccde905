"""Config, jobs, Dask, Zarr and reports. The functions for notebooks are in `pipeline.report`."""

import os
import sys

from pipeline.runtime import own_packages

__all__: list[str] = []

# While Python looks for the module after -m, that is all that argv holds.
_IS_A_COMMAND = sys.argv[:1] == ["-m"] and any(
    word.removeprefix("-m").partition(".")[0] == __name__ for word in sys.orig_argv
)
if _IS_A_COMMAND or own_packages.IN_A_COMMAND in os.environ:
    own_packages.take_names()
else:
    own_packages.share_names()
