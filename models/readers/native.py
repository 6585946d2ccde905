"""The project's own case format; see docs/cases.md."""

import re
from collections.abc import Collection, Sequence
from dataclasses import MISSING, Field, fields, replace
from pathlib import Path
from typing import Any, TypeVar

from models import model_kinds
from models.case import Branch, Bus, Case, Controller, Inverter, Machine, Record
from models.readers.dyr_accounts import why_idle
from models.readers.dyr_constants import CONSTANTS
from models.readers.reduction import supply_notes
from textfiles.errors import InputError, nearest
from textfiles.lines import number, read_lines, whole

_SECTIONS: dict[str, type[Record]] = {
    "buses": Bus,
    "branches": Branch,
    "machines": Machine,
    "inverters": Inverter,
}
_SETTINGS = ("base_mva", "frequency")
_OUTPUTS = ("p", "q", "p_share", "q_share")
_Unit = TypeVar("_Unit", Machine, Inverter)


def read_native(path: Path) -> Case:
    settings: dict[str, Any] = {}
    tables: dict[str, list[Record]] = {}
    headers: dict[str, list[str]] = {}
    header: list[str] = []
    section = ""
    for line, raw in enumerate(read_lines(path), 1):
        text, place = raw.partition("#")[0].strip(), f"{path}:{line}"
        if not text:
            continue
        if section == "end":
            raise InputError(f"{place}: text after [end]")
        if heading := re.fullmatch(r"\[(.*)\]", text):
            section = heading[1].strip().lower()
            header = []
            if section in tables:
                raise InputError(f"{place}: a second [{section}] section")
            if section not in (known := [*_SECTIONS, "controllers", "end"]):
                raise InputError(f"{place}: unknown section '{section}'; {nearest(section, known)}")
            tables[section] = []
        elif not section:
            _read_setting(text, place, settings)
        elif section == "controllers":
            tables[section].append(_read_controller(text, place))
        elif not header:
            header = headers[section] = text.lower().split()
            _check_header(_SECTIONS[section], header, place)
        else:
            tables[section].append(_read_record(_SECTIONS[section], header, text.split(), place))
    if section != "end":
        raise InputError(f"{path}:{line}: there is no [end]; is the file cut short?")
    settings |= {name: tuple(tables.get(name, ())) for name in (*_SECTIONS, "controllers")}
    case = Case(place=str(path), states_frequency="frequency" in settings, **settings)
    _check_controllers(case)
    machines = _supplying(case, case.machines, headers.get("machines", []))
    inverters = tuple(
        replace(unit, controls=tuple(c for c in case.controllers if c.machine == unit.number))
        for unit in _supplying(case, case.inverters, headers.get("inverters", []))
    )
    controllers, idle = _without_idle_controllers(case)
    notes = (*supply_notes(case.buses, (*machines, *inverters)), *idle)
    return replace(
        case, machines=machines, inverters=inverters, controllers=controllers, notes=notes
    )


def _without_idle_controllers(case: Case) -> tuple[tuple[Controller, ...], list[str]]:
    """Return the machines' own, less those that a DYR file's reader leaves out, with notes."""
    machines = {machine.number: machine for machine in case.machines}
    excited = {c.machine for c in case.controllers if c.kind == model_kinds.EXCITER}
    kept, notes = [], []
    for c in (c for c in case.controllers if c.machine in machines):
        if reason := why_idle(c.kind, machines[c.machine], c.machine in excited):
            notes.append(f"left out, records that {reason}: {c.model} of machine {c.machine}")
        else:
            kept.append(c)
    return tuple(kept), notes


def _supplying(case: Case, units: Sequence[_Unit], given: Collection[str]) -> tuple[_Unit, ...]:
    """Share a bus's generation among its units by rating, unless columns say otherwise."""
    rating: dict[int, float] = {}
    for unit in case.units:
        rating[unit.bus] = rating.get(unit.bus, 0) + unit.mva
    machines = []
    for machine in units:
        bus = case.buses[case.bus_index[machine.bus]]
        found: dict[str, Any] = {}
        for power, scheduled in (("p", bus.p_gen), ("q", bus.q_gen)):
            name = f"{power}_share"
            share = getattr(machine, name) if name in given else machine.mva / rating[machine.bus]
            found |= {name: share, power: share * scheduled}
        machines.append(replace(machine, **{k: v for k, v in found.items() if k not in given}))
    return tuple(machines)


def format_case(case: Case) -> str:
    """The case as text that reads back equal; columns that hold only defaults are left out."""
    lines = [f"base_mva = {_cell(case.base_mva)}", f"frequency = {_cell(case.frequency)}"]
    needed = {
        "machines": _needed_outputs(case, case.machines),
        "inverters": _needed_outputs(case, case.inverters),
    }
    for name, kind in _SECTIONS.items():
        if (records := getattr(case, name)) or kind is not Inverter:
            lines += ["", f"[{name}]", *_format_table(kind, records, needed.get(name, []))]
    controls = (control for inverter in case.inverters for control in inverter.controls)
    if controllers := [*case.controllers, *controls]:
        lines += ["", "[controllers]", *map(_format_controller, controllers)]
    return "\n".join([*lines, "", "[end]", ""])


def _needed_outputs(case: Case, units: tuple[_Unit, ...]) -> list[str]:
    """List the columns that would read back as something other than their default."""
    return [name for name in _OUTPUTS if _supplying(case, units, {*_OUTPUTS} - {name}) != units]


def _columns(kind: type[Record]) -> dict[str, Field[Any]]:
    return {column.name: column for column in fields(kind) if column.compare}


def _read_setting(text: str, place: str, settings: dict[str, Any]) -> None:
    key, _, value = (part.strip() for part in text.lower().partition("="))
    if key not in _SETTINGS:
        raise InputError(f"{place}: unknown setting '{key[:40]}'; {nearest(key, _SETTINGS)}")
    if key in settings:
        raise InputError(f"{place}: {key} is set twice")
    settings[key] = number(value, place)


def _check_header(kind: type[Record], header: list[str], place: str) -> None:
    columns = _columns(kind)
    for name in header:
        if name not in columns:
            raise InputError(f"{place}: unknown column '{name[:40]}'; {nearest(name, columns)}")
        if header.count(name) > 1:
            raise InputError(f"{place}: column '{name}' is listed twice")
    for name, column in columns.items():
        if column.default is MISSING and name not in header:
            raise InputError(f"{place}: column '{name}' is missing")


def _read_record(kind: type[Record], header: list[str], cells: list[str], place: str) -> Record:
    if len(cells) != len(header):
        raise InputError(f"{place}: {len(cells)} values under {len(header)} columns")
    values: dict[str, Any] = {}
    columns = _columns(kind)
    for name, cell in zip(header, cells, strict=True):
        where = f"{place}: {name}"
        if columns[name].type is str:
            values[name] = cell.upper() if name == "circuit" else cell.lower()
        else:
            value = number(cell, where)
            values[name] = whole(value, where) if columns[name].type is int else value
    return kind(place=place, **values)


def _read_controller(text: str, place: str) -> Controller:
    """A machine's number, a model, and all of its parameters as NAME=value, or none.

    A user's model has its kind in the place of its parameters.
    """
    machine, *words = re.sub(r"\s*=\s*", "=", text.upper()).split()
    if not words:
        raise InputError(f"{place}: expected a machine's number, and then a model's name")
    owner = whole(number(machine, place), place)
    kind = " ".join(words[1:]).lower()
    if kind in (*model_kinds.CONTROLLERS, *model_kinds.INVERTER_CONTROLS):
        return Controller(place=place, machine=owner, model=words[0], stated_kind=kind)
    names = [name for name in CONSTANTS.get(words[0], ()) if name != "_"]
    given: dict[str, float] = {}
    for name, _, value in (word.partition("=") for word in words[1:]):
        if name not in names:
            raise InputError(
                f"{place}: {words[0][:40]} has no '{name[:40]}'; {nearest(name, names)}"
            )
        if name in given:
            raise InputError(f"{place}: {name} is set twice")
        given[name] = number(value, f"{place}: {name}")
    if given and words[0] == "REGFMA1":
        given.setdefault("QVFLAG", 0.0)  # a DYR file may lack it too
    if given and (missing := [name for name in names if name not in given]):
        raise InputError(f"{place}: {words[0]} also needs {', '.join(missing)}")
    parameters = tuple((name, given[name]) for name in names if given)
    return Controller(place=place, machine=owner, model=words[0], figures=parameters)


def _check_controllers(case: Case) -> None:
    machines = {machine.number for machine in case.machines}
    inverters = {inverter.number for inverter in case.inverters}
    seen = set()
    for controller in case.controllers:
        is_inverters = controller.kind in model_kinds.INVERTER_CONTROLS
        if controller.machine not in (inverters if is_inverters else machines):
            owner = "inverter" if is_inverters else "machine"
            raise controller.error(f"there is no {owner} {controller.machine}")
        if (place := (controller.machine, controller.kind)) in seen:
            raise controller.error(f"machine {controller.machine} has a second {controller.kind}")
        seen.add(place)
    known = (*model_kinds.GRID_FOLLOWING, *model_kinds.GRID_FORMING)
    converted = {c.machine for c in case.controllers if c.model in known and c.figures}
    for inverter in case.inverters:
        if inverter.number not in converted:
            cause = "needs a REGCA1 or a REGFMA1 under [controllers]"
            raise inverter.error(f"inverter {inverter.number} {cause}")


def _format_controller(controller: Controller) -> str:
    parameters = (f"{name}={_cell(value)}" for name, value in controller.figures)
    kind = [controller.stated_kind] if controller.stated_kind else []
    return " ".join([str(controller.machine), controller.model, *kind, *parameters])


def _cell(value: object) -> str:
    return repr(float(value) + 0.0).removesuffix(".0") if isinstance(value, float) else str(value)


def _format_table(kind: type[Record], records: Sequence[Record], needed: list[str]) -> list[str]:
    columns = []
    for name, column in _columns(kind).items():
        values = [getattr(record, name) for record in records]
        if (
            column.default is MISSING
            or name in needed
            or any(value != column.default for value in values)
        ):
            cells = [name, *map(_cell, values)]
            width = max(map(len, cells))
            columns.append([cell.rjust(width) for cell in cells])
    return [" ".join(row) for row in zip(*columns, strict=True)]
