"""A table of true states, laid out as `estimates.csv` is."""

import re
from pathlib import Path

import numpy as np

from gridsweep.recordings.timestamps import parse_stamp, seconds_from_clearing
from numerics.arrays import Array
from textfiles.errors import InputError, nearest
from textfiles.table import read_table

_STATE = re.compile(r"(delta|omega|eq_prime|ed_prime)_\d+")


def read_states(path: Path, labels: list[str], times: Array, cleared_at: str | None) -> Array:
    """The labelled states at these times, (time, state); NaN for those that the file lacks."""
    wanted = "'time' and states such as delta_1 and omega_1"
    table = read_table(path, lambda cells: "time" in map(str.lower, cells), wanted)
    header = [name.lower() for name in table.header]
    columns = {name: k for k, name in enumerate(header) if _STATE.fullmatch(name)}
    place = f"{path}:{table.header_line}"
    for name in columns:
        if name not in labels or header.count(name) > 1:
            cause = "is listed twice" if name in labels else f"is no state; {nearest(name, labels)}"
            raise InputError(f"{place}: column '{name}' {cause}")
    if not all(any(name.startswith(kind) for name in columns) for kind in ("delta", "omega")):
        raise InputError(f"{place}: expected {wanted}")
    stamps, rows = [], []
    for line, cells in table.rows():
        if not (stamp := parse_stamp(text := cells[header.index("time")])):
            raise InputError(f"{path}:{line}: '{text[:40]}' is not a time")
        stamps.append(stamp)
        rows.append(
            [table.number(cells[k], f"{path}:{line}: {name}") for name, k in columns.items()]
        )
    if len(rows) < 2:
        raise InputError(f"{place}: there are not two rows below the header")
    known = seconds_from_clearing(stamps, cleared_at, str(path))[0]
    order = np.argsort(known, kind="stable")
    slack = (times[1] - times[0]) / 2
    known = known[order]
    if (
        known[0] > times[0] + slack
        or known[-1] < times[-1] - slack
        or np.diff(known).max() > 3 * slack
    ):
        raise InputError(
            f"{path}: it needs a row for each frame of its recording, from {times[0]:.6g} to "
            f"{times[-1]:.6g} s"
        )
    states = np.full((len(times), len(labels)), np.nan)
    for name, values in zip(columns, np.array(rows)[order].T, strict=True):
        states[:, labels.index(name)] = np.interp(times, known, values)
    return states
