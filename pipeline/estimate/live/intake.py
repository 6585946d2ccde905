"""A stream's frames, in whatever state they come, as one row of phasors for each frame period."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from models.case import Case
from models.operating_point import Array
from models.pmu import to_channels
from pipeline.estimate.live.source import Arrival
from pipeline.recordings import checks
from pipeline.recordings.assembly import Assembly
from pipeline.recordings.binding import bind
from pipeline.recordings.c37118.data import DataLayout
from pipeline.recordings.channel_map import ChannelMap, own_layout
from pipeline.recordings.frozen import FrozenWatch
from pipeline.recordings.reading import LARGEST_SAMPLE
from pipeline.recordings.sheet import folded
from pipeline.recordings.timestamps import Stamp, epoch_stamp
from pipeline.runtime.errors import RunError
from textfiles.errors import InputError

_CHECKED_FRAMES = 60
_TRUSTED_LEAP = 2.0  # seconds that a time stamp may run ahead before a second one must agree
_MOST_FILLED = 60.0  # seconds of a gap that are stepped through


class Sample(NamedTuple):
    number: int  # of frame periods since the first
    channels: Array  # NaN throughout for a frame that never came
    arrived: float


class Intake:
    """`pmus`, `complete`, `rate` and `origin` are known from the first sample on."""

    def __init__(self, case: Case, mapping: ChannelMap | None, say: Callable[[str], None]) -> None:
        self._case, self._mapping, self._say = case, mapping, say
        self._layout: DataLayout | None = None
        self._first_values: list[Array] | None = []
        self._start: tuple[int, float] | None = None
        self._last, self._shift = -1, 0
        self._leap: tuple[int, Arrival] | None = None
        self._late: tuple[int, int] = 0, 0  # the last late frame's number, and how many in a row
        self.pmus: list[int] = []
        self.complete: list[bool] = []
        self.rate = 0.0
        self.origin = Stamp(0.0)
        self.counts: Counter[str] = Counter()
        self.findings: list[str] = []

    def samples(self, arrival: Arrival) -> Iterator[Sample]:
        if arrival.layout is not self._layout:
            self._follow(arrival)
        frame = arrival.frame
        fraction = (frame.fraction & 0xFFFFFF) / arrival.configuration.time_base
        if self._start is None:
            self._start, self.origin = (
                (frame.seconds, fraction),
                epoch_stamp(frame.seconds, fraction),
            )
        number = (
            round((frame.seconds - self._start[0] + fraction - self._start[1]) * self.rate)
            + self._shift
        )
        leap, self._leap = self._leap, None
        if (
            leap
            and 0 < number - leap[0] <= _TRUSTED_LEAP * self.rate
            and leap[1].layout is self._layout
        ):
            yield from self._accept(*leap)
        elif leap:
            self.counts["frames with a stray time"] += 1
        if number - self._last > _TRUSTED_LEAP * self.rate:
            self._leap = number, arrival
        elif number > self._last:
            yield from self._accept(number, arrival)
        else:
            self._late = number, (self._late[1] + 1 if number > self._late[0] else 1)
            self.counts["late or repeated frames"] += 1
            if self._late[1] > _TRUSTED_LEAP * self.rate:
                # They are not late: the clock was set back.
                self._say(
                    f"the source's clock went back by {(self._last - number) / self.rate:.3g} s; "
                    "times run on from here"
                )
                self._shift += self._last + self._late[1] - number
                self.counts["times that the clock went back"] += 1

    def _accept(self, number: int, arrival: Arrival) -> Iterator[Sample]:
        self.counts["lost frames"] += number - self._last - 1
        nothing = np.full(4 * len(self.pmus), np.nan)
        for lost in range(max(self._last + 1, number - round(_MOST_FILLED * self.rate)), number):
            yield Sample(lost, nothing, arrival.at)
        self._last, self._late = number, (0, 0)
        self.counts["frames"] += 1
        yield Sample(number, self._channels(arrival), arrival.at)

    def _channels(self, arrival: Arrival) -> Array:
        assembly, row = self._assembly, arrival.layout.decode(arrival.frame.body)
        flagged = assembly.flagged(row)
        self.counts["frames with a PMU flagged as bad"] += bool(flagged.any())
        values = assembly.scaled(row, flagged)
        values[abs(values) > LARGEST_SAMPLE] = np.nan
        if self._first_values is not None:
            self._first_values.append(values[0])
            if len(self._first_values) == _CHECKED_FRAMES:
                self._check(np.array(self._first_values))
                self._first_values = None
        measured, before = assembly.measured(values), self._watch.counts.sum()
        self._watch.blank(measured)
        self.counts["frames with a frozen phasor"] += bool(self._watch.counts.sum() > before)
        voltage, current = assembly.at_terminals(measured)
        channels = np.full((4, len(self.pmus)), np.nan)
        channels[:, self._places] = to_channels(voltage[0], current[0]).reshape(4, -1)[
            :, self._kept
        ]
        return channels.ravel()

    def _check(self, values: Array) -> None:
        assembly = self._assembly
        checks.check_columns(assembly, values, self._case)
        phasors = assembly.at_terminals(assembly.measured(values))
        for doubt in checks.check_directions(assembly, *phasors, self._case, "the stream"):
            self._note(doubt)

    def _note(self, finding: str) -> None:
        if finding not in self.findings and len(self.findings) < 50:
            self.findings.append(finding)
            self._say(finding)

    def _follow(self, arrival: Arrival) -> None:
        """Take up a configuration. After the first, a PMU that has left is missing from then on."""
        names, first = arrival.layout.names, self._layout is None
        if not first and arrival.configuration.rate != self.rate:
            raise RunError(
                f"the stream's rate changed from {self.rate:g} to "
                f"{arrival.configuration.rate:g} frames a second"
            )
        mapping, own, there = self._mapping, own_layout(names, self._case), set(map(folded, names))
        if mapping is None or (
            own.channels and set(arrival.layout.units.values()) == {"pu", "rad"}
        ):
            mapping = own  # pipeline.replay has applied the map already
        elif not first:
            columns = mapping.columns()
            gone = {
                name.partition("_")[0]
                for name, c in columns.items()
                if folded(c.column) not in there
            }
            mapping = mapping.model_copy(
                update={
                    "channels": {
                        n: c for n, c in columns.items() if n.partition("_")[0] not in gone
                    }
                }
            )
        try:
            binding = bind(mapping, names, self._case, "the stream")
        except InputError as error:
            listed = ", ".join(
                name.removesuffix(":mag") for name in names[:400] if name.endswith(":mag")
            )
            raise (InputError if first else RunError)(
                f"{error}. Its phasors are: {listed[:600]}"
            ) from None
        self._assembly = assembly = Assembly(binding, names, arrival.layout.units, self._case)
        self._layout, self._watch = arrival.layout, FrozenWatch(assembly.phasors)
        self._first_values = []
        if first:
            self.pmus, self.rate = assembly.pmus, arrival.configuration.rate
            kinds = set(assembly.phasors)
            self.complete = [
                (pmu, "v") in kinds and bool({(pmu, "i"), (pmu, "s")} & kinds) for pmu in self.pmus
            ]
        self._kept = [k for k, pmu in enumerate(assembly.pmus) if pmu in self.pmus]
        self._places = [self.pmus.index(assembly.pmus[k]) for k in self._kept]
        if gone := {self._case.sites[pmu] for pmu in self.pmus if pmu not in assembly.pmus}:
            self._note(f"a new configuration has no PMU at bus {', '.join(sorted(gone))}")
