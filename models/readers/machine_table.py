"""A CSV table of machine data, for cases that have no DYR file."""

from pathlib import Path
from typing import Any

from models.case import DETAILS
from models.readers.reduction import MachineData
from models.readers.static import Dynamics
from textfiles.errors import InputError, nearest
from textfiles.lines import is_number, whole
from textfiles.table import Table, read_table

_REQUIRED = ("bus", "h", "xd_prime")
_COLUMNS = (*_REQUIRED, "unit", "mva", "d", "xd", "xq", "td0_prime", "tq0_prime", *DETAILS)


def open_machine_table(path: Path) -> tuple[Table, list[str]]:
    """Open a table, and return it with its columns' names as they are spelt here."""
    table = read_table(path, lambda cells: "bus" in map(str.lower, cells), "a 'bus' column")
    return table, [name.lower().replace(" ", "_").replace("-", "_") for name in table.header]


def read_machine_table(path: Path) -> Dynamics:
    table, header = open_machine_table(path)
    place = f"{path}:{table.header_line}"
    if not (rows := list(table.rows())):
        raise InputError(f"{place}: there are no rows below the header")
    if len(rows) > 1 and not any(is_number(cell.replace(",", ".")) for cell in rows[0][1]):
        del rows[0]  # it has the units
    for column, name in enumerate(header):
        if name not in _COLUMNS:  # names and remarks can be passed over, but numbers cannot
            if name and any(is_number(cells[column].replace(",", ".")) for _, cells in rows):
                raise InputError(f"{place}: unknown column '{name}'; {nearest(name, _COLUMNS)}")
            continue
        if header.count(name) > 1:
            raise InputError(f"{place}: column '{name}' is listed twice")
    dynamics = Dynamics()
    for line, cells in rows:
        place = f"{path}:{line}"
        pairs = zip(header, cells, strict=False)
        row = {name: cell for name, cell in pairs if name in _COLUMNS and cell}
        for name in _REQUIRED:
            if name not in row:
                raise InputError(f"{place}: there is no value for '{name}'")
        unit = row.pop("unit", "1").upper().removesuffix(".0")
        values: dict[str, Any] = {
            name: table.number(cell, f"{place}: {name}") for name, cell in row.items()
        }
        bus = whole(values.pop("bus"), place)
        dynamics.add(bus, unit, MachineData(place=place, **values))
    return dynamics
