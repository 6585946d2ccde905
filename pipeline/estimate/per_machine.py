"""`local` on a recording."""

from collections.abc import Callable

import numpy as np

from models.case import Case
from models.operating_point import Array
from models.pmu import to_phasors
from pipeline.config.estimate import EstimateSettings
from pipeline.estimate import diagnosis
from pipeline.estimate.setup import Ending, Rows, Setup, finds_noise, stated_noise
from pipeline.experiment.local.estimator import LocalEstimator
from pipeline.experiment.local.run import as_channels, rough_angles, run_local, total_nis
from pipeline.experiment.methods import check_local_options
from pipeline.experiment.systems import model_notes
from pipeline.recordings.reading import Recording
from textfiles.errors import InputError


class LocalSetup(Setup):
    """`complete` says which of the recording's `pmus` have both a voltage and a current."""

    def __init__(
        self,
        settings: EstimateSettings,
        case: Case,
        pmus: list[int],
        complete: list[bool],
        rate: float,
    ) -> None:
        check_local_options(settings.filter, settings.chosen)
        if not any(complete):
            raise InputError(
                "filter=local needs a machine's voltage, and its current or its P and Q"
            )
        self._settings, self._case, self._channels = settings, case, np.tile(complete, 4)
        used = [pmu for pmu, has_both in zip(pmus, complete, strict=True) if has_both]
        machines, detailed = (
            [case.machines[pmu] for pmu in used],
            settings.estimator.machines == "detailed",
        )
        self._stated = stated_noise(settings, case, used)
        finds = finds_noise(settings)
        self._estimator = LocalEstimator(
            machines,
            base_mva=case.base_mva,
            frequency=case.frequency,
            frame_rate=rate,
            noise_std="auto" if finds[0] else self._stated[0],
            current_noise_std="auto" if finds[1] else self._stated[1],
            parameter_uncertainty=settings.parameter_uncertainty,
            angles=rough_angles(case, used) if case.branches else None,
            simple=not detailed,
            **settings.chosen.options,
        )
        super().__init__(
            pmus=used, labels=self._estimator.state_labels, findings=model_notes(machines, detailed)
        )
        if lacking := [case.sites[pmu] for pmu in pmus if pmu not in used]:
            self.findings.append(
                f"not estimated, for want of a voltage or a current: {diagnosis.some(lacking)}"
            )
        if self._estimator.starts_at_each_frame:
            self.warnings.append(
                f"The frames are {1 / rate:g} s apart, which is over the filter's longest_gap, so "
                "each is estimated alone, as of a machine at rest, and the fit cannot be judged."
            )
        self.findings.append(
            f"the bands allow for errors of {settings.parameter_uncertainty:.0%} in the machines' "
            "figures (estimator.parameter_uncertainty)"
        )

    def run(self, recording: Recording) -> tuple[Rows, Ending]:
        measurements = recording.measurements[:, self._channels]
        done = run_local(self._estimator, measurements)
        result = done.result
        rows = Rows(
            result.mean,
            result.variance,
            measurements,
            result.innovation,
            result.innovation_variance,
            result.suspect,
            result.nis,
            done.widening,
        )
        return rows, Ending(
            result.status, -1 if result.status == "ok" else 0, result.message, result.repairs
        )

    def stepper(self) -> Callable[[Array], Rows]:
        def step(channels: Array) -> Rows:
            channels = channels[self._channels]
            estimate = self._estimator.step(*to_phasors(channels))
            return Rows(
                estimate.mean,
                estimate.variance,
                channels,
                *as_channels(estimate),
                total_nis(estimate.nis),
                estimate.widening,
            )

        return step

    def review(self, time: Array, rows: Rows) -> None:
        estimator, sites = self._estimator, [self._case.sites[pmu] for pmu in self.pmus]
        if any(finds := finds_noise(self._settings)):
            self.findings.append(diagnosis.noise_found(estimator.noise_std.max(axis=1)))
        if not all(finds):
            stated = np.where(np.array(finds)[:, None], np.nan, self._stated)
            self.warnings += diagnosis.noise_unlike(rows.measurement, stated)
        if not self._case.branches:  # a whole case has bases of its own
            findings, warnings = diagnosis.loading(rows.measurement, self._case, self.pmus)
            self.findings += findings
            self.warnings += warnings
        if never := [
            site for site, starts in zip(sites, estimator.starts, strict=True) if not starts
        ]:
            self.warnings.append(
                f"Nothing was estimated at bus {diagnosis.some(never)}, for want of a frame with "
                "both a voltage and a current."
            )
        for counts, what, into in (
            (
                estimator.starts - estimator.failures - 1,
                "started again after a gap that it could not bridge",
                self.findings,
            ),
            (estimator.failures, "The filter failed, and started again,", self.warnings),
        ):
            if named := [
                f"{site} ({count})" for site, count in zip(sites, counts, strict=True) if count > 0
            ]:
                into.append(f"{what} at bus {diagnosis.some(named)}")
