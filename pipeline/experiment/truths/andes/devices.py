"""A DYR file's records as devices of ANDES's, with each parameter handed over by name.

ANDES's own reader has some models' constants in another order than PSS/E's, and gives a model
that stands in for another none of its parameters.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from models import model_kinds
from models.case import DOWN_ONLY, Inverter, Machine
from models.controllers.blocks import Unsupported
from models.controllers.families import generic
from models.controllers.governors import blocked_directions
from models.controllers.notes import stand_in_note
from models.dynamics.detailed_point import detailed_point, with_genrous_saturation
from models.inverters.remote import remote_places
from models.network.operating_point import OperatingPoint
from models.readers.dyr import machine_constants
from models.readers.dyr_accounts import driven_units
from models.readers.dyr_constants import CONSTANTS
from pipeline.experiment.truths.andes.counterparts import (
    COUNTERPARTS,
    NoCounterpart,
    Parameters,
    at_first_position,
)
from pipeline.experiment.truths.andes.inputs import AndesInputs, DyrRecord, UnitKey
from pipeline.experiment.truths.event import NoTruth
from textfiles.errors import first_few
from textfiles.lines import is_number

# ANDES's groups of models.
_MACHINE = "SynGen"
_INVERTER = "RenGen"
# For each group, the parameter that names what its devices act on, and that one's group.
_ACTS_ON = {
    "Exciter": ("syn", _MACHINE),
    "TurbineGov": ("syn", _MACHINE),
    "PSS": ("avr", "Exciter"),
    "VoltComp": ("avr", "Exciter"),
    "RenExciter": ("reg", _INVERTER),
    "RenPlant": ("ree", "RenExciter"),
    "RenGovernor": ("ree", "RenExciter"),
    "RenAerodynamics": ("rego", "RenGovernor"),
    "RenPitch": ("rea", "RenAerodynamics"),
    "RenTorque": ("rep", "RenPitch"),
}
_ROUNDING = 1e-6  # pu, by which ANDES's start may differ from ours


@dataclass(frozen=True)
class Device:
    model: str  # ANDES's
    stated_model: str  # the DYR file's
    unit: UnitKey
    parameters: dict[str, Any]

    def __str__(self) -> str:
        return "{} of unit {} at bus {}".format(self.stated_model, *self.unit[::-1])


def generator_name(unit: UnitKey) -> str:
    return "unit {} {}".format(*unit)


def line_name(branch: int) -> str:
    return f"branch {branch}"


def _device_name(group: str, unit: UnitKey) -> str:
    return "{} {} {}".format(group, *unit)


class Selection:
    """The devices that ANDES can simulate, each after what it acts on, and notes on the rest.

    It takes the records that count in the case. An exciter or a governor that ANDES cannot take
    gets the stand-in that our own simulator would give it. `system` is any of ANDES's, for its
    catalogue of models.
    """

    def __init__(self, inputs: AndesInputs, point: OperatingPoint, system: Any) -> None:
        self._inputs = inputs
        self._system = system
        self._case = case = with_genrous_saturation(point)
        self._rows = {unit: row for row, unit in enumerate(inputs.machines)}
        self._torques = detailed_point(point).rest.tm
        voltage, current = point.terminal_phasors()
        self._megawatts = abs((voltage * np.conj(current)).real) * case.base_mva
        self._dropped: dict[str, list[DyrRecord]] = defaultdict(list)  # by the reason
        self._lacking: dict[tuple[str, str], list[int]] = defaultdict(list)  # by kind and reason
        self._stand_ins: set[str] = set()
        self.devices: dict[str, Device] = {}  # by ANDES's index

        counted = [record for record in inputs.records if not record.source.left_out]
        self.machine_models = {
            record.unit: record.model for record in counted if machine_constants(record.source)
        }
        for unit, machine, site in zip(inputs.machines, case.machines, case.sites, strict=True):
            self._add_machine(unit, machine, self.machine_models[unit], site)
        others = [
            record
            for record in counted
            if record.source.kind != model_kinds.EVENT and not machine_constants(record.source)
        ]
        for record in sorted(others, key=self._rank):
            try:
                self._add_record(record)
            except NoCounterpart as reason:
                self._leave_out(record, str(reason))
        self._add_generic_controllers()
        modelled = {device.unit for device in self.devices.values()}
        self.sources = [unit for unit in inputs.units if unit in modelled]

    @property
    def notes(self) -> list[str]:
        machines, sizes = self._case.machines, self._megawatts
        notes = [
            f"in ANDES, {stand_in_note(kind, what, machines, members, sizes, 'MW')}"
            for (kind, what), members in self._lacking.items()
        ]
        notes += [
            f"ANDES drops {first_few((record.source for record in records), 4, '; ')}: {reason}"
            for reason, records in self._dropped.items()
        ]
        return notes + [f"ANDES simulates {stand_in}" for stand_in in sorted(self._stand_ins)]

    def _add_machine(self, unit: UnitKey, machine: Machine, stated: str, site: str) -> None:
        parameters = {"M": 2 * machine.h, "D": machine.d, "ra": machine.ra, "xd1": machine.xd_prime}
        if machine.order == 2:
            self._add("GENCLS", stated, unit, parameters)
            return
        if not (machine.td0_subtransient and machine.tq0_subtransient):
            raise NoTruth(
                f"ANDES has no model for the machine at bus {site}: its {stated} has no "
                "subtransient data"
            )
        # With x'_q at x'', GENROU has a salient pole's q axis.
        xq_prime = machine.xd_subtransient if machine.is_salient else machine.xq_prime
        parameters |= {"xd": machine.xd, "xq": machine.xq, "xq1": xq_prime, "xl": machine.xl}
        parameters |= {"xd2": machine.xd_subtransient, "xq2": machine.xd_subtransient}
        parameters |= {"Td10": machine.td0_prime, "Td20": machine.td0_subtransient}
        parameters |= {"Tq10": machine.tq0_prime, "Tq20": machine.tq0_subtransient}
        self._add("GENROU", stated, unit, parameters | {"S10": machine.s10, "S12": machine.s12})
        if stated != "GENROU":
            traits = ["a salient pole's q axis"] if machine.is_salient else []
            if machine.s12 and stated != "GENSAL":
                traits.append("GENROU's kind of saturation, fitted to its own at rest")
            self._stand_ins.add(
                f"{stated} as GENROU{' with ' if traits else ''}{' and '.join(traits)}"
            )

    def _rank(self, record: DyrRecord) -> int:
        """Give its place in an order in which each device follows what it acts on."""
        if record.model not in COUNTERPARTS:
            return 0
        return [_INVERTER, *_ACTS_ON].index(self._group(COUNTERPARTS[record.model].model))

    def _add_record(self, record: DyrRecord) -> None:
        """Add its device, or raise `NoCounterpart` with the reason for which there is none."""
        texts = _constants_by_name(record)
        counterpart = COUNTERPARTS[record.model]
        unit = record.unit
        group = self._group(counterpart.model)
        links = dict[str, Any]()
        if group in _ACTS_ON:
            link, target = _ACTS_ON[group]
            if _device_name(target, unit) not in self.devices:
                raise NoCounterpart("what it acts on is not modelled")
            links[link] = _device_name(target, unit)
        links |= self._other_links(texts, record)
        stated = {name: float(text) for name, text in texts.items() if name != "_"}
        size = self._inputs.units[unit].mva / self._case.base_mva
        try:
            parameters = counterpart.parameters(stated, size)
        except ZeroDivisionError:
            raise NoCounterpart("it has a gain of zero") from None
        if group == "TurbineGov":
            parameters |= self._valve_limits(counterpart.model, stated, unit)
        self._add(
            counterpart.model, record.model, unit, self._by_name(counterpart.model, parameters)
        )
        self.devices[_device_name(group, unit)].parameters.update(links)
        if counterpart.model != record.model or counterpart.lost:
            lost = f", without {', '.join(counterpart.lost.split())}" if counterpart.lost else ""
            other = f" as {counterpart.model}" if counterpart.model != record.model else ""
            self._stand_ins.add(f"{record.model}{other}{lost}")

    def _valve_limits(self, model: str, stated: Parameters, unit: UnitKey) -> Parameters:
        """Return the limits that BASLOD, or WSIEG1's IBLOCK, puts at the valve's first position."""
        row = self._rows[unit]
        may_not_close, may_not_open = blocked_directions(stated)
        floor, ceiling, position = at_first_position(model, stated, float(self._torques[row]))
        limits = {}
        if may_not_close:
            limits[floor] = position - _ROUNDING
        if may_not_open or self._case.machines[row].base_load == DOWN_ONLY:
            limits[ceiling] = position + _ROUNDING
        return limits

    def _leave_out(self, record: DyrRecord, reason: str) -> None:
        kind = record.source.kind
        if kind not in model_kinds.CONTROLLERS:
            self._dropped[reason].append(record)
            return
        for bus, unit in driven_units(record.source):
            if self._inputs.controllers.get(((str(bus), unit), kind)) == record.source.place:
                what = f"{record.model}, since {reason}"
                self._lacking[kind, what].append(self._rows[str(bus), unit])

    def _add_generic_controllers(self) -> None:
        for (kind, _), rows in self._lacking.items():
            for row in rows:
                if not (stand_in := generic(kind, float(self._torques[row]))):
                    continue
                (model, parameters) = stand_in
                unit = self._inputs.machines[row]
                if kind == model_kinds.GOVERNOR:
                    parameters |= self._valve_limits(model, parameters, unit)
                links = {"syn": _device_name(_MACHINE, unit)}
                self._add(model, f"the generic {kind}", unit, self._by_name(model, parameters))
                self.devices[_device_name(self._group(model), unit)].parameters.update(links)

    def _other_links(self, texts: dict[str, str], record: DyrRecord) -> dict[str, Any]:
        """Take out the constants that name a bus, a branch or a second machine."""
        links: dict[str, Any] = {}
        buses = {
            name: int(float(texts.pop(name)))
            for name in ("BUSR", "BUSR2", "JBUS", "FROM_BUS", "TO_BUS")
            if name in texts
        }
        second_unit = texts.pop("M", "")
        if any(bus and bus not in self._case.bus_index for bus in buses.values()):
            raise NoCounterpart("it is tied to a bus that is not in the case")
        links |= {name.lower(): buses[name] for name in ("BUSR", "BUSR2") if buses.get(name)}
        if buses.get("JBUS"):
            second = str(buses["JBUS"]), second_unit
            if self._inputs.controllers.get((second, model_kinds.GOVERNOR)) != record.source.place:
                raise NoCounterpart("its second machine is not running, or has another governor")
            links["syn2"] = _device_name(_MACHINE, second)
        if "FROM_BUS" in buses:  # `PlantControls` senses its branch
            try:
                remote_places(self._case, self._inverter(record.unit))
            except Unsupported as cause:
                raise NoCounterpart(str(cause)) from None
        return links

    def _inverter(self, unit: UnitKey) -> Inverter:
        for inverter in self._case.inverters:
            if (str(inverter.bus), inverter.unit) == unit:
                return inverter
        raise NoCounterpart("its generator's record has a transformer")

    def _by_name(self, model: str, parameters: Parameters) -> Parameters:
        """ANDES would pass over a name that it does not know; here that is a KeyError."""
        of_model = self._system.models[model].num_params
        spelling = {name.upper(): name for name in of_model} | {name: name for name in of_model}
        return {spelling[name]: value for name, value in parameters.items()}

    def _add(self, model: str, stated: str, unit: UnitKey, given: Parameters) -> None:
        parameters: dict[str, Any] = dict(given)
        if (group := self._group(model)) in (_MACHINE, _INVERTER):
            generator = self._inputs.units[unit]
            parameters |= {"bus": generator.bus, "gen": generator_name(unit), "Sn": generator.mva}
        self.devices[_device_name(group, unit)] = Device(model, stated, unit, parameters)

    def _group(self, model: str) -> str:
        return str(self._system.models[model].group)


def _constants_by_name(record: DyrRecord) -> dict[str, str]:
    if record.model not in COUNTERPARTS or model_kinds.KINDS[record.model] != record.source.kind:
        raise NoCounterpart("ANDES has no such model")
    names = CONSTANTS[record.model]
    if len(record.constants) != len(names):
        raise NoCounterpart("its record does not have PSS/E's constants")
    texts = dict(zip(names, record.constants, strict=True))
    if not all(is_number(text) or name in ("_", "M") for name, text in texts.items()):
        raise NoCounterpart("its record has text in place of a number")
    return texts
