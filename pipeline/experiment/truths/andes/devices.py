"""A DYR file's records as devices of ANDES's, with each figure handed over by name.

ANDES's own reader has some models' constants in another order than PSS/E's, and gives a model
that stands in for another none of its figures.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from models.case import Case, Machine
from models.readers.dyr_constants import CONSTANTS
from pipeline.experiment.truths.andes.counterparts import COUNTERPARTS, Figures, NoCounterpart
from pipeline.experiment.truths.andes.inputs import AndesInputs, DyrRecord, UnitKey
from pipeline.experiment.truths.event import NoTruth
from textfiles.lines import is_number

_EVENTS = ("TOGGLE", "FAULT")
_MACHINE, _INVERTER = "SynGen", "RenGen"  # ANDES's groups of models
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

    `system` is any of ANDES's, for its catalogue of models.
    """

    def __init__(self, inputs: AndesInputs, case: Case, system: Any) -> None:
        self._inputs, self._case, self._system = inputs, case, system
        self._dropped: dict[str, Counter[str]] = defaultdict(Counter)
        self._stand_ins: set[str] = set()
        self.devices: dict[str, Device] = {}  # by ANDES's index

        stated = {r.unit: r.model for r in inputs.records if r.model.startswith("GEN")}
        self.machine_models = stated
        for unit, machine, site in zip(inputs.machines, case.machines, case.sites, strict=True):
            self._add_machine(unit, machine, stated[unit], site)
        records = [
            record
            for record in inputs.records
            if record.model not in _EVENTS
            and not (record.unit in inputs.machines and record.model == stated[record.unit])
        ]
        groups = [_INVERTER, *_ACTS_ON]
        for record in sorted(filter(self._is_usable, records), key=self._rank_among(groups)):
            self._add_controller(record)
        for unit in inputs.machines:
            self._sense_behind_step_up(unit)
        modelled = {device.unit for device in self.devices.values()}
        self.sources = [unit for unit in inputs.units if unit in modelled]

    @property
    def notes(self) -> list[str]:
        notes = [
            f"ANDES drops {what}: {', '.join(f'{name} ({count})' for name, count in names.items())}"
            for what, names in self._dropped.items()
        ]
        return notes + [f"ANDES simulates {stand_in}" for stand_in in sorted(self._stand_ins)]

    def _add_machine(self, unit: UnitKey, machine: Machine, stated: str, site: str) -> None:
        figures = {"M": 2 * machine.h, "D": machine.d, "ra": machine.ra, "xd1": machine.xd_prime}
        if machine.order == 2:
            self._add("GENCLS", stated, unit, figures)
            return
        if not (machine.td0_subtransient and machine.tq0_subtransient):
            raise NoTruth(
                f"ANDES has no model for the machine at bus {site}: its {stated} has no "
                "subtransient data"
            )
        # With x'_q at x'', GENROU has a salient pole's q axis.
        xq_prime = machine.xd_subtransient if machine.is_salient else machine.xq_prime
        figures |= {"xd": machine.xd, "xq": machine.xq, "xq1": xq_prime, "xl": machine.xl}
        figures |= {"xd2": machine.xd_subtransient, "xq2": machine.xd_subtransient}
        figures |= {"Td10": machine.td0_prime, "Td20": machine.td0_subtransient}
        figures |= {"Tq10": machine.tq0_prime, "Tq20": machine.tq0_subtransient}
        self._add("GENROU", stated, unit, figures | {"S10": machine.s10, "S12": machine.s12})
        if stated != "GENROU":
            traits = ["a salient pole's q axis"] if machine.is_salient else []
            if machine.s12 and stated != "GENSAL":
                traits.append("GENROU's kind of saturation, fitted to its own at rest")
            self._stand_ins.add(
                f"{stated} as GENROU{' with ' if traits else ''}{' and '.join(traits)}"
            )

    def _is_usable(self, record: DyrRecord) -> bool:
        if record.model.startswith("GEN") and record.unit not in self._inputs.units:
            return False
        if record.model not in COUNTERPARTS:
            return self._drop(record, "these models")
        if record.unit not in self._inputs.units:
            return False  # it is absent, or out of service
        names = CONSTANTS[record.model]
        if len(record.constants) != len(names):
            return self._drop(record, "these records, whose count of constants is not PSS/E's")
        pairs = zip(names, record.constants, strict=True)
        if not all(is_number(text) or name in ("_", "M") for name, text in pairs):
            return self._drop(record, "these records, which have text in place of a number")
        return True

    def _rank_among(self, groups: list[str]) -> Any:
        return lambda record: groups.index(self._group(COUNTERPARTS[record.model].model))

    def _add_controller(self, record: DyrRecord) -> None:
        counterpart, unit = COUNTERPARTS[record.model], record.unit
        group, links = self._group(counterpart.model), dict[str, Any]()
        if _device_name(group, unit) in self.devices:
            self._drop(record, "these models, since their unit has one of the kind already")
            return
        if group in _ACTS_ON:
            link, target = _ACTS_ON[group]
            if _device_name(target, unit) not in self.devices:
                self._drop(record, "these models, since it lacks what they act on")
                return
            links[link] = _device_name(target, unit)
        texts = dict(zip(CONSTANTS[record.model], record.constants, strict=True))
        size = self._inputs.units[unit].mva / self._case.base_mva
        try:
            links |= self._other_links(texts)
            stated = {name: float(text) for name, text in texts.items() if name != "_"}
            figures = counterpart.figures(stated, size)
        except NoCounterpart as reason:
            self._drop(record, f"these records, which are {reason}")
            return
        except ZeroDivisionError:
            self._drop(record, "these records, which have a gain of zero")
            return
        self._add(counterpart.model, record.model, unit, self._by_name(counterpart.model, figures))
        self.devices[_device_name(group, unit)].parameters.update(links)
        if counterpart.model != record.model or counterpart.lost:
            lost = f", without {', '.join(counterpart.lost.split())}" if counterpart.lost else ""
            other = f" as {counterpart.model}" if counterpart.model != record.model else ""
            self._stand_ins.add(f"{record.model}{other}{lost}")

    def _sense_behind_step_up(self, unit: UnitKey) -> None:
        """The machine's figures include such a transformer, and its exciter is inside it."""
        generator, exciter = self._inputs.units[unit], _device_name("Exciter", unit)
        if generator.step_up_impedance and exciter in self.devices:
            blank = Device("IEEEVC", "the step-up transformer", unit, {"avr": exciter})
            own = self.devices.setdefault(_device_name("VoltComp", unit), blank).parameters
            drop = generator.step_up_impedance * generator.step_up_ratio**2
            drop *= self._case.base_mva / generator.mva
            own.update(rc=own.get("rc", 0) + drop.real, xc=own.get("xc", 0) + drop.imag)

    def _other_links(self, texts: dict[str, str]) -> dict[str, Any]:
        """Take out the constants that name a bus, a branch or a second machine."""
        links: dict[str, Any] = {}
        buses = {
            name: int(float(texts.pop(name)))
            for name in ("BUSR", "BUSR2", "JBUS", "FROM_BUS", "TO_BUS")
            if name in texts
        }
        second_unit = texts.pop("M", "")
        if any(bus and bus not in self._case.bus_index for bus in buses.values()):
            raise NoCounterpart("tied to a bus that is not in the case")
        links |= {name.lower(): buses[name] for name in ("BUSR", "BUSR2") if buses.get(name)}
        if buses.get("JBUS"):
            links["syn2"] = _device_name(_MACHINE, (str(buses["JBUS"]), second_unit))
            if links["syn2"] not in self.devices:
                raise NoCounterpart("tied to a second machine that is not running")
        if buses.get("FROM_BUS"):
            ends = {buses["FROM_BUS"], buses["TO_BUS"]}
            lines = [k for k, b in enumerate(self._case.branches) if {b.from_bus, b.to_bus} == ends]
            if not lines:
                raise NoCounterpart("tied to a branch that is not in the case")
            links["line"] = line_name(lines[0])
        return links

    def _by_name(self, model: str, figures: Figures) -> Figures:
        """ANDES would pass over a name that it does not know; here that is a KeyError."""
        own = self._system.models[model].num_params
        spelling = {name.upper(): name for name in own} | {name: name for name in own}
        return {spelling[name]: value for name, value in figures.items()}

    def _add(self, model: str, stated: str, unit: UnitKey, figures: Figures) -> None:
        parameters: dict[str, Any] = dict(figures)
        if (group := self._group(model)) in (_MACHINE, _INVERTER):
            generator = self._inputs.units[unit]
            parameters |= {"bus": generator.bus, "gen": generator_name(unit), "Sn": generator.mva}
        self.devices[_device_name(group, unit)] = Device(model, stated, unit, parameters)

    def _group(self, model: str) -> str:
        return str(self._system.models[model].group)

    def _drop(self, record: DyrRecord, what: str) -> bool:
        self._dropped[what][record.model] += 1
        return False
