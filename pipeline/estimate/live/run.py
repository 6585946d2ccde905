"""A live run, from the first attempt to connect to its page."""

import math
from collections import deque

import numpy as np

import filters
from gridsweep.estimators.base import Estimator
from gridsweep.estimators.run import Run
from gridsweep.recordings.channel_map import read_channel_map
from gridsweep.recordings.frozen import FrozenWatch
from gridsweep.recordings.timestamps import seconds_from_clearing
from models.pmus.channels import Channels
from pipeline.config.estimate import EstimateRequest, LiveSettings
from pipeline.estimate.live.intake import Intake, Sample
from pipeline.estimate.live.oscillations import OscillationWatch, load_playback
from pipeline.estimate.live.source import Address, Source
from pipeline.estimate.live.spool import Spool
from pipeline.estimate.live.status import Status
from pipeline.estimate.results import publish
from pipeline.estimate.setup import Setup
from pipeline.experiment.systems import describe
from pipeline.runtime.errors import RunError
from pipeline.runtime.signals import stop_signals
from pipeline.store.folder import LIVE_FILES, OutputFolder
from textfiles.errors import InputError

_MOST_WAITING = 1000  # frames, which is more than any estimator holds back


def run_live(request: EstimateRequest) -> int:
    """Estimate until Ctrl-C or the end of the window; the exit status is 1 if the run broke off."""
    settings = request.settings
    folder = OutputFolder(request.output)
    assert isinstance(settings, LiveSettings)
    address = Address.of(settings.source)
    if (folder.existing() or (folder.path / LIVE_FILES[0]).exists()) and not settings.overwrite:
        raise InputError(
            f"{folder.path} holds results; choose another output=, or add overwrite=true"
        )
    status = Status()
    setup = Setup.of(request)
    intake = Intake(setup.grid.case, read_channel_map(settings.recording.channels), status.say)
    _load_kernels(setup)
    source = Source(address, settings.live, status.say)
    failure = None
    with folder.locked(), stop_signals() as stop:
        run = _Run(setup, settings, intake, status, folder)
        patience = settings.live.give_up_after
        try:
            while not (stop or run.finished):
                for arrival in source.arrivals():
                    for sample in intake.samples(arrival):
                        run.take(sample)
                run.tick(source)
                if patience is not None and source.starved_for > patience and not source.is_open:
                    break
        except (filters.Halted, filters.Diverged) as error:
            run.failure = error
        except (InputError, RunError) as error:
            failure = error
        finally:
            source.close()
        ended = run.finish(source, failure)
    if failure:
        raise failure
    if not ended:
        causes = "".join(f"; {cause}" for cause in [*intake.findings, run.failure] if cause)
        raise RunError(f"no frame came from {settings.source} that could be estimated{causes}")
    return int(ended.status != "ok")


def _load_kernels(setup: Setup) -> None:
    """Load the kernels before connecting, so that no frame waits for them."""
    FrozenWatch([(0, "v")]).blank(np.ones((1, 1), complex))
    case, area = setup.grid.case, setup.grid.area
    if setup.method.kind.only_at_pmus:
        load_playback(case)
    if not case.machines:
        return
    machine = next(k for k, m in enumerate(case.machines) if not area or m.bus in area)
    estimator = setup.estimator(Channels.at_machines(case, [machine]), frame_rate=60.0)
    noise = 1e-3 * np.random.default_rng(0).standard_normal((_MOST_WAITING, 2))
    estimated = 0
    for phasors in estimator.plausible_frame() + noise:
        estimated += len(estimator.step(phasors))
        if estimated > 1:
            break


class _Run:
    """Estimates each frame within the window as it comes."""

    def __init__(
        self,
        setup: Setup,
        settings: LiveSettings,
        intake: Intake,
        status: Status,
        folder: OutputFolder,
    ) -> None:
        self._setup = setup
        self._settings = settings
        self._intake = intake
        self._status = status
        self._folder = folder
        self._waiting: deque[tuple[float, Sample]] = deque(maxlen=_MOST_WAITING)
        self._estimator: Estimator | None = None
        self._spool: Spool | None = None
        self._watch: OscillationWatch | None = None
        self._zero: float | None = None  # the first frame's time
        self._sites: list[str] = []
        self._last_news: object = None
        self._is_informed = False
        self.finished = False
        self.failure: filters.Halted | filters.Diverged | None = None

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
        at = self._zero + sample.number / rate
        slack = 0.35 / rate
        start = max(
            -math.inf if window.start is None else window.start,
            0 if self._setup.has_event else -math.inf,
        )
        if self.finished or at < start - slack:
            return
        if window.stop is not None and at > window.stop - 1 / rate + slack:
            self.finished = True
            if at > window.stop + slack:
                return
        if self._estimator is None:
            intake = self._intake
            self._setup = self._setup.at_frequency(self._intake.frequency)
            data = {"frame_rate": rate, "start_time": at, "incomplete": intake.incomplete}
            self._estimator = self._setup.estimator(intake.channels, **data)
        self._waiting.append((at, sample))
        if not (estimates := self._estimator.step(sample.phasors)):
            return
        spool = self._spool or self._begin(self._estimator)
        waiting = list(self._waiting)
        self._waiting.clear()
        for (at, sample), estimate in zip(waiting[-len(estimates) :], estimates, strict=True):
            spool.add(at, estimate)
            if self._watch:
                self._watch.add(at, estimate)
            if np.isfinite(sample.phasors).any():
                self._status.count(at, sample.arrived, estimate)
                self._is_informed = self._is_informed or estimate.is_informed
        for event in self._estimator.events[-1:]:
            # Again if another explanation takes the lead.
            news = event.began, event.candidates[0][:2] if event.candidates else None
            if event.candidates and news != self._last_news:
                self._last_news = news
                self._status.say(str(event))

    def tick(self, source: Source) -> None:
        if self._spool:
            self._spool.flush_if_due()
        for news in self._watch.news() if self._watch else ():
            self._status.say(news)
        self._status.show(self._intake.counts + source.counts, self._sites)

    def _begin(self, estimator: Estimator) -> Spool:
        folder = self._folder
        frames = round(self._settings.live.keep * self._intake.rate)
        details = describe(self._settings.system, self._setup.details(self._intake.channels))
        self._status.say("\n  ".join([details, *estimator.notes, *estimator.findings]))
        if folder.store.exists():
            folder.discard()
        self._sites = [*estimator.units_by_site]
        self._spool = Spool(folder.path, folder.staging, estimator.state_labels, frames)
        if estimator.only_at_pmus:
            self._watch = OscillationWatch(estimator)
        return self._spool

    def finish(self, source: Source, failure: Exception | None) -> Run | None:
        """Write the store and the page, if there is anything to write."""
        counts = self._intake.counts + source.counts
        status = self._status
        spool = self._spool
        status.show(counts, self._sites, final=True)
        if not (self._estimator and spool and spool.count):
            return None
        time, estimates = spool.close()
        self._estimator.review(time, estimates)
        findings = [f"{what}: {count:,}" for what, count in counts.items()] + self._intake.findings
        findings.append(
            f"99% of estimates were out within {1e3 * status.latency(0.99):.2g} ms of their "
            "frame's arrival"
        )
        if len(time) < spool.count:
            findings.append(
                f"this page and the store cover the last {len(time):,} frames; "
                f"{' and '.join(LIVE_FILES)} have all"
            )
        print("\n  ".join([f"{self._settings.source}:", *findings]))
        warnings = [f"The run broke off: {failure}."] if failure else []
        if status.furthest_behind:
            warnings.append(
                f"The estimates fell behind the stream, by up to {status.furthest_behind:.1f} s."
            )
        about = {
            "details": self._setup.details(self._intake.channels),
            "findings": findings,
            "warnings": warnings,
            "appended": list(LIVE_FILES),
        }
        run = Run(estimates) if self._is_informed else Run(estimates).unless_uninformed()
        if self.failure:
            halted = isinstance(self.failure, filters.Halted)
            run = Run(estimates, "halted" if halted else "diverged", len(time), str(self.failure))
        publish(self._setup.request, self._estimator, self._estimator.labelled(run, time), about)
        return run
