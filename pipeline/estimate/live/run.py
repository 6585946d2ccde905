"""A live run, from the first attempt to connect to its page."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import filters
from models.operating_point import Array
from models.pmu import to_phasors
from pipeline.config.estimate import EstimateRequest, LiveSettings
from pipeline.estimate.grid_wide import NOISE_FRAMES
from pipeline.estimate.live.intake import Intake, Sample
from pipeline.estimate.live.source import Address, Source
from pipeline.estimate.live.spool import FILES, Spool
from pipeline.estimate.live.status import Status
from pipeline.estimate.results import publish
from pipeline.estimate.run import Subject
from pipeline.estimate.setup import Ending, Rows, Setup, finds_noise
from pipeline.experiment.knowledge import FIRST_FRAMES
from pipeline.experiment.systems import describe
from pipeline.recordings.channel_map import read_channel_map
from pipeline.recordings.frozen import FrozenWatch
from pipeline.recordings.reading import Recording
from pipeline.recordings.timestamps import seconds_from_clearing
from pipeline.runtime.errors import RunError
from pipeline.runtime.signals import stop_signals
from pipeline.store.folder import OutputFolder
from textfiles.errors import InputError

_MOST_WAITING = 600  # frames without a voltage, before a grid-wide filter can start


def run_live(request: EstimateRequest) -> int:
    """Estimate until Ctrl-C or the end of the window; the exit status is 1 if the run broke off."""
    settings, folder = request.settings, OutputFolder(request.output)
    assert isinstance(settings, LiveSettings)
    address = Address.of(settings.source)
    if (folder.existing() or (folder.path / FILES[0]).exists()) and not settings.overwrite:
        raise InputError(
            f"{folder.path} holds results; choose another output=, or add overwrite=true"
        )
    status, subject = Status(), Subject.of(request)
    intake = Intake(subject.case, read_channel_map(settings.recording.channels), status.say)
    _load_kernels(subject)
    source, failure = Source(address, settings.live, status.say), None
    with folder.locked(), stop_signals() as stop:
        run, patience = _Run(subject, settings, intake, status, folder), settings.live.give_up_after
        try:
            while not (stop or run.finished):
                for arrival in source.arrivals():
                    for sample in intake.samples(arrival):
                        run.take(sample)
                run.tick(source)
                if patience is not None and source.starved_for > patience and not source.is_open:
                    break
        except (filters.Halted, filters.Diverged) as error:
            run.ending = Ending(type(error).__name__.lower(), 0, str(error))
        except (InputError, RunError) as error:
            failure = error
        finally:
            source.close()
        ran = run.finish(source, failure)
    if failure:
        raise failure
    if not ran:
        causes = "".join(f"; {finding}" for finding in intake.findings)
        raise RunError(f"no frame came from {settings.source} that could be estimated{causes}")
    return int(run.ending.status != "ok")


def _load_kernels(subject: Subject) -> None:
    """Before connecting, so that no frame waits for them."""
    FrozenWatch([(0, "v")]).blank(np.ones((1, 1), complex))
    phasors = 1 + 1e-3 * np.random.default_rng(0).standard_normal((2, 30, 1, 2)) @ [1, 1j]
    setup = subject.set_up(
        Recording(np.arange(30) / 60, phasors[0], phasors[1], [0], 60.0, []), [True]
    )
    step = setup.stepper()
    for _ in range(2):
        step(np.array([1.0, 0, 1, 0]))


class _Run:
    """Waits for the frames that the filter needs to start, then estimates each as it comes."""

    def __init__(
        self,
        subject: Subject,
        settings: LiveSettings,
        intake: Intake,
        status: Status,
        folder: OutputFolder,
    ) -> None:
        self._subject, self._settings, self._intake = subject, settings, intake
        self._status, self._folder = status, folder
        self._waiting: list[tuple[float, Sample]] = []
        self._going: tuple[Setup, Callable[[Array], Rows], Spool] | None = None
        self._zero: float | None = None  # the first frame's time
        self._sites: list[str] = []
        self._has_estimated = False
        self.ending, self.finished = Ending(), False

    def take(self, sample: Sample) -> None:
        window, rate = self._settings.recording, self._intake.rate
        if self._zero is None:
            since = float(
                seconds_from_clearing([self._intake.origin], window.cleared_at, "the stream")[0][0]
            )
            self._zero = (
                round(since * rate) / rate
                if abs(since * rate - round(since * rate)) < 0.05
                else since
            )
        at, slack = self._zero + sample.number / rate, 0.35 / rate
        start = max(
            -math.inf if window.start is None else window.start,
            -math.inf if self._subject.branch is None else 0,
        )
        if self.finished or at < start - slack:
            return
        if window.stop is not None and at > window.stop - 1 / rate + slack:
            self.finished = True
            if at > window.stop + slack:
                return
        self._waiting = [*self._waiting[-_MOST_WAITING:], (at, sample)]
        if self._going or self._can_start():
            self._estimate()

    def tick(self, source: Source) -> None:
        if self._going:
            self._going[2].flush_if_due()
        self._status.show(self._intake.counts + source.counts, self._sites)

    def _can_start(self) -> bool:
        if self._subject.system is None:
            return True
        heard = sum(
            np.isfinite(to_phasors(sample.channels)[0]).any() for _, sample in self._waiting
        )
        enough = NOISE_FRAMES if any(finds_noise(self._settings)) else 0
        return int(heard) >= FIRST_FRAMES and len(self._waiting) >= enough

    def _estimate(self) -> None:
        if self._going is None:
            self._subject = self._subject.at_frequency(self._intake.frequency)
            intake, times = self._intake, np.array([at for at, _ in self._waiting])
            phasors = to_phasors(np.array([sample.channels for _, sample in self._waiting]))
            setup = self._subject.set_up(
                Recording(times, *phasors, intake.pmus, intake.rate, []), intake.complete
            )
            details = describe(self._settings.system, self._subject.details(intake.pmus))
            self._status.say("\n  ".join([details, *setup.findings]))
            if self._folder.store.exists():
                self._folder.discard()
            spool = Spool(
                self._folder.path,
                self._folder.staging,
                setup.labels,
                round(self._settings.live.keep * intake.rate),
            )
            self._going = setup, setup.stepper(), spool
            self._sites = [self._subject.case.sites[pmu] for pmu in setup.pmus]
        (_, step, spool), waiting, self._waiting = self._going, self._waiting, []
        for at, sample in waiting:
            spool.add(at, rows := step(sample.channels))
            if np.isfinite(sample.channels).any():
                self._status.count(at, sample.arrived, rows)
                self._has_estimated = self._has_estimated or rows.has_estimate

    def finish(self, source: Source, failure: Exception | None) -> bool:
        """Write the store and the page, if there is anything to write."""
        counts, status = self._intake.counts + source.counts, self._status
        status.show(counts, self._sites, final=True)
        if self._going is None or not self._going[2].count:
            return False
        setup, _, spool = self._going
        time, rows = spool.close()
        setup.review(time, rows)
        findings = [f"{what}: {count:,}" for what, count in counts.items()] + self._intake.findings
        findings.append(
            f"99% of estimates were out within {1e3 * status.latency(0.99):.2g} ms of their "
            "frame's arrival"
        )
        if len(time) < spool.count:
            findings.append(
                f"this page and the store cover the last {len(time):,} frames; "
                f"{' and '.join(FILES)} have all"
            )
        print("\n  ".join([f"{self._settings.source}:", *findings]))
        warnings = [f"The run broke off: {failure}."] * bool(failure)
        if status.furthest_behind:
            warnings.append(
                f"The estimates fell behind the stream, by up to {status.furthest_behind:.1f} s."
            )
        about = {
            "details": self._subject.details(self._intake.pmus),
            "findings": findings,
            "warnings": warnings,
            "appended": list(FILES),
        }
        if self.ending.status != "ok":
            self.ending = replace(self.ending, stop_frame=len(time))
        elif not self._has_estimated:
            self.ending = self.ending.unless_nothing_in(rows)
        publish(self._subject.request, self._subject.case, setup, time, rows, self.ending, about)
        return True
