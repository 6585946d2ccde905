"""A grid-wide filter on a recording."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import filters
from filters.adaptive import Adaptive
from filters.wrapped import Wrapped
from models.operating_point import Array
from models.pmu_noise import noise_levels
from pipeline.config.estimate import EstimateSettings
from pipeline.estimate import diagnosis
from pipeline.estimate.setup import Ending, Rows, Setup, finds_noise, stated_noise
from pipeline.experiment.ingredients import Ingredients
from pipeline.experiment.knowledge import foreign_knowledge
from pipeline.experiment.methods import find_method
from pipeline.experiment.systems import System, check_covariances_fit
from pipeline.recordings.reading import Recording
from textfiles.errors import InputError

NOISE_FRAMES = 120  # the first ones, from which `auto` takes the noise levels

_FRESH_FOR = 0.25  # seconds after the clearing, within which the filter's own prior holds
_LEAST_NOISE = 2e-4  # pu of a machine's rating, for all that the model leaves out


class GridWideSetup(Setup):
    """`recording` need only be the first frames; `branch` tripped at its time 0."""

    def __init__(
        self,
        settings: EstimateSettings,
        system: System,
        branch: int | None,
        recording: Recording,
        modules: Path | None,
    ) -> None:
        system.check_fits_a_dense_filter(f"filter={settings.filter}")
        chosen, estimator, period = settings.chosen, settings.estimator, 1 / recording.rate
        substeps, detailed = chosen.substeps or estimator.substeps, estimator.machines == "detailed"
        given = Ingredients(
            prior=chosen.prior or settings.prior,
            period=period,
            substeps=system.substeps(substeps, period, detailed),
            detailed=detailed,
            unknown_inputs=estimator.unknown_inputs,
            adaptive=estimator.adaptive,
            parameter_uncertainty=settings.parameter_uncertainty,
            load_uncertainty=estimator.load_uncertainty,
        )
        self._settings, self._case = settings, system.case
        self._model = model = given.model(system.point, recording.pmus, branch)
        method = find_method(settings.filter, chosen, model, modules)
        self._factory = given.wrapped(method.factory, model, branch)
        self._shown = ~np.isin(model.state_types, ("kd", "kq"))  # the dampers interest no one
        labels = np.array(model.state_labels)[self._shown].tolist()
        super().__init__(pmus=recording.pmus, labels=labels, uses_later_data=method.uses_later_data)
        self.findings += system.model_notes(detailed)
        self.findings += filter(None, [system.stiffness_note(substeps, period, detailed)])

        fresh = branch is not None and recording.time[0] <= _FRESH_FOR
        self._lead = max(round(recording.time[0] * recording.rate), 0) if fresh else 0
        if not fresh:
            self.findings.append(
                "there is no clearing near the first frame, so the prior is a wide one about the "
                "case's equilibrium"
            )
        self._noise = self._noise_levels(recording)
        knowledge = foreign_knowledge(
            model,
            given.prior,
            settings.drift,
            self._from_the_prior(recording),
            self._noise.repeat(2, axis=0).ravel() ** 2,
            branch=branch if fresh else None,
            own_reference=True,
        )
        self._arguments: dict[str, Any] = {**knowledge.known, **chosen.options}
        self._arguments["divergence_limit"] = estimator.divergence_limit
        self._mismatch = knowledge.mismatch
        self.findings.append(
            "angles keep the recording's reference, about "
            f"{np.degrees(knowledge.reference):+.0f} degrees from the case's"
        )

    def _noise_levels(self, recording: Recording) -> Array:
        """(voltage or current, pmu)."""
        settings = self._settings
        levels = stated_noise(settings, self._case, self.pmus)
        least = _LEAST_NOISE * levels / levels[0]
        for k in np.flatnonzero(finds_noise(settings)):
            found = noise_levels((recording.voltage, recording.current)[k][:NOISE_FRAMES]).max(
                axis=0
            )
            if np.isnan(found).all() and not k:
                raise InputError(
                    "pmu.noise_std: there are too few frames in a row to find it; give a number"
                )
            levels[k] = np.where(np.isnan(found), levels[k], np.hypot(found, least[k]))
        if any(finds_noise(settings)):
            self.findings.append(diagnosis.noise_found(levels))
        return levels

    def _from_the_prior(self, recording: Recording) -> Array:
        return np.vstack(
            [np.full((self._lead, 4 * len(self.pmus)), np.nan), recording.measurements]
        )

    def _widening(self, running: filters.Filter) -> Array:
        while isinstance(running, Wrapped):
            if isinstance(running, Adaptive):
                return running.factors[self._model.pmus]
            running = running.inner
        return np.ones(len(self.pmus))

    def run(self, recording: Recording) -> tuple[Rows, Ending]:
        measurements, kept = self._from_the_prior(recording), slice(self._lead, None)
        if self.uses_later_data:
            check_covariances_fit(
                len(measurements), len(self._shown), f"filter={self._settings.filter}"
            )
        widening = np.full((len(measurements), len(self.pmus)), np.nan)

        def observe(frame: int, running: filters.Filter) -> None:
            widening[frame] = np.nan if self.uses_later_data else self._widening(running)

        result = filters.estimate(
            self._factory, self._model, measurements, observer=observe, **self._arguments
        )
        by_frame = (
            measurements,
            result.innovation,
            result.innovation_variance,
            result.suspect,
            result.nis,
            widening,
        )
        states = result.mean[:, self._shown], result.variance[:, self._shown]
        rows = Rows._make(part[kept] for part in (*states, *by_frame))
        stop = -1 if result.stop_frame is None else max(result.stop_frame - self._lead, 0)
        return rows, Ending(result.status, stop, result.message, result.repairs)

    def stepper(self) -> Callable[[Array], Rows]:
        if self.uses_later_data:
            raise InputError(
                f"filter={self._settings.filter} is a smoother, and needs a whole recording"
            )
        stream = filters.Stream(self._factory, self._model, **self._arguments)
        nothing = np.full(4 * len(self.pmus), np.nan)
        for _ in range(self._lead - 1):
            stream.step(nothing)
        at_the_prior = not self._lead

        def step(channels: Array) -> Rows:
            nonlocal at_the_prior
            if at_the_prior:
                mean, variance, seen = stream.filter.mean, stream.filter.variance, None
            else:
                mean, variance, seen = stream.step(channels)
            at_the_prior, seen = False, seen or filters.Innovation(nothing, nothing, np.nan)
            suspect = np.isin(np.arange(len(channels)), seen.suspects)
            return Rows(
                mean[self._shown],
                variance[self._shown],
                channels,
                seen.residual,
                seen.variance,
                suspect,
                np.array(seen.nis),
                self._widening(stream.filter),
            )

        return step

    def review(self, time: Array, rows: Rows) -> None:
        if not all(finds_noise(self._settings)):
            self.warnings += diagnosis.noise_unlike(rows.measurement, self._noise)
        self.warnings += diagnosis.unknown_disturbance(
            time, rows, self._case, self.pmus, self._mismatch
        )
        angles = rows.estimate[:, : len(self._case.machines)]
        self.warnings += diagnosis.lost_synchronism(time, angles, self._case)
