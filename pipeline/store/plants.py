"""The store of a validation or a calibration. Its arrays are the library's."""

from pathlib import Path
from typing import Any

import xarray as xr

from gridsweep.calibration.results import Results
from pipeline.store.folder import OutputFolder
from pipeline.store.manifest import read_attributes
from pipeline.store.reading import open_results
from textfiles.errors import InputError

_LAST_CORRECTED = 5  # the first format whose fits are today's


def older_fit_remarks(attributes: dict[str, Any]) -> list[str]:
    """Return a warning if an older version made this validation or calibration."""
    if attributes["format_version"] >= _LAST_CORRECTED:
        return []
    return [
        f"This {attributes['kind']} is from an older version, which could fail a right model, or "
        "make it worse. Run its command again to replace it."
    ]


def plant_group(results: Results, system: str) -> xr.Dataset:
    """Return the results as a store's group, in chunks that let one machine be read alone."""
    group = results.to_dataset().assign_attrs(creator="gridsweep", system=system)
    for variable in group.data_vars.values():
        if variable.ndim > 2:
            variable.encoding["chunks"] = (1, *variable.shape[1:])
    return group


def read_calibration(folder: Path) -> tuple[dict[str, Any], Results]:
    """Return the attributes and the results in the output folder of `pipeline.calibrate`."""
    attributes = read_attributes(OutputFolder(folder.expanduser()).store)
    if attributes["kind"] != "calibration":
        raise InputError(f"{folder} is not the output of pipeline.calibrate")
    return attributes, Results.from_dataset(open_results(folder.expanduser()))
