"""A system's settings made real: its case, operating point, PMUs and timing."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gridsweep.estimators.grid import Grid, read_area
from gridsweep.limits import MAX_FRAMES
from models.case import DETAILS, Case
from models.dynamics.paper import state_labels
from models.dynamics.stiffness import step_limit
from models.network.operating_point import initialise
from models.pmus import placement
from models.pmus.channels import Channel, Channels
from models.pmus.errors import PmuErrors
from models.readers import load_case, load_machines
from models.readers.native import format_case
from models.uncertain.observability import place_substations
from numerics.arrays import Array
from pipeline.config import schema
from textfiles.errors import InputError, first_few


@dataclass(frozen=True, eq=False, kw_only=True)
class System(Grid):
    """What the driver works out once, so that workers need no file but the store."""

    name: str
    pmus: tuple[int, ...]  # machine indices
    bus_channels: tuple[Channel, ...] = ()  # those of the PMUs at substations
    for_truth: Any = None  # what the truth has read beyond the case; its repr is digested
    truth_notes: tuple[str, ...] = ()

    @cached_property
    def channels(self) -> Channels:
        return Channels(Channels.at_machines(self.case, self.pmus).members + self.bus_channels)

    def rough_angles(self) -> Array:
        return self.point.delta

    @cached_property
    def state_labels(self) -> list[str]:
        """The states that a sweep stores and scores, which are those of the paper's model."""
        return state_labels(self.case)

    @cached_property
    def digests(self) -> dict[str, str]:
        """A digest of each part of the case; the paper's model depends on the first four alone."""
        machines = tuple(machine.simplified() for machine in self.case.machines)
        simple = replace(self.case, machines=machines, inverters=())
        names = ("base", "buses", "branches", "machines")
        parts = dict(zip(names, format_case(simple).split("\n["), strict=False))
        parts["machine details"] = repr(
            [getattr(m, name) for m in self.case.machines for name in DETAILS]
        )
        if self.for_truth:
            parts["generators and DYR records"] = repr(self.for_truth)
        return {part: _digest(text) for part, text in parts.items()}

    @cached_property
    def plant_digest(self) -> str:
        """A digest of the controllers and the saturation.

        It is apart from the `digests`, since those name the events that earlier versions kept.
        """
        kinds = [(m.saturation, m.curve, m.kis, m.kw) for m in self.case.machines]
        return _digest(repr([kinds, self.case.controllers]))

    @cached_property
    def inverter_digest(self) -> str:
        """A digest of the inverters with their controls, which is apart for the same reason."""
        return _digest(repr(self.case.inverters))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def case_details(
    grid: Grid, path: str | None, channels: Channels, notes: list[str]
) -> dict[str, Any]:
    """What a store keeps of the system, for its report."""
    case = grid.case
    pmus = channels.terminals()
    buses = dict.fromkeys(c.bus for c in channels.members if c.machine is None)
    return {
        "path": path,
        "buses": len(case.buses),
        "machines": len(case.machines),
        "states": sum(machine.order for machine in case.machines),
        "pmus": [case.sites[pmu] for pmu in pmus],
        "bus_pmus": [str(bus) for bus in buses],
        "area": [m.number for m in case.machines if m.bus in grid.area] if grid.area else None,
        "sites": {str(m.number): site for m, site in zip(case.machines, case.sites, strict=True)},
        "notes": [*case.notes, *notes],
    }


def describe(name: str, details: dict[str, Any]) -> str:
    counts = ", ".join(
        f"{details[many]:,} {one if details[many] == 1 else many}"
        for one, many in (("bus", "buses"), ("machine", "machines"), ("state", "states"))
    )
    pmus, buses = details["pmus"], details["bus_pmus"]
    sites = [f"PMUs at {', '.join(pmus)}" if len(pmus) <= 12 else f"{len(pmus):,} PMUs"]
    substations = [f"PMUs at the substations {first_few(buses, 30)}"] if buses else []
    listed = ", and ".join((sites if pmus else []) + substations)
    return "\n  ".join([f"{name}: {counts}, {listed}", *details["notes"]])


def pmu_errors(experiment: schema.Experiment) -> PmuErrors:
    return PmuErrors(**experiment.pmu.model_dump(exclude={"frame_rate", "window"}))


def read_case(name: str, settings: schema.System, needs_network: bool = True) -> Case:
    place = f"systems.{name}"
    if settings.path is None and settings.dynamics and not needs_network:
        case = load_machines(settings.dynamics, settings.base_mva or 100.0)
        return _at_frequency(replace(case, states_frequency=False), settings.frequency)
    if settings.path is None:
        alone = "" if needs_network else f", or a machine table alone as {place}.dynamics"
        raise InputError(f"{place}.path: give the case file, as in {place}.path=grid.raw{alone}")
    case = load_case(settings.path, settings.dynamics)
    if settings.base_mva not in (None, case.base_mva):
        raise InputError(f"{place}.base_mva: the case has its own, {case.base_mva:g}")
    if not (case.machines or (case.inverters and not needs_network)):
        raise case.error(
            "there is no machine model; give a DYR file or a machine table as dynamics"
        )
    return _at_frequency(case, settings.frequency)


def _at_frequency(case: Case, frequency: float | None) -> Case:
    return replace(case, frequency=frequency, states_frequency=True) if frequency else case


def build_system(name: str, settings: schema.System) -> System:
    place = f"systems.{name}"
    case = read_case(name, settings)
    point = initialise(case)

    count = len(case.machines)
    if isinstance(settings.pmus, list):
        pmus = [case.find_machine(site, f"{place}.pmus") for site in settings.pmus]
        if len(set(pmus)) < len(pmus):
            raise InputError(f"{place}.pmus: a site is listed twice")
    elif settings.pmus in ("all", count):
        pmus = list(range(count))
    elif int(settings.pmus) > count:
        raise InputError(
            f"{place}.pmus: {settings.pmus} PMUs for {count} machines; list buses as "
            f"[{settings.pmus}]"
        )
    elif (states := sum(machine.order for machine in case.machines)) > placement.MAX_STATES:
        raise InputError(
            f"{place}.pmus: placement takes up to {placement.MAX_STATES} states, not {states}; "
            "list the buses"
        )
    else:
        gramians = placement.gramians(
            point, 2 * step_limit(point).substeps(placement.SAMPLE_PERIOD)
        )
        pmus = placement.place_greedily(gramians, int(settings.pmus))
    area = read_area(case, settings.area, f"{place}.area")
    sites = settings.bus_pmus
    if isinstance(sites, int):
        buses = area or case.bus_index.keys()
        if sites > len(buses):
            raise InputError(
                f"{place}.bus_pmus: {sites} PMUs for {len(buses)} buses; list buses as [{sites}]"
            )
        sites = [*place_substations(point, Channels.at_machines(case, pmus), area, sites)]
    listed = (c for site in sites for c in Channel.at_substation(case, site, f"{place}.bus_pmus"))
    if not (bus_channels := tuple(sorted({*listed}, key=Channel.order))) and not pmus:
        raise InputError(f"{place}: there is no PMU; list some in pmus or in bus_pmus")
    return System(case, area=area, name=name, pmus=tuple(sorted(pmus)), bus_channels=bus_channels)


@dataclass(frozen=True)
class Timing:
    frame_rate: float
    steps_per_frame: int  # of the truth, each with its own process noise
    frames: int  # with the one at t = 0

    @classmethod
    def of(cls, case: Case, experiment: schema.Experiment) -> "Timing":
        frame_rate = experiment.pmu.frame_rate or case.frequency
        rate = experiment.simulation.rate or 2 * case.frequency
        steps = round(rate / frame_rate)
        frames = int(experiment.simulation.duration * frame_rate + 1e-6)
        if abs(steps * frame_rate - rate) > 1e-9 * rate:
            raise InputError(
                f"pmu.frame_rate: {frame_rate:g} does not divide simulation.rate, {rate:g}; "
                f"set that to a multiple, such as {2 * frame_rate:g}"
            )
        if not 1 <= frames <= MAX_FRAMES or frames * steps > 10 * MAX_FRAMES:
            raise InputError(
                f"simulation.duration: gives {frames:,} frames; the range is 1 to {MAX_FRAMES:,}"
            )
        return cls(frame_rate, steps, frames + 1)

    @property
    def step(self) -> float:
        return 1 / (self.frame_rate * self.steps_per_frame)

    @property
    def steps(self) -> int:
        return (self.frames - 1) * self.steps_per_frame

    @property
    def times(self) -> list[float]:
        return (np.arange(self.frames) / self.frame_rate).tolist()

    def snapshot_frames(self, setting: int | str) -> list[int]:
        """Evenly spaced, and ending with the last frame."""
        if isinstance(setting, str) or setting >= self.frames:
            return list(range(self.frames))
        return [round((self.frames - 1) * k / setting) for k in range(1, setting + 1)]
