"""One machine's task, from its figures and its events to its entries in the store."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from models import model_kinds as kinds
from models.controllers.families import EXCITERS
from models.machines.equations import MachineConstants
from models.playback.figures import PlantFigures
from models.playback.terminals import Signals, Terminals
from pipeline.calibration.fitting.assessment import Assessment, assess
from pipeline.calibration.fitting.copies import NoRest, Plant
from pipeline.calibration.fitting.fit import NoFit
from pipeline.calibration.fitting.parameters import Prior
from pipeline.calibration.fitting.playback import recorded
from pipeline.runtime.versions import source_digest
from pipeline.store.plants import PLANT_VARIABLES, Verdict
from textfiles.errors import InputError

Entries = dict[str, Any]  # by the store's variables, for the events and figures that it has
_DEPENDS_ON = ("numerics", "models", "filters", "pipeline/calibration")


@dataclass(frozen=True)
class PlantJob:
    figures: PlantFigures
    frequency: float
    events: list[Terminals]
    prior: Prior
    tolerance: float
    calibrates: bool
    unmodelled: tuple[tuple[str, str], ...] = ()  # the kind and model of its other DYR records

    def digest(self) -> str:
        """Of all that its result depends on."""
        prior, figures = self.prior, [replace(own, place="") for own in self.figures.figures]
        parts = [
            self.figures.machine,
            self.figures.controllers,
            figures,
            source_digest(_DEPENDS_ON),
        ]
        parts += [prior.spreads.tolist(), prior.chosen.tolist(), prior.pmu_error]
        digest = hashlib.sha256(
            repr(
                [*parts, self.unmodelled, self.frequency, self.tolerance, self.calibrates]
            ).encode()
        )
        for event in self.events:
            digest.update(repr((event.period, event.quiet_frames)).encode())
            digest.update(b"" if event.frequency is None else event.frequency.tobytes())
            digest.update(np.column_stack([event.voltage, event.current, event.field]).tobytes())
        return digest.hexdigest()[:24]

    def run(self) -> Entries:
        machine = self.figures.machine
        reactance = float(MachineConstants.of([machine], self.frequency).x[0])
        has_exciter = any(
            c.figures and c.model in EXCITERS.by_name for c in self.figures.controllers
        )
        plays_field = machine.order > 2 and not has_exciter
        if machine.order == 2:  # it has no field to compare
            events = [replace(own, field=own.field * np.nan) for own in self.events]
        else:
            events = self.events
        signals = [Signals(own, reactance, plays_field) for own in events]
        entries: Entries = {
            "voltage": [abs(own.recorded.voltage) for own in signals],
            "measured": [*map(recorded, signals)],
        }
        try:
            with np.errstate(all="ignore"):  # a trial's overflow is seen in its cost
                entries |= self._assessed(Plant(self.figures, self.frequency, signals))
        except (NoFit, NoRest, np.linalg.LinAlgError, ArithmeticError, InputError):
            # A case's own checks raise the last, on figures that a fit has sent out of range.
            entries |= self._not_tested(["its fit broke down; check the bases and the units"])
        return {
            k: v for k, v in entries.items() if self.calibrates or not PLANT_VARIABLES[k].is_of_fit
        }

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
        verdict = next(
            v for v in (Verdict.fails, Verdict.passes, Verdict.too_mild) if v in verdicts
        )
        notes = [*plant.stated.altered, *(found.notes if self.calibrates else [])]
        for k in found.refuted:
            figure, change = self.figures.figures[k], np.expm1(found.intervals.likeliest[k])
            notes.append(
                f"{figure.model}'s {figure.label} seems to be {change:+.0%} from the stated one"
            )
        missed = np.flatnonzero(found.misfit > self.tolerance).tolist()
        if missed and all(plant.events[k].starts_in_motion for k in missed):
            notes.append(
                "it fails only events that begin in motion, so their unknown past may be the "
                "cause, such as a valve that was already at its limit"
            )
        if any(own.plays_field for own in plant.events):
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
        if spikes := sum(int(own.spikes.sum()) for own in plant.events):
            notes.append(f"frames with a gross error, left out: {spikes}")
        return {
            "verdict": verdict,
            "event_verdict": verdicts,
            "at_fault": ", ".join(found.at_fault) if verdict == Verdict.fails else "",
            "notes": "\n".join(notes),
            "playback": [own.simulated for own in found.stated],
            "error": [own.error for own in found.stated],
            "noise": [own.noise for own in found.stated],
            "response": [own.response for own in found.stated],
            "misfit": found.misfit,
        }

    def _calibration(self, found: Assessment) -> Entries:
        intervals, figures = found.intervals, self.figures
        likeliest = np.where(intervals.determined, intervals.written, intervals.likeliest)
        ends = figures.values(np.array([intervals.low, intervals.high]))
        in_model, slopes = figures.in_model(intervals.likeliest)
        entries: Entries = {
            "doubts": "\n".join(found.doubts),
            "fitted_playback": [own.simulated for own in found.fitted],
            "fitted_error": [own.error for own in found.fitted],
            "fitted_misfit": found.fitted_misfit,
            "fitted": figures.rounded(likeliest),
            "low": np.minimum(ends.min(axis=0), figures.rounded(likeliest)),
            "high": np.maximum(ends.max(axis=0), figures.rounded(likeliest)),
            "determined": intervals.determined,
            "in_model": in_model,
            "covariance": intervals.covariance * np.outer(slopes, slopes),
        }
        if found.left_out:
            event, playback = found.left_out
            shares = np.where(np.arange(len(self.events)) == event, 1, np.nan)
            entries["left_out_error"] = shares[:, None] * playback.error
            entries["left_out_playback"] = [
                playback.simulated if k == event else own.simulated[:0]
                for k, own in enumerate(found.stated)
            ]
        return entries
