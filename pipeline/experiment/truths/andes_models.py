"""Which of a DYR file's records ANDES can simulate. Given one that it cannot, it reads none."""

from collections import Counter, defaultdict
from typing import Any

from models.case import Case
from models.readers.dyr import round_rotor_constants
from pipeline.experiment.truths.andes_code import dyr_models
from pipeline.experiment.truths.andes_inputs import AndesInputs, DyrRecord
from pipeline.experiment.truths.event import NoTruth

_OWN_EVENTS = ("TOGGLE", "FAULT")
# It would read this as a round rotor with a slow q-axis winding, which is another machine.
_MISREAD = "GENSAL"
_LACKING = "these models"
_MACHINE, _SOURCES = "SynGen", ("SynGen", "RenGen")  # ANDES's groups of models


class Selection:
    """`system` is any of ANDES's, for its catalogue of models."""

    def __init__(self, inputs: AndesInputs, case: Case, system: Any) -> None:
        self._table, self._system = dyr_models(), system
        self._dropped: dict[str, Counter[str]] = defaultdict(Counter)
        self._replaced: set[tuple[str, str]] = set()
        self._groups = {unit: {"StaticGen"} for unit in inputs.units}
        self.records: list[DyrRecord] = []

        waiting = [record for record in inputs.records if self._is_readable(record)]
        waiting += self._stand_ins(inputs, case, waiting)
        while ready := [record for record in waiting if self._has_what_it_acts_on(record)]:
            waiting = [record for record in waiting if not self._has_what_it_acts_on(record)]
            for record in ready:
                self._groups[record.unit].add(self._group(record))
            self.records += ready
        for record in waiting:
            self._drop(record, "these models, since it lacks what they act on")
        self.sources = [unit for unit, groups in self._groups.items() if groups & {*_SOURCES}]
        for unit, site in zip(inputs.machines, case.sites, strict=True):
            if _MACHINE not in self._groups[unit]:
                lacking = f"ANDES has no model for the machine at bus {site}"
                raise NoTruth("; ".join([lacking, *self.notes]))

    @property
    def notes(self) -> list[str]:
        notes = [
            f"ANDES drops {what}: {', '.join(f'{name} ({count})' for name, count in names.items())}"
            for what, names in self._dropped.items()
            if names
        ]
        pairs = self._replaced | {
            (r.model, self._table[r.model]["destination"]) for r in self.records
        }
        others = [f"{name} as {other}" for name, other in sorted(pairs) if name != other]
        return notes + [f"ANDES simulates {', '.join(others)}"] * bool(others)

    def _is_readable(self, record: DyrRecord) -> bool:
        if record.model in (*_OWN_EVENTS, _MISREAD):
            pass
        elif record.model not in self._table:
            self._drop(record, _LACKING)
        elif record.unit not in self._groups:
            pass  # its unit is absent, or out of service
        elif 2 + len(record.constants) != len(self._table[record.model]["inputs"]):
            self._drop(record, "these records, whose count of constants is not its own")
        else:
            return True
        return False

    def _stand_ins(self, inputs: AndesInputs, case: Case, kept: list[DyrRecord]) -> list[DyrRecord]:
        """GENROU, for each machine whose own model ANDES lacks."""
        modelled = {record.unit for record in kept if self._group(record) == _MACHINE}
        own = {r.unit: r.model for r in inputs.records if r.model.startswith("GEN")}
        found = []
        for unit, machine in zip(inputs.machines, case.machines, strict=True):
            if unit not in modelled and (constants := round_rotor_constants(machine)):
                found.append(DyrRecord("GENROU", unit, tuple(map(repr, constants))))
                self._replaced.add(
                    (own[unit], "GENROU" + " with a salient pole's q axis" * machine.is_salient)
                )
                self._dropped[_LACKING] -= Counter([own[unit]])
        return found

    def _has_what_it_acts_on(self, record: DyrRecord) -> bool:
        searches = self._table[record.model]["find"].values()
        needed = {name for s in searches for name, by in s.items() if not by.get("allow_none")}
        return needed <= self._groups[record.unit]

    def _group(self, record: DyrRecord) -> str:
        return str(self._system.models[self._table[record.model]["destination"]].group)

    def _drop(self, record: DyrRecord, what: str) -> None:
        self._dropped[what][record.model] += 1
