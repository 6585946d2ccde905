"""A recording that has been read and checked."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gridsweep.recordings.frequency import check_nominal, lacks_angle
from models.case import Case
from models.plants.finding import MeasuredPlant, measured_plants
from models.pmus.channels import Channel, Channels
from numerics.arrays import Array, Complex
from textfiles.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Recording:
    """Phasors in evenly timed frames, at a case's machines, buses and branches.

    Attributes:
        path: the file.
        time: (frame,), in seconds from the clearing.
        phasors: (frame, channel), complex, in pu on the system base, and NaN where missing.
            Currents flow out of machines, and from a branch's first bus.
        channel_names: such as `3_v`, `3_i` and `4-5_i`.
        rate: frames a second.
        findings: what the reader dropped, mended or doubts, as the commands print it.
        frequency: the nominal one in Hz, if the file states it.
    """

    path: Path
    time: Array = field(repr=False)
    phasors: Complex = field(repr=False)
    channel_names: list[str]
    rate: float
    findings: list[str]
    frequency: float | None
    # The voltages of the `pmus`, their currents, and then any others.
    channels: Channels = field(repr=False)
    base_mva: float = field(repr=False)
    # By machine and kind, what a plant measures besides phasors, in pu.
    plant: dict[tuple[int, str], Array] = field(repr=False)
    # By machine, the frequency in rad/s off nominal, where the angles are only its integral.
    integrated: dict[int, Array] = field(repr=False)
    # About time 0, which matter only to a filter that is told of a trip then.
    assumptions: list[str] = field(repr=False)

    @property
    def pmus(self) -> list[int]:
        """The indices of the machines that have a PMU."""
        return [*self.channels.terminals()]

    @property
    def voltage(self) -> Complex:
        """The voltages of the `pmus`, (frame, pmu)."""
        return self.phasors[:, : len(self.pmus)]

    @property
    def current(self) -> Complex:
        """The currents of the `pmus`, (frame, pmu)."""
        return self.phasors[:, len(self.pmus) : 2 * len(self.pmus)]

    @property
    def incomplete(self) -> frozenset[int]:
        """The machines that never have both phasors in one frame."""
        is_whole = (np.isfinite(both).any() for both in (self.voltage + self.current).T)
        return frozenset(pmu for pmu, whole in zip(self.pmus, is_whole, strict=True) if not whole)

    def plants(self, case: Case) -> list[MeasuredPlant]:
        """Find the plants that it measures, in the case that it was read with."""
        empty = np.flatnonzero(np.isnan(self.phasors).all(axis=0)).tolist()
        return measured_plants(case, self.channels, empty)

    def check_case(self, case: Case) -> None:
        """Raise `InputError` unless the channels mean in this case what they did when read."""
        place = f"{self.path} was read with another case"
        channels = tuple(Channel.named(case, name, place) for name in self.channel_names)
        if channels != self.channels.members or case.base_mva != self.base_mva:
            raise InputError(f"{place}; read it again with this one")
        if self.frequency:
            check_nominal(self.frequency, case, str(self.path))

    def check_angles(self, case: Case) -> None:
        """Raise `InputError` if a machine has only a frequency in the place of its angle."""
        for machine in self.integrated:
            raise lacks_angle(str(self.path), case.sites[machine])
