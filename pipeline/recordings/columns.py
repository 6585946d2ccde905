"""The mapped columns of a recording's file, as numbers in per unit and radians."""

import math
import re
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from models.case import Case
from models.errors import InputError, nearest
from models.operating_point import Array
from models.table import Table, read_table
from models.text import is_number
from pipeline.recordings.channel_map import CHANNEL, Channel, ChannelMap, Column, known_unit
from pipeline.recordings.timestamps import Stamp, parse_stamp

MAX_ROWS = 2_000_000

_TIME = re.compile(r"(date ?)?time( ?stamp)?\b.*|t")
_MISSING = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "#nv",
    "null",
    "none",
    "-",
    "n. def.",
    "neun",
    "non numérique",
}
_EXTRA_HEADER_ROWS = 3  # JSIS: type, unit and description


@dataclass(frozen=True)
class Columns:
    channels: list[Channel]
    stamps: list[Stamp]
    values: Array  # (row, channel)
    lines: list[int]
    ignored: list[str]


def _folded(name: str) -> str:
    return " ".join(name.lower().split())


def read_columns(path: Path, mapping: ChannelMap | None, case: Case) -> Columns:
    if mapping is None:
        wanted = "columns such as 3_vm and 3_va; for another layout, give recording.channels"
        table = read_table(path, lambda cells: any(map(CHANNEL.fullmatch, cells)), wanted)
        mapping = ChannelMap(
            channels={name: name for name in table.header if CHANNEL.fullmatch(name)}
        )
    else:
        names = {_folded(c if isinstance(c, str) else c.column) for c in mapping.channels.values()}
        table = read_table(
            path,
            lambda cells: not names.isdisjoint(map(_folded, cells)),
            "a column of the channel map",
        )
    channels = [_channel(table, case, name, column) for name, column in mapping.channels.items()]
    time = _time_column(table, mapping)

    stamps: list[Stamp] = []
    lines, flat = [], array("d")
    units: list[str | None] = [None] * len(channels)
    if len(table.lines) > MAX_ROWS:
        raise InputError(f"{path}: {len(table.lines):,} lines is over the limit of {MAX_ROWS:,}")
    for position, (line, cells) in enumerate(table.rows()):
        picked = [cells[channel.column] for channel in channels]
        if stamp := parse_stamp(cells[time]):
            stamps.append(stamp)
            lines.append(line)
            flat.extend(
                math.nan
                if cell.lower() in _MISSING
                else table.number(cell, f"{path}:{line}: column '{table.header[channel.column]}'")
                for cell, channel in zip(picked, channels, strict=True)
            )
        elif (
            stamps
            or position >= _EXTRA_HEADER_ROWS
            or all(is_number(c.replace(",", ".")) for c in picked)
        ):
            raise InputError(
                f"{path}:{line}: '{cells[time][:40]}' is not a time in seconds, an epoch time, or "
                "a date with h:m:s"
            )
        elif all(
            found := [
                known_unit(cell, c.quantity) for cell, c in zip(picked, channels, strict=True)
            ]
        ):
            units = found
    if not stamps:
        raise InputError(f"{path}:{table.header_line}: there are no rows below the header")
    scales = [
        channel.scale(mapping, case, unit) for channel, unit in zip(channels, units, strict=True)
    ]
    with np.errstate(over="ignore"):
        values = np.array(flat).reshape(len(stamps), -1) * scales
    used = {time, *(channel.column for channel in channels)}
    return Columns(
        channels,
        stamps,
        values,
        lines,
        [n for i, n in enumerate(table.header) if n and i not in used],
    )


def _find(table: Table, name: str) -> int:
    found = [index for index, cell in enumerate(table.header) if _folded(cell) == _folded(name)]
    if len(found) != 1:
        cause = "appears twice" if found else f"is not there; {nearest(name, table.header)}"
        raise InputError(f"{table.path}:{table.header_line}: column '{name}' {cause}")
    return found[0]


def _time_column(table: Table, mapping: ChannelMap) -> int:
    if mapping.time:
        return _find(table, mapping.time)
    for index, name in enumerate(table.header):
        if _TIME.fullmatch(_folded(name)):
            return index
    raise InputError(
        f"{table.path}:{table.header_line}: there is no 'time' column; a channel map can name "
        "another"
    )


def _channel(table: Table, case: Case, name: str, column: str | Column) -> Channel:
    column = Column(column=column) if isinstance(column, str) else column
    site, phasor, part = CHANNEL.findall(name.lower())[0]
    place = f"{table.path}: column '{column.column}'"
    return Channel(
        case.find_machine(site, place),
        phasor,
        part,
        _find(table, column.column),
        place,
        column.unit,
    )
