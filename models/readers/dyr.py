"""PSS/E dynamics files."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from models import model_kinds
from models.case import DyrRecord
from models.readers.psse_fields import Fields, split_fields
from models.readers.reduction import INFINITE_INERTIA, MachineData
from models.readers.static import Dynamics
from textfiles.errors import InputError
from textfiles.lines import read_lines

# Each model's constants in order; `_` marks those that no model here has a use for.
_TIMES = "td0_prime td0_subtransient tq0_prime tq0_subtransient"
_ROUND = f"{_TIMES} h d xd xq xd_prime xq_prime xd_subtransient xl s10 s12"
_SALIENT = (
    "td0_prime td0_subtransient tq0_subtransient h d xd xq xd_prime xd_subtransient xl s10 s12"
)
_TYPE_J = f"{_TIMES} h d xd xq xd_prime xq_prime xd_subtransient _ xl s10 s12 kis"
_MACHINES = {
    "GENCLS": "h d",
    "GENROU": _ROUND,
    "GENROE": _ROUND,
    "GENSAL": _SALIENT,
    "GENSAE": _SALIENT,
    "GENTRA": "td0_prime h d xd xq xd_prime s10 s12 _",
    "GENTPJ1": _TYPE_J,
    "GENTPJU1": _TYPE_J,
}
# These are written in several ways, which their counts of constants tell apart. The orders are
# those of InterPSS's reader; a record of any other length is named in a note.
_TYPE_F = _TYPE_J.removesuffix(" kis")
_TYPE_Q = [f"curve {_TYPE_F} kw", f"{_TYPE_F} ra _ _ kw curve"]
_CURVES = {0: "exponential", 1: "scaled_quadratic", 2: "quadratic"}  # by GENQEC's flag
_VARYING = {"GENTPF": [_ROUND, _TYPE_F], "GENTPJ": [_TYPE_J]}
_VARYING |= dict.fromkeys(("GENQEC", "GENQECU", "GENQEJ", "GENQEJU"), _TYPE_Q)

# A user's model has its bus, USRMDL, its unit and its name, and then IC, IT, NI, NC, NS and NV.
_USER_NAME = 3
_USER_KIND = 4
_USER_COUNTS = (6, 7)  # of its integers and its constants, which follow the header
_USER_HEADER = 10
_MODEL_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{2,}")  # a unit's id has two characters at most


def read_dyr(path: Path) -> Dynamics:
    """Read the machines' data, and keep every record for `dyr_accounts`."""
    dynamics = Dynamics(may_have_spares=True, records=[*dyr_records(path)])
    for record in dynamics.records:
        if names := machine_constants(record):
            fields = Fields(
                [record.bus, record.model, record.unit, *record.constants], record.place
            )
            data = _machine(record.model, names, fields, dynamics)
            dynamics.add(fields.integer(0, None), record.unit, data)
    return dynamics


def machine_constants(record: DyrRecord) -> list[str]:
    """Return their names in order, or none if the record is not of a machine model that we have."""
    if record.kind != model_kinds.MACHINE:
        return []
    orders = _VARYING.get(record.model, [])
    fitting = (names for names in orders if len(names.split()) == len(record.constants))
    return (_MACHINES.get(record.model) or next(fitting, "")).split()


def dyr_records(path: Path) -> Iterator[DyrRecord]:
    """Yield each record as a bus, a model, a unit and its constants; a user's model too."""
    for fields in _as_written(path):
        if not fields.text(1)[:1].isalpha():
            raise InputError(f"{fields.place}: expected a bus, then a model's name in quotes")
        model = fields.text(1).upper()
        constants = fields.values[3:]
        kind = model_kinds.KINDS.get(model, model_kinds.UNKNOWN)
        if model == "USRMDL" and len(fields.values) > _USER_NAME:
            model = fields.text(_USER_NAME).upper()
            constants = fields.values[_USER_HEADER:]
            code = _integer_or_zero(fields, _USER_KIND) if len(fields.values) >= _USER_HEADER else 0
            by_name = model_kinds.KINDS.get(model, model_kinds.UNKNOWN)
            kind = model_kinds.USER_MODEL_KINDS.get(code, by_name)
        elif model in model_kinds.OTHER_USER_MODELS:
            kind = model_kinds.NETWORK_DEVICE
        yield DyrRecord(
            place=fields.place,
            bus=fields.text(0),
            model=model,
            unit=fields.identifier(2),
            kind=kind,
            constants=tuple(constants),
            key=(_integer_or_zero(fields, 0), fields.identifier(2)),
        )


def _integer_or_zero(fields: Fields, index: int) -> int:
    with suppress(InputError):
        return fields.integer(index)
    return 0


def _as_written(path: Path) -> Iterator[Fields]:
    values: list[str] = []
    line_starts: list[int] = []  # among the values
    for line, text in enumerate(read_lines(path), 1):
        if text.lstrip().startswith(("//", "@!")):
            continue
        if not values:
            place = f"{path}:{line}"
            line_starts = []
        fields, ended = split_fields(text, f"{path}:{line}")
        line_starts.append(len(values))
        values += fields[1:] if values and text.lstrip().startswith(",") else fields
        if ended and values:
            _refuse_run_on(Fields(values, place), line_starts)
            yield Fields(values, place)
            values = []
    if values:
        _refuse_run_on(Fields(values, place), line_starts)
        raise InputError(f"{place}: the record has no closing '/'; is the file cut short?")


def _refuse_run_on(record: Fields, line_starts: list[int]) -> None:
    """Refuse a record that has swallowed the next.

    The sign is a model's name among its constants: a known one, or any as a line's second field.
    A user's model may name others among the constants that it declares.
    """
    wrappers = {"USRMDL", *model_kinds.OTHER_USER_MODELS}
    may_have_names = 0  # the fields before this one
    if record.text(1).upper() == "USRMDL":
        counts = (_integer_or_zero(record, index) for index in _USER_COUNTS)
        may_have_names = _USER_HEADER + sum(counts)
    elif record.text(1).upper() in wrappers:
        may_have_names = len(record.values)
    for index, text in enumerate(map(str.upper, record.values[2:]), 2):
        is_known = text in model_kinds.KINDS or text in wrappers
        follows_bus = index - 1 in line_starts[1:] and bool(_MODEL_NAME.fullmatch(text))
        if (is_known and follows_bus) if index < may_have_names else (is_known or follows_bus):
            raise InputError(f"{record.place}: this record runs into the next; a '/' is missing")


def _machine(model: str, names: list[str], record: Fields, dynamics: Dynamics) -> MachineData:
    if (found := len(record.values) - 3) != len(names):
        raise InputError(f"{record.place}: {model} takes {len(names)} constants, not {found}")
    values: dict[str, Any] = {name: record.real(i, None) for i, name in enumerate(names, 3)}
    values.pop("_", None)
    if model == "GENCLS" and values["h"] == 0:
        values["h"] = INFINITE_INERTIA
        dynamics.notes[f"infinite buses given an inertia of {INFINITE_INERTIA:g} s"] += 1
    if model != "GENCLS" and not min(values["td0_prime"], values["xd_prime"]) > 0:
        raise InputError(f"{record.place}: T'_d0 and x'_d of {model} must be positive")
    if model in ("GENROE", "GENSAE"):
        values["curve"] = "exponential"
    elif model == "GENSAL":
        values["saturation"] = "gensal"
    elif model.startswith("GENTP"):
        values["saturation"] = "gentpj"
    elif model.startswith("GENQE"):
        if (curve := _CURVES.get(values["curve"])) is None:
            dynamics.notes[f"{model} records with an unknown curve, given a scaled quadratic"] += 1
        values |= {"saturation": "genqec", "curve": curve or "scaled_quadratic"}
        if model.startswith("GENQEJ"):  # which has K_is in the place of K_w
            values["kis"] = values.pop("kw")
    return MachineData(place=record.place, **values)
