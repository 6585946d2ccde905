"""Validating and calibrating plants' models against recordings of their terminals.

`study` finds the events and the plants, `job` tests one plant through `fitting`, and `results`,
`tables` and `summary` put the plants' outcomes together.
"""

from typing import TYPE_CHECKING

from gridsweep.lazy_names import lazy_getattr

if TYPE_CHECKING:
    from gridsweep.calibration.api import Calibration, calibrate, validate
    from gridsweep.calibration.options import Options

__all__ = ["Calibration", "Options", "calibrate", "validate"]
__getattr__ = lazy_getattr(
    __name__,
    {
        "Calibration": "gridsweep.calibration.api",
        "Options": "gridsweep.calibration.options",
        "calibrate": "gridsweep.calibration.api",
        "validate": "gridsweep.calibration.api",
    },
)
