"""The layout of the University of Tennessee's test cases library, which TSAT writes.

A column is named for its bus, as `2634|INTERM1G 20.0`, or for its branch, as
`2634|INTERM1G 20.0|2604|INTERMT 345.|1`. Only its file's name, such as `BusVolMag.txt`, says
whether it has a magnitude or an angle. Here that name is put before the column's, with a colon.
"""

import re

import numpy as np

from gridsweep.recordings.sheet import Sheet

_BUS = r"\s*(\d{1,15})\s*\|[^|]*"
_PLACE = re.compile(rf"{_BUS}(?:\|{_BUS}\|\s*(\w{{1,2}})\s*)?", re.ASCII)
_PART = re.compile(r"(mag)|ang", re.IGNORECASE)
_LONGEST_SETTLING = 0.25  # seconds, which is more than a PMU's window


def is_library_name(column: str) -> bool:
    """Say whether a column, as its own file has it, is named in this layout."""
    return bool(_PLACE.fullmatch(column))


def channel_of(column: str) -> str | None:
    """Return our own name, such as `2634_vm`, for a column that is named with its file."""
    file, _, name = column.partition(":")
    place, parts = _PLACE.fullmatch(name), _PART.findall(file)
    if not (place and parts):
        return None
    part = "m" if parts[-1] else "a"
    if place[2]:
        return f"{place[1]}-{place[2]}:{place[3]}_i{part}" if "cur" in file.lower() else None
    return f"{place[1]}_v{part}" if "vol" in file.lower() else None


def drop_unsettled(sheet: Sheet) -> None:
    """Leave out the first rows, in which the library's PMUs repeat the power flow's values.

    Their windows have not filled yet, and the step to their own readings would pass for an event.
    """
    if not any(map(channel_of, sheet.names)):
        return
    moved = (abs(sheet.values - sheet.values[0]) > 0).any(axis=1)
    count = int(moved.argmax()) + 1  # the first that moves is part of the way there
    if 2 < count < len(moved):
        seconds = sheet.stamps[count].seconds - sheet.stamps[0].seconds
        if seconds < _LONGEST_SETTLING:
            sheet.keep(np.arange(len(moved)) >= count)
            sheet.findings.append(f"first rows left out, since the PMUs had not settled: {count}")
