"""PSS/E's RAWX, whose JSON tables are laid out here as the records of revision 35."""

import json
from pathlib import Path
from typing import Any

from models.readers.psse_fields import Fields
from models.readers.raw_sections import Record, Sections
from textfiles.errors import InputError
from textfiles.lines import read_lines

Row = tuple[dict[str, str], str]  # its values by field, and its place


def _for(suffixes: str, names: str) -> list[str]:
    return [names.replace("#", suffix) for suffix in suffixes]


# Each table's section, and the fields of its lines. `_` is of no use here; `!` must be there.
_TABLES = {
    "bus": ("bus", ["ibus! _ baskv ide _ _ _ vm va"]),
    "load": ("load", ["ibus! _ stat _ _ pl ql ip iq yp yq _ _ _ dgenp dgenq dgenm"]),
    "fixshunt": ("fixed shunt", ["ibus! _ stat gl bl"]),
    "generator": (
        "generator",
        ["ibus! machid pg qg qt qb vs ireg _ mbase zr zx rt xt gtap stat _ _ _ baslod"],
    ),
    "acline": ("branch", [f"ibus! jbus! ckt rpu xpu! bpu {'_ ' * 13} gi bi gj bj stat"]),
    "sysswd": ("switching device", [f"ibus! jbus! ckt xpu {'_ ' * 12} stat"]),
    "transformer": (
        "transformer",
        [
            f"ibus! jbus! kbus ckt cw cz cm mag1 mag2 _ _ stat {'_ ' * 9} zcod",
            "r1_2 x1_2! sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
            *_for("123", f"windv# nomv# ang# {'_ ' * 20} tab#"),
        ],
    ),
    "twotermdc": (
        "DC line",
        [
            "_ mdc rdc! setvl! vschd! _ rcomp",
            *_for("ri", "ip#! nb# anmx# anmn# rc# xc# ebas# tr# tap#"),
        ],
    ),
    "vscdc": (
        "VSC DC line",
        [
            "_ mdc rdc",
            *_for(
                "12",
                "ibus#! type#! mode# dcset#! acset# aloss# bloss# minloss# _ _ _ maxq# "
                "minq# vsreg#",
            ),
        ],
    ),
    "facts": ("FACTS device", [f"_ ibus! jbus mode pdes qdes vset shmx {'_ ' * 11} fcreg"]),
    "swshunt": ("switched shunt", ["ibus! _ _ _ stat _ _ _ _ _ _ binit"]),
    "indmach": (
        "induction machine",
        [f"ibus! _ stat {'_ ' * 7} mbase ratekv pcode pset {'_ ' * 5} ra xa xm r1 x1 r2 x2 x3"],
    ),
}
_MULTI_TERMINAL = {
    "ntermdcconv": "ib! nbrdg angmx angmn rc xc ebas tr tap _ _ _ setvl!",
    "ntermdcbus": "idc! ib",
    "ntermdclink": "idc! jdc! _ _ rdc!",
}


def read_rawx(path: Path) -> Sections:
    text = "\n".join(read_lines(path))
    try:
        content = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: not a RAWX file") from None
    network = content.get("network") if isinstance(content, dict) else None
    if not isinstance(network, dict) or not (cases := _rows(network, "caseid", path)):
        raise InputError(f"{path}: a RAWX file has a 'network' that holds a 'caseid'")
    header = _line(cases[0], "ic sbase rev _ _ basfrq")
    if (revision := header.integer(2, 35)) not in (35, 36):
        raise InputError(f"{path}: revision {revision} of RAWX is not read; save it as 35 or 36")
    sections = Sections(str(path), header, revision=35)
    for table, (section, layouts) in _TABLES.items():
        sections.records[section] = [
            [_line(row, layout) for layout in layouts] for row in _rows(network, table, path)
        ]
    for record in sections.records["transformer"]:
        if not record[0].integer(2):
            record.pop()  # there is no third winding
    tables: dict[int, Record] = {}
    for row in _rows(network, "impcor", path):
        head = _line(row, "itable!")
        tables.setdefault(head.integer(0), [head]).append(_line(row, "tap! refact! imfact"))
    sections.records["impedance correction"] = list(tables.values())
    sections.records["multi-terminal DC line"] = [
        _multi_terminal(row, network, path) for row in _rows(network, "ntermdc", path)
    ]
    sections.notes["GNE devices ignored"] = len(_rows(network, "gne", path))
    return sections


def _multi_terminal(head: Row, network: dict[str, Any], path: Path) -> Record:
    record = [_line(head, "name! nconv! ndcbs! ndcln! mdc vconv! _ vconvn")]
    for position, (table, layout) in enumerate(_MULTI_TERMINAL.items(), 1):
        rows = [row for row in _rows(network, table, path) if row[0].get("name") == head[0]["name"]]
        if len(rows) != record[0].integer(position):
            raise InputError(
                f"{head[1]}: it counts {record[0].text(position)} rows of '{table}', not "
                f"{len(rows)}"
            )
        record += [_line(row, layout) for row in rows]
    return record


def _rows(network: dict[str, Any], name: str, path: Path) -> list[Row]:
    table = network.get(name, {"fields": [], "data": []})
    names, data = (
        table.get(key) if isinstance(table, dict) else None for key in ("fields", "data")
    )
    if not isinstance(names, list) or not isinstance(data, list):
        raise InputError(f"{path}: '{name}' must hold the lists 'fields' and 'data'")
    rows = []
    for number, row in enumerate([data] if data and not isinstance(data[0], list) else data, 1):
        place = f"{path}: {name}, row {number}"
        if not isinstance(row, list) or len(row) > len(names):
            raise InputError(f"{place}: expected a list of up to {len(names)} values")
        cells = ("" if cell is None else str(cell).strip() for cell in row)
        rows.append((dict(zip((str(key).lower() for key in names), cells, strict=False)), place))
    return rows


def _line(row: Row, layout: str) -> Fields:
    values, place = row
    for name in layout.split():
        if name.endswith("!") and not values.get(name[:-1]):
            raise InputError(f"{place}: there is no value for '{name[:-1]}'")
    return Fields([values.get(name.rstrip("!"), "") for name in layout.split()], place)
