"""PSS/E dynamics files."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from models.case import Controller, controller_kind
from models.readers.dyr_constants import CONSTANTS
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
_USER_MODEL_COUNTS = 6  # USRMDL's integers between the model's name and its data
_FAMILIES = {
    "machine models": ("GEN", "CGEN", "CIMTR", "FRECHG"),
    "inverter models": ("REGC", "REEC", "REPC", "WT", "PV", "DER"),
}


def read_dyr(path: Path) -> Dynamics:
    dynamics = Dynamics(may_have_spares=True)
    ignored: dict[str, Counter[str]] = {}
    for record in dyr_records(path):
        model = record.text(1).upper()
        if names := machine_constants(record):
            data = _machine(model, names, record, dynamics)
            dynamics.add(record.integer(0, None), record.identifier(2), data)
        elif not record.text(1)[:1].isalpha():
            raise InputError(f"{record.place}: expected a bus, then a model's name in quotes")
        else:
            family = next((f for f, starts in _FAMILIES.items() if model.startswith(starts)), None)
            if kind := controller_kind(model):
                _keep_controller(model, record, dynamics)
            if not kind:
                ignored.setdefault(family or "other models", Counter())[model] += 1
            if set(map(str.upper, record.values[2:])) & _MACHINES.keys():
                raise InputError(
                    f"{record.place}: this record runs into the next; a '/' is missing"
                )
    for family, models in ignored.items():
        dynamics.notes[f"{family} ignored ({', '.join(sorted(models))})"] = models.total()
    return dynamics


def machine_constants(record: Fields) -> list[str]:
    """Their names in order, or none if the record is no machine's."""
    model = record.text(1).upper()
    orders = _VARYING.get(model, [])
    fitting = (names for names in orders if len(names.split()) == len(record.values) - 3)
    return (_MACHINES.get(model) or next(fitting, "")).split()


def _keep_controller(model: str, record: Fields, dynamics: Dynamics) -> None:
    """A fault in such a record is no error, since most uses of a case do without it."""
    names = CONSTANTS.get(model, ())
    figures: dict[str, float] = {}
    if len(names) == len(record.values) - 3:
        with suppress(InputError):
            figures = {name: record.real(k) for k, name in enumerate(names, 3) if name != "_"}
    with suppress(InputError):
        unit = record.integer(0, None), record.identifier(2)
        controller = Controller(
            place=record.place, machine=0, model=model, figures=(*figures.items(),)
        )
        dynamics.controllers.setdefault(unit, {}).setdefault(controller.kind, controller)


def dyr_records(path: Path) -> Iterator[Fields]:
    """Each is a bus, a model, a unit and its constants; a user's model is put in that form too."""
    for record in _as_written(path):
        if record.text(1).upper() == "USRMDL" and len(record.values) > 3:
            bus, _, unit, model, *rest = record.values
            record = Fields([bus, model, unit, *rest[_USER_MODEL_COUNTS:]], record.place)
        yield record


def _as_written(path: Path) -> Iterator[Fields]:
    values: list[str] = []
    for line, text in enumerate(read_lines(path), 1):
        if text.lstrip().startswith(("//", "@!")):
            continue
        if not values:
            place = f"{path}:{line}"
        fields, ended = split_fields(text, f"{path}:{line}")
        values += fields[1:] if values and text.lstrip().startswith(",") else fields
        if ended and values:
            yield Fields(values, place)
            values = []
    if values:
        raise InputError(f"{place}: the record has no closing '/'; is the file cut short?")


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
