"""One plant's task, from its parameters and its events to its entries in the results."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gridsweep.calibration import after_fault, entries
from gridsweep.calibration.entries import Entries
from gridsweep.calibration.fitting.assessment import Assessment, assess
from gridsweep.calibration.fitting.copies import NoRest, Plant
from gridsweep.calibration.fitting.doubts import NOT_SETTLED
from gridsweep.calibration.fitting.likelihood import NoFit
from gridsweep.calibration.fitting.misfit import recorded
from gridsweep.calibration.fitting.playback import play_back_unfitted
from gridsweep.calibration.fitting.unknowns import Prior
from gridsweep.calibration.oscillating import Oscillating
from gridsweep.calibration.variables import AFTER_FAULT, Verdict, variables_of
from gridsweep.oscillations.oscillation import Cause, Oscillation
from models import model_kinds as kinds
from models.controllers.families import EXCITERS
from models.playback.model import PlantModel
from models.playback.parameters import PlantParameters
from models.playback.terminals import Signals, Terminals
from textfiles.errors import InputError

# A case's own checks raise the last, on parameters that a fit has sent out of range.
_BREAKDOWNS = (NoFit, NoRest, np.linalg.LinAlgError, ArithmeticError, InputError)
_BROKE_DOWN = "its fit broke down; check the bases and the units"
# Parts that seldom act, or that the terminals hardly show.
_LEFT_OUT = (*kinds.LIMITERS, *kinds.WIND_TURBINE_PARTS)
# A plant's verdict is the first of these that any of its events has.
_PRECEDENCE = ("forced", "undecided", "fails", "not_tested", "passes", "too_mild")


@dataclass(frozen=True, kw_only=True)
class PlantJob:
    """All that one plant's result depends on."""

    parameters: PlantParameters
    frequency: float
    events: list[Terminals]
    oscillating: list[Oscillating] = field(default_factory=list)
    prior: Prior
    tolerance: float
    calibrates: bool
    unmodelled: tuple[tuple[str, str], ...] = ()  # the kind and model of its other DYR records

    def run(self) -> Entries:
        """Test the plant. A fit that breaks down is a result, and no error."""
        signals = self.signals()
        found: Entries = {
            "voltage": [abs(event.recorded.voltage) for event in signals],
            "measured": [recorded(event) for event in signals],
        }
        try:
            with np.errstate(all="ignore"):  # a trial's overflow is seen in its cost
                found |= self._tested(Plant(self.model, signals))
        except _BREAKDOWNS:
            found |= _not_tested(len(signals), [_BROKE_DOWN])
        verdicts = (Verdict[name] for name in _PRECEDENCE)
        found["verdict"] = next(v for v in verdicts if v in [*found["event_verdict"]])
        wanted = variables_of(self.calibrates)
        return {name: values for name, values in found.items() if name in wanted}

    @cached_property
    def model(self) -> PlantModel:
        return PlantModel(self.parameters, self.frequency)

    def signals(self) -> list[Signals]:
        """Make each event ready to drive the model."""
        plant = self.parameters
        has_exciter = any(c.figures and c.model in EXCITERS.by_name for c in plant.controllers)
        events = self.events
        if not plant.has_field:
            events = [replace(event, field=event.field * np.nan) for event in events]
        return [Signals(event, self.model.reactance, not has_exciter) for event in events]

    def _tested(self, plant: Plant) -> Entries:
        """Look for forced oscillations, and fit the events that can have none."""
        count = len(plant.events)
        oscillations: dict[int, Oscillation] = {}
        for stretch in self.oscillating:
            for event, oscillation in stretch.by_event(self.model).items():
                if event not in oscillations or oscillation.cause > oscillations[event].cause:
                    oscillations[event] = oscillation
        if reasons := self._lacking(plant):
            measured = {event: found.as_measured() for event, found in oscillations.items()}
            return _not_tested(count, reasons) | entries.of_oscillations(measured, count)

        cycles = {k: 1 / o.frequency for k, o in oscillations.items() if o.cause is Cause.unstable}
        if cycles:
            events = [replace(e, own_cycle=cycles.get(k, 0.0)) for k, e in enumerate(self.events)]
            plant = Plant(self.model, replace(self, events=events).signals())
        suspect = sorted(k for k, found in oscillations.items() if found.cause >= Cause.undecided)
        sound = [event for event in range(count) if event not in suspect]
        parts = []
        if suspect:
            verdicts = [Verdict[oscillations[event].cause.name] for event in suspect]
            parts.append((suspect, self._unfitted(plant.with_events(suspect), verdicts)))
        if sound:
            parts.append((sound, self._fitted(plant.with_events(sound))))
        return entries.joined(parts, count) | entries.of_oscillations(oscillations, count)

    def _unfitted(self, plant: Plant, verdicts: list[Verdict]) -> Entries:
        playbacks = [play_back_unfitted(plant, self.prior, k) for k in range(len(plant.events))]
        doubt = "an oscillation is or may be forced in each of its events, so none is fitted"
        found = {"event_verdict": verdicts, "doubts": doubt if self.calibrates else ""}
        return entries.of_playbacks(playbacks, plant) | entries.of_prior(plant, self.prior) | found

    def _fitted(self, plant: Plant) -> Entries:
        try:
            found = assess(plant, self.prior, self.tolerance, self.calibrates)
            if not np.isfinite([found.misfit, found.fitted_misfit]).all():
                raise NoFit
        except _BREAKDOWNS:
            return _not_tested(len(plant.events), [_BROKE_DOWN])
        notes = []
        if found.doubts and (later := self._after_faults(plant, found)):
            plant, found = later
            notes.append(AFTER_FAULT)
        notes += [*plant.stated.notes, *(found.notes if self.calibrates else [])]
        notes += entries.notes_on(found, plant, self.tolerance)
        notes += [
            f"its {kind}, {model}, is left out, so the result is void if that acted"
            for kind, model in self.unmodelled
            if kind in _LEFT_OUT
        ]
        validation = entries.of_validation(found, plant, self.tolerance)
        return validation | entries.of_calibration(found, plant) | {"notes": "\n".join(notes)}

    def _after_faults(self, plant: Plant, whole: Assessment) -> tuple[Plant, Assessment] | None:
        """Fit again without the faults of the events that it misses; None if that is no cure."""
        firsts = [
            after_fault.first_frame_after_fault(event) if misfit > self.tolerance else 0
            for event, misfit in zip(plant.events, whole.misfit, strict=True)
        ]
        if not any(firsts):
            return None
        events = map(after_fault.from_frame, (event.recorded for event in plant.events), firsts)
        try:
            later = Plant(self.model, replace(self, events=[*events]).signals())
            found = assess(later, self.prior, self.tolerance, self.calibrates)
        except _BREAKDOWNS:
            return None
        matches = (found.misfit <= self.tolerance).all() and found.doubts == [NOT_SETTLED]
        is_cured = matches or not found.doubts
        if not (is_cured and np.isfinite([found.misfit, found.fitted_misfit]).all()):
            return None
        return later, after_fault.in_whole_events(found, firsts)

    def _lacking(self, plant: Plant) -> list[str]:
        """Name the parts of the plant that would act in a playback, and that we cannot model."""
        plays_field = all(event.plays_field for event in plant.events)
        in_field_voltage = (kinds.EXCITER, kinds.STABILISER, kinds.COMPENSATOR)
        layout, tables = self.parameters.layout, plant.stated.controllers
        parts = [lacking[:3] for lacking in (tables.lacking if tables else ())]
        parts += [(kind, model, "there is no such model here") for kind, model in self.unmodelled]
        of_machines = [
            f"its {'record' if kind == kinds.UNKNOWN else kind}, {model}, cannot be modelled: {why}"
            for kind, model, why in parts
            if kind not in _LEFT_OUT and not (plays_field and kind in in_field_voltage)
        ]
        return [*layout.lacking, *of_machines, *layout.lacking_inverter_controls]


def _not_tested(events: int, reasons: list[str]) -> Entries:
    return {"event_verdict": [Verdict.not_tested] * events, "doubts": "\n".join(reasons)}
