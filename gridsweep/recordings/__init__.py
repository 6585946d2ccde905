"""PMU recordings as they come, turned into phasors at a case's machines, buses and branches.

A format's reader gives a `Sheet`. The channel map says what its columns are, `assembly` makes
phasors of them, `frames` puts the rows on an even grid, and `checks` refuses what cannot be right.
"""

from typing import TYPE_CHECKING

from gridsweep.lazy_names import lazy_getattr

if TYPE_CHECKING:
    from gridsweep.recordings.reading import read_recording
    from gridsweep.recordings.recording import Recording

__all__ = ["Recording", "read_recording"]
__getattr__ = lazy_getattr(
    __name__,
    {
        "Recording": "gridsweep.recordings.recording",
        "read_recording": "gridsweep.recordings.reading",
    },
)
