"""Which of a DYR file's records count, and a note on each that does not.

This is decided here alone. The simulators, the filters and the calibration all start from it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from models import model_kinds as kinds
from models.case import FIXED_OUTPUT, Case, Controller, DyrRecord, Machine, Unit, UnitKey
from models.readers.dyr_constants import constant_names
from models.readers.psse_fields import Fields
from textfiles.errors import InputError, first_few

_NO_UNIT = "have no unit in the case"
_OUT_OF_SERVICE = "belong to a unit that is out of service"
_NO_MACHINE = "belong to a unit with no machine model"
_IS_A_MACHINE = "belong to a unit that is a synchronous machine"
_SUPERSEDED = "give way to a later record of their kind for that unit"
_NO_FIELD = "belong to a classical machine, which has no field winding"
_NO_EXCITER = "have no exciter to act on"
_BASE_LOADED = "belong to a unit that is held at its output (BASLOD = 2)"

_THROUGH_THE_EXCITER = (kinds.STABILISER, kinds.COMPENSATOR, *kinds.LIMITERS)
_CROSS_COMPOUND = ("IEEEG1", "WSIEG1")  # whose first two constants may name a second machine
_MOST_NAMED = 6  # records in one note


def accounted(
    records: Sequence[DyrRecord],
    machines: Mapping[UnitKey, Machine],
    running: Collection[UnitKey],
    listed: Collection[UnitKey],
) -> tuple[DyrRecord, ...]:
    """Return the records, each with the reason for which it is left out, if it is.

    A unit has one model of each kind. As in PSS/E, the last record of a kind holds.

    Args:
        machines: the units that run and have a machine model.
        running: all units that run.
        listed: all units of the case.
    """
    excited = {record.key for record in records if record.kind == kinds.EXCITER}
    taken: set[tuple[UnitKey, str]] = set()

    def reason_for(record: DyrRecord) -> str:
        machine = machines.get(record.key)
        if record.kind in (kinds.NETWORK_DEVICE, kinds.EVENT, kinds.UNKNOWN):
            return ""  # no model here reads these
        if record.key not in listed:
            return _NO_UNIT
        if record.key not in running:
            return _OUT_OF_SERVICE
        if record.kind == kinds.MACHINE:
            return ""
        if (record.key, record.kind) in taken:
            return _SUPERSEDED
        if record.kind in kinds.INVERTER_PARTS:
            return _IS_A_MACHINE if machine else ""
        if not machine:
            return _NO_MACHINE
        return why_idle(record.kind, machine, record.key in excited)

    found = []
    for record in reversed(records):
        if not (reason := reason_for(record)):
            taken |= {(key, record.kind) for key in driven_units(record)}
        found.append(replace(record, left_out=reason))
    return tuple(reversed(found))


def why_idle(kind: str, machine: Machine, has_exciter: bool) -> str:
    """Say why a model of this kind can have no effect on the machine, if it can have none."""
    if kind in (kinds.EXCITER, *_THROUGH_THE_EXCITER) and machine.order == 2:
        return _NO_FIELD
    if kind in _THROUGH_THE_EXCITER and not has_exciter:
        return _NO_EXCITER
    if kind in (kinds.GOVERNOR, kinds.LOAD_CONTROLLER) and machine.base_load == FIXED_OUTPUT:
        return _BASE_LOADED
    return ""


def driven_units(record: DyrRecord) -> list[UnitKey]:
    """Return the record's own unit, and the second one of a cross-compound turbine."""
    fields = Fields([*record.constants], record.place)
    with suppress(InputError):
        if record.model in _CROSS_COMPOUND and (second_bus := fields.integer(0)):
            return [record.key, (second_bus, fields.identifier(1))]
    return [record.key]


def controllers_from(
    records: Iterable[DyrRecord], machines: Mapping[UnitKey, Machine]
) -> tuple[Controller, ...]:
    """Make each machine's exciter, governor and stabiliser from the records that count."""
    by_unit: dict[UnitKey, dict[str, Controller]] = defaultdict(dict)
    for record in records:
        if record.left_out or record.kind not in kinds.CONTROLLERS:
            continue
        for key in driven_units(record):
            if key in machines and not why_idle(record.kind, machines[key], has_exciter=True):
                by_unit[key][record.kind] = controller_from(record, machines[key].number)
    return tuple(controller for key in machines for controller in by_unit[key].values())


def controller_from(record: DyrRecord, number: int) -> Controller:
    """Make the controller of the unit with that number."""
    return Controller(
        place=record.place,
        machine=number,
        model=record.model,
        figures=_named_constants(record),
        stated_kind="" if kinds.KINDS.get(record.model) == record.kind else record.kind,
    )


def _named_constants(record: DyrRecord) -> tuple[tuple[str, float], ...]:
    """Return none if they are not PSS/E's; a generic model then stands in, with a note."""
    names = constant_names(record.model, len(record.constants))
    if not names or kinds.KINDS.get(record.model) != record.kind:
        return ()
    fields = Fields([*record.constants], record.place)
    values = {}
    for index, name in enumerate(names):
        try:
            if name != "_":
                values[name] = fields.real(index)
        except InputError:
            if not (name == "M" and record.model in _CROSS_COMPOUND):
                return ()
            values[name] = 0.0  # the second machine's id may be a letter
    return tuple(values.items())


def unmodelled(records: Iterable[DyrRecord], unit: Unit) -> list[DyrRecord]:
    """Return the unit's records that count, but are neither its model nor a controller."""
    others = (*kinds.CONTROLLERS, *kinds.INVERTER_CONTROLS, kinds.NETWORK_DEVICE, kinds.EVENT)
    return [
        record
        for record in records
        if record.key == (unit.bus, unit.unit)
        and not record.left_out
        and record.place != unit.place
        and record.kind not in others
    ]


def sources_without_model(case: Case) -> list[DyrRecord]:
    """Return the record of each running machine or inverter that gridsweep has no model of."""
    modelled = {(unit.bus, unit.unit) for unit in case.units}
    return [
        record
        for record in case.records
        if record.kind in (kinds.MACHINE, kinds.CONVERTER)
        and not record.left_out
        and record.key not in modelled
    ]


def record_notes(records: Sequence[DyrRecord], units: Mapping[UnitKey, Unit]) -> list[str]:
    """Name the records that are left out, and those of a kind that gridsweep has no model of."""
    by_cause: dict[str, list[DyrRecord]] = defaultdict(list)
    by_family: dict[str, list[str]] = defaultdict(list)
    for record in records:
        unit = units.get(record.key)
        if record.left_out:
            subject = "machine records" if record.kind == kinds.MACHINE else "records"
            by_cause[f"left out, {subject} that {record.left_out}"].append(record)
        elif unit and unmodelled([record], unit):
            owner = "a machine's" if isinstance(unit, Machine) else "an inverter's"
            by_cause[f"ignored, records of {owner} plant that have no model here"].append(record)
        elif not unit or record.kind in (kinds.NETWORK_DEVICE, kinds.EVENT):
            by_family[_family(record.kind)].append(record.model)
    notes = [
        f"{cause}: {len(members)} ({first_few(members, _MOST_NAMED, '; ')})"
        for cause, members in by_cause.items()
    ]
    return notes + [
        f"{family} models ignored ({', '.join(sorted({*models}))}): {len(models)}"
        for family, models in by_family.items()
    ]


def _family(kind: str) -> str:
    if kind in kinds.INVERTER_PARTS:
        return "inverter"
    return "machine" if kind == kinds.MACHINE else "other"
