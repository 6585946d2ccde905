"""One machine's task, from its parameters and its events to its entries in the results."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridsweep.calibration.fitting.assessment import Assessment, assess
from gridsweep.calibration.fitting.copies import NoRest, Plant
from gridsweep.calibration.fitting.likelihood import NoFit
from gridsweep.calibration.fitting.misfit import recorded
from gridsweep.calibration.fitting.unknowns import Prior
from gridsweep.calibration.variables import Verdict, variables_of
from models import model_kinds as kinds
from models.controllers.families import EXCITERS
from models.machines.equations import MachineConstants
from models.playback.parameters import PlantParameters
from models.playback.terminals import Signals, Terminals
from textfiles.errors import InputError

Entries = dict[str, Any]  # by the names of `PLANT_VARIABLES`, for its own events and parameters

# A case's own checks raise the last, on parameters that a fit has sent out of range.
_BREAKDOWNS = (NoFit, NoRest, np.linalg.LinAlgError, ArithmeticError, InputError)


@dataclass(frozen=True, kw_only=True)
class PlantJob:
    """All that one plant's result depends on."""

    parameters: PlantParameters
    frequency: float
    events: list[Terminals]
    prior: Prior
    tolerance: float
    calibrates: bool
    unmodelled: tuple[tuple[str, str], ...] = ()  # the kind and model of its other DYR records

    def run(self) -> Entries:
        """Test the plant. A fit that breaks down is a result, and no error."""
        signals = self.signals()
        entries: Entries = {
            "voltage": [abs(event.recorded.voltage) for event in signals],
            "measured": [recorded(event) for event in signals],
        }
        try:
            with np.errstate(all="ignore"):  # a trial's overflow is seen in its cost
                entries |= self._assessed(Plant(self.parameters, self.frequency, signals))
        except _BREAKDOWNS:
            entries |= self._not_tested(["its fit broke down; check the bases and the units"])
        wanted = variables_of(self.calibrates)
        return {name: values for name, values in entries.items() if name in wanted}

    def signals(self) -> list[Signals]:
        """Make each event ready to drive the model."""
        machine, controllers = self.parameters.machine, self.parameters.controllers
        reactance = float(MachineConstants.of([machine], self.frequency).x[0])
        has_exciter = any(c.figures and c.model in EXCITERS.by_name for c in controllers)
        events = self.events
        if machine.order == 2:  # it has no field to compare
            events = [replace(event, field=event.field * np.nan) for event in events]
        plays_field = machine.order > 2 and not has_exciter
        return [Signals(event, reactance, plays_field) for event in events]

    def _assessed(self, plant: Plant) -> Entries:
        if reasons := self._lacking(plant):
            return self._not_tested(reasons)
        found = assess(plant, self.prior, self.tolerance, self.calibrates)
        if not np.isfinite([found.misfit, found.fitted_misfit]).all():
            raise NoFit
        return self._validation(found, plant) | self._calibration(found)

    def _lacking(self, plant: Plant) -> list[str]:
        """Name the parts of the plant that would act in a playback, and that we cannot model."""
        plays_field = all(event.plays_field for event in plant.events)
        in_field_voltage = (kinds.EXCITER, kinds.STABILISER, kinds.COMPENSATOR)
        parts = [(lacking.kind, lacking.model, lacking.why) for lacking in plant.stated.lacking]
        parts += [(kind, model, "there is no such model here") for kind, model in self.unmodelled]
        return [
            f"its {'record' if kind == kinds.UNKNOWN else kind}, {model}, cannot be modelled: {why}"
            for kind, model, why in parts
            if kind not in kinds.LIMITERS and not (plays_field and kind in in_field_voltage)
        ]

    def _not_tested(self, reasons: list[str]) -> Entries:
        verdicts = [Verdict.not_tested] * len(self.events)
        return {"verdict": verdicts[0], "event_verdict": verdicts, "doubts": "\n".join(reasons)}

    def _validation(self, found: Assessment, plant: Plant) -> Entries:
        tested = Verdict.fails if found.refuted else Verdict.passes
        verdicts = np.where(found.is_tested, tested, Verdict.too_mild)
        verdicts[found.misfit > self.tolerance] = Verdict.fails
        by_precedence = Verdict.fails, Verdict.passes, Verdict.too_mild
        verdict = next(verdict for verdict in by_precedence if verdict in verdicts)
        return {
            "verdict": verdict,
            "event_verdict": verdicts,
            "at_fault": ", ".join(found.at_fault) if verdict == Verdict.fails else "",
            "notes": "\n".join(self._notes(found, plant)),
            "playback": [playback.simulated for playback in found.stated],
            "error": [playback.error for playback in found.stated],
            "noise": [playback.noise for playback in found.stated],
            "response": [playback.response for playback in found.stated],
            "misfit": found.misfit,
        }

    def _notes(self, found: Assessment, plant: Plant) -> list[str]:
        notes = [*plant.stated.altered, *(found.notes if self.calibrates else [])]
        for k in found.refuted:
            parameter = self.parameters.parameters[k]
            change = np.expm1(found.intervals.likeliest[k])
            notes.append(
                f"{parameter.model}'s {parameter.label} seems to be {change:+.0%} from the stated "
                "one"
            )
        missed = np.flatnonzero(found.misfit > self.tolerance).tolist()
        if missed and all(plant.events[k].starts_in_motion for k in missed):
            notes.append(
                "it fails only events that begin in motion, so their unknown past may be the "
                "cause, such as a valve that was already at its limit"
            )
        if any(event.plays_field for event in plant.events):
            notes.append("its measured E_fd is played in, for want of a model of its exciter")
        notes += [
            f"its {kind}, {model}, is left out, so the result is void if that acted"
            for kind, model in self.unmodelled
            if kind in kinds.LIMITERS
        ]
        if any(event.frequency is not None for event in self.events):
            notes.append(
                "its voltage's angle is the integral of its frequency, so a fault tests less, and "
                "the intervals are wider"
            )
        if spikes := sum(int(event.spikes.sum()) for event in plant.events):
            notes.append(f"frames with a gross error, left out: {spikes}")
        return notes

    def _calibration(self, found: Assessment) -> Entries:
        intervals, parameters = found.intervals, self.parameters
        changes = np.where(intervals.determined, intervals.written, intervals.likeliest)
        fitted = parameters.rounded(changes)
        # A negative parameter's ends change places.
        ends = parameters.values(np.array([intervals.low, intervals.high]))
        in_model, slopes = parameters.in_model(intervals.likeliest)
        entries: Entries = {
            "doubts": "\n".join(found.doubts),
            "fitted_playback": [playback.simulated for playback in found.fitted],
            "fitted_error": [playback.error for playback in found.fitted],
            "fitted_misfit": found.fitted_misfit,
            "fitted": fitted,
            "low": np.minimum(ends.min(axis=0), fitted),
            "high": np.maximum(ends.max(axis=0), fitted),
            "determined": intervals.determined,
            "in_model": in_model,
            "covariance": intervals.covariance * np.outer(slopes, slopes),
        }
        if found.left_out:
            event, playback = found.left_out
            errors = np.full((len(self.events), len(playback.error)), np.nan)
            errors[event] = playback.error
            courses = [playback.simulated[:0]] * len(self.events)
            courses[event] = playback.simulated
            entries |= {"left_out_error": errors, "left_out_playback": courses}
        return entries
