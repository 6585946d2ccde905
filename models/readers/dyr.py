"""PSS/E dynamics files."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from models.errors import InputError
from models.readers.psse_fields import Fields, split_fields
from models.readers.reduction import INFINITE_INERTIA, MachineData
from models.readers.static import Dynamics
from models.text import read_lines

# Each model's constants in order; `_` marks those that the reduction has no use for.
_ROUND = "td0_prime _ tq0_prime tq0_subtransient h d xd xq xd_prime xq_prime xdd _ s1 s2"
_SALIENT = "td0_prime _ tq0_subtransient h d xd xq xd_prime xdd _ s1 s2"
_TYPE_J = "td0_prime _ tq0_prime tq0_subtransient h d xd xq xd_prime xq_prime xdd _ _ s1 s2 _"
_MACHINES = {
    "GENCLS": "h d",
    "GENROU": _ROUND,
    "GENROE": _ROUND,
    "GENSAL": _SALIENT,
    "GENSAE": _SALIENT,
    "GENTRA": "td0_prime h d xd xq xd_prime s1 s2 _",
    "GENTPJ1": _TYPE_J,
}
_FAMILIES = {
    "stabilisers": ("IEEEST", "IEE2ST", "PSS", "ST2CUT", "STAB"),
    "governors": ("TGOV", "GAST", "GGOV", "HYGOV", "IEEEG", "IEESGO", "WSIEG", "PIDGOV", "DEGOV"),
    "exciters": ("ES", "EX", "SEXS", "SCRX", "IEEET", "IEEEX", "AC", "DC", "ST", "REX"),
    "inverter models": ("REGC", "REEC", "REPC", "WT", "PV", "DER"),
}


def read_dyr(path: Path) -> Dynamics:
    dynamics = Dynamics()
    ignored: dict[str, Counter[str]] = {}
    for record in _records(path):
        model = record.text(1).upper()
        if model in _MACHINES:
            dynamics.add(
                record.integer(0, None), record.identifier(2), _machine(model, record, dynamics)
            )
        elif not model[:1].isalpha():
            raise InputError(f"{record.place}: expected a bus, then a model's name in quotes")
        else:
            family = next((f for f, starts in _FAMILIES.items() if model.startswith(starts)), None)
            ignored.setdefault(family or "other models", Counter())[model] += 1
            if set(map(str.upper, record.values[2:])) & _MACHINES.keys():
                raise InputError(
                    f"{record.place}: this record runs into the next; a '/' is missing"
                )
    for family, models in ignored.items():
        dynamics.notes[f"{family} ignored ({', '.join(sorted(models))})"] = models.total()
    return dynamics


def _records(path: Path) -> Iterator[Fields]:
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


def _machine(model: str, record: Fields, dynamics: Dynamics) -> MachineData:
    names = _MACHINES[model].split()
    if (found := len(record.values) - 3) != len(names):
        raise InputError(f"{record.place}: {model} takes {len(names)} constants, not {found}")
    values: dict[str, Any] = {name: record.real(i, None) for i, name in enumerate(names, 3)}
    values.pop("_", None)
    saturation = [values.pop(name, 0) for name in ("s1", "s2")]
    subtransient = bool(values.pop("xdd", 0))
    if model == "GENCLS" and values["h"] == 0:
        values["h"] = INFINITE_INERTIA
        dynamics.notes[f"infinite buses given an inertia of {INFINITE_INERTIA:g} s"] += 1
    if model != "GENCLS" and not min(values["td0_prime"], values["xd_prime"]) > 0:
        raise InputError(f"{record.place}: T'_d0 and x'_d of {model} must be positive")
    return MachineData(
        place=record.place, subtransient=subtransient, saturation=any(saturation), **values
    )
