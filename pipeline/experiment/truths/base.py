"""The interface that every truth has."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from gridsweep.estimators.seeds import random_for
from models.dynamics.priors import load_factors, with_loads
from models.network.operating_point import OperatingPoint, initialise
from models.simulation.faults import FAULT_KINDS, Fault
from numerics.arrays import Array
from pipeline.config import schema
from pipeline.config.sweep import SweepRequest, Variations
from pipeline.experiment.systems import System, Timing
from pipeline.experiment.truths.event import Event, NoTruth, load_event
from pipeline.store.migration import last_corrected
from textfiles.errors import InputError

Settings = TypeVar("Settings")


@dataclass(frozen=True)
class Truth(Generic[Settings]):
    """Gives a fault's event, and says what holds for it. A fault goes by its `label`."""

    experiment: schema.Experiment
    settings: Settings  # the experiment's for this truth

    # Then the filters may be given its Q, and every seed has an event of its own.
    is_filters_model: ClassVar[bool] = False
    has_own_reference: ClassVar[bool] = False  # its angles need not be in the case's
    brings_faults: ClassVar[bool] = False  # and so their times and PMUs
    simulator: ClassVar[str] = ""  # whose events are tasks of their own

    @property
    def has_bound(self) -> bool:
        """Whether the Cramer-Rao bound of the filters' model holds for it."""
        return False

    def describe(self) -> str:
        """What a verdict rests on, in a few sentences."""
        raise NotImplementedError

    def fitted(self, request: SweepRequest) -> tuple[Variations, dict[str, Event]]:
        """The request's settings with whatever the truth settles, and any events that it brings."""
        return request.variations, {}

    def prepared(self, system: System) -> System:
        """Return the system with all that workers need to give its events, checked."""
        return system

    def notes(self, system: System) -> list[str]:
        return []

    def prepare_simulator(self) -> None:
        """Do once what workers that share a cache would otherwise each do."""

    def tripped_branch(self, system: System, label: str) -> int | None:
        return system.case.find_branch(label, "fault")[0]

    def withholds(self, label: str | None) -> bool:
        """Whether the grid-wide filters must find this event, or with no label, any."""
        return self.experiment.event.branch == "auto"

    def knows_event(self, label: str) -> bool:
        """Whether `tripped_branch` is all that happened, so that a finding can be scored."""
        return True

    def fault_kind(self, system: System, label: str, seed: int) -> str:
        return self.fault(system, label, seed).kind

    def fault(self, system: System, label: str, seed: int) -> Fault:
        branch, at_to_bus = system.case.find_branch(label, "fault")
        chosen = self.experiment.fault.model_dump()
        if chosen["kind"] == "random":
            random = random_for("kind", system.name, label, seed)
            chosen["kind"] = FAULT_KINDS[random.integers(len(FAULT_KINDS))]
        return Fault(branch=branch, at_to_bus=at_to_bus, **chosen)

    def event_file(self, system: System, label: str, seed: int) -> str:
        """The name under which an event is kept, which is a digest of all that it depends on."""
        return self._file_name(system, label, self._event_depends_on(system, label, seed))

    def event_path(self, system: System, label: str, seed: int, folder: Path) -> Path:
        """Return where a folder has the event, or will have it."""
        return folder / self.event_file(system, label, seed)

    def simulate(self, system: System, label: str, seed: int) -> Event:
        """The event for a `simulator`'s task to keep; it may raise `NoTruth`."""
        raise NotImplementedError

    def event(self, system: System, label: str, seed: int, folder: Path, lead_in: bool) -> Event:
        """Give a fault's event.

        At the system's PMUs. Without `lead_in`, it need have nothing before the clearing.
        """
        corrected = last_corrected(
            self.experiment.truth.kind, self.experiment.systems[system.name].path
        )
        kept = load_event(self.event_path(system, label, seed, folder), corrected)
        return kept.at(system, self.tripped_branch(system, label))

    def bound(self, system: System, label: str, event: Event, measurement: Array) -> Array:
        """Return the Cramer-Rao bound, (frame, state), if it `has_bound`."""
        raise NotImplementedError

    def timing(self, system: System) -> Timing:
        return Timing.of(system.case, self.experiment)

    def _file_name(self, system: System, label: str, depends_on: list[Any]) -> str:
        digest = hashlib.sha256(repr([system.name, label, *depends_on]).encode())
        return f"{digest.hexdigest()[:24]}.npz"

    def _event_depends_on(self, system: System, label: str, seed: int) -> list[Any]:
        return []


def true_loads(system: System, settings: schema.Simulated, label: str) -> dict[int, float]:
    """Draw the true loads. Each fault has a draw of its own, which all noise seeds share."""
    random = random_for("loads", system.name, label, settings.load_seed)
    return load_factors(system.case, settings.load_spread, random)


@lru_cache(maxsize=4)
def true_point(system: System, settings: schema.Simulated, label: str) -> OperatingPoint:
    if not settings.load_spread:
        return system.point
    return with_true_loads(system.point, true_loads(system, settings, label))


def with_true_loads(point: OperatingPoint, factors: dict[int, float]) -> OperatingPoint:
    try:
        return initialise(with_loads(point.case, factors))
    except InputError:
        raise NoTruth("the power flow has no solution with these loads") from None


def describe_loads(settings: schema.Simulated) -> str:
    text = (
        f" Its loads are {settings.load_spread:.0%} off the case's." if settings.load_spread else ""
    )
    if settings.load_kind != "impedance":
        text += f" Its loads draw constant {settings.load_kind}."
    return text
