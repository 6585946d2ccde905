"""A stream's frames, in whatever state they come, as one row of phasors for each frame period."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gridsweep.recordings import checks
from gridsweep.recordings.assembly import MISSING, Assembly
from gridsweep.recordings.binding import bind
from gridsweep.recordings.c37118.clock import LeapSeconds, has_good_clock
from gridsweep.recordings.c37118.data import DataLayout
from gridsweep.recordings.channel_map import ChannelMap, own_layout
from gridsweep.recordings.excitation import unexcited
from gridsweep.recordings.frozen import FrozenWatch
from gridsweep.recordings.reading import LARGEST_SAMPLE
from gridsweep.recordings.sheet import folded
from gridsweep.recordings.timestamps import Stamp, epoch_stamp
from models.case import Case
from models.pmus.channels import Channels
from numerics.arrays import Array, Complex
from pipeline.estimate.live.source import Arrival
from pipeline.runtime.errors import RunError
from textfiles.errors import InputError

_CHECKED_FRAMES = 60
_TRUSTED_LEAP = 2.0  # seconds that a time stamp may run ahead before a second one must agree
_MOST_FILLED = 60.0  # seconds of a gap that are stepped through


class Sample(NamedTuple):
    number: int  # of frame periods since the first
    phasors: Complex  # of the intake's channels; NaN throughout for a frame that never came
    arrived: float


class Intake:
    """Turns a stream's frames into checked, evenly timed samples.

    `channels`, `incomplete`, `rate`, `frequency` and `origin` come with its first sample.
    """

    def __init__(self, case: Case, mapping: ChannelMap | None, say: Callable[[str], None]) -> None:
        self._case = case
        self._mapping = mapping
        self._say = say
        self._layout: DataLayout | None = None
        self._first_values: list[Array] = []
        self._leap_seconds = LeapSeconds()
        self._start: tuple[int, float] | None = None
        self._last = -1
        self._shift = 0
        self._leap: tuple[int, Arrival] | None = None
        self._late: tuple[int, int] = 0, 0  # the last late frame's number, and how many in a row
        self.channels = Channels(())
        self.incomplete = frozenset[int]()
        self.rate = 0.0
        self.frequency: float | None = None
        self.origin = Stamp(0.0)
        self.counts: Counter[str] = Counter()
        self.findings: list[str] = []

    def samples(self, arrival: Arrival) -> Iterator[Sample]:
        if arrival.layout is not self._layout:
            self._follow(arrival)
        frame = arrival.frame
        ignores_flags = self._assembly.binding.mapping.ignore_flags
        if not (ignores_flags or has_good_clock(frame, arrival.layout)):
            yield from self._with_bad_clock(arrival)
            return
        fraction = frame.part_of_second(arrival.configuration.time_base)
        seconds = self._leap_seconds.seconds_of(frame, fraction, 1 / self.rate)
        if self._leap_seconds.count:
            self._note("a leap second has passed, across which the times run on")
        if self._start is None:
            self._start = (seconds, fraction)
            self.origin = epoch_stamp(seconds, fraction)
        number = self._number(seconds, fraction)
        trusted = max(_TRUSTED_LEAP * self.rate, 2)
        leap = self._leap
        self._leap = None
        if leap and 0 < number - leap[0] <= trusted and leap[1].layout is self._layout:
            yield from self._accept(*leap)
        elif leap:
            self.counts["frames with a stray time"] += 1
        if number - self._last > trusted:
            self._leap = number, arrival
        elif number > self._last:
            yield from self._accept(number, arrival)
        else:
            self._late = number, (self._late[1] + 1 if number > self._late[0] else 1)
            self.counts["late or repeated frames"] += 1
            if self._late[1] > trusted:
                # They are not late: the clock was set back.
                self._say(
                    f"the source's clock went back by {(self._last - number) / self.rate:.3g} s; "
                    "times run on from here"
                )
                self._shift += self._last + self._late[1] - number
                self.counts["times that the clock went back"] += 1

    def _number(self, seconds: int, fraction: float) -> int:
        assert self._start
        since = seconds - self._start[0] + fraction - self._start[1]
        return round(since * self.rate) + self._shift

    def _with_bad_clock(self, arrival: Arrival) -> Iterator[Sample]:
        """Such a frame is missing, and its time counts only if it is the one that is due."""
        self.counts["frames with a bad clock"] += 1
        self._note(
            "frames whose clock is flagged as bad are taken as missing; ignore_flags: true in a "
            "channel map uses them anyway"
        )
        frame = arrival.frame
        fraction = frame.part_of_second(arrival.configuration.time_base)
        seconds = frame.seconds + self._leap_seconds.count
        if self._start and 0 < (number := self._number(seconds, fraction)) - self._last <= 3:
            yield from self._accept(number, arrival, is_usable=False)

    def _accept(self, number: int, arrival: Arrival, is_usable: bool = True) -> Iterator[Sample]:
        self.counts["lost frames"] += number - self._last - 1
        nothing = np.full(len(self.channels), MISSING)
        for lost in range(max(self._last + 1, number - round(_MOST_FILLED * self.rate)), number):
            yield Sample(lost, nothing, arrival.at)
        self._last = number
        self._late = (0, 0)
        self.counts["frames"] += 1
        yield Sample(number, self._phasors(arrival) if is_usable else nothing, arrival.at)

    def _phasors(self, arrival: Arrival) -> Complex:
        assembly = self._assembly
        row = arrival.layout.decode(arrival.frame.body)
        flagged = assembly.flagged(row)
        self.counts["frames with a PMU flagged as bad"] += bool(flagged.any())
        values = assembly.scaled(row, flagged)
        values[abs(values) > LARGEST_SAMPLE] = np.nan
        self._wait_for_excitation(values)
        self._check_new_pmus(values)
        measured = assembly.measured(values)
        before = self._watch.counts.sum()
        self._watch.blank(measured)
        self.counts["frames with a frozen phasor"] += bool(self._watch.counts.sum() > before)
        return np.append(assembly.in_order(measured), MISSING)[self._places]

    def _wait_for_excitation(self, values: Array) -> None:
        assembly = self._assembly
        if (idle := unexcited(assembly, values, self._case)).any():
            self.counts["frames with a unit that is not excited"] += 1
            for k in np.flatnonzero(idle[0] & ~self._awaited):
                self._note(
                    f"waiting for the unit at bus {assembly.names[k]}, which has "
                    f"{assembly.sizes(values, 'v')[0, k]:.2g} pu and no current; if it is "
                    "running, check the channel map's units"
                )
            self._awaited |= idle[0]
            values[idle[:, assembly.owners]] = np.nan

    def _check_new_pmus(self, values: Array) -> None:
        """Check each PMU on its first frames with values, however late those come."""
        assembly = self._assembly
        if not np.isfinite(values[0, self._unchecked]).any():
            return
        self._first_values.append(values[0])
        if len(self._first_values) < _CHECKED_FRAMES:
            return
        values = np.array(self._first_values)
        self._first_values = []
        values[:, ~self._unchecked] = np.nan
        enough = np.isfinite(values).sum(axis=0) > checks.ENOUGH_FRAMES
        values[:, ~enough] = np.nan
        self._unchecked &= ~np.isin(assembly.owners, assembly.owners[enough])
        checks.check_columns(assembly, values, self._case)
        phasors = assembly.in_order(assembly.measured(values))
        for warning in checks.check_directions(assembly, phasors, self._case, "the stream"):
            self._note(warning)

    def _note(self, finding: str) -> None:
        if finding not in self.findings and len(self.findings) < 50:
            self.findings.append(finding)
            self._say(finding)

    def _follow(self, arrival: Arrival) -> None:
        """Take up a configuration. After the first, a PMU that has left is missing from then on."""
        names = arrival.layout.names
        first = self._layout is None
        if not first and arrival.configuration.rate != self.rate:
            raise RunError(
                f"the stream's rate changed from {self.rate:g} to "
                f"{arrival.configuration.rate:g} frames a second"
            )
        mapping = self._mapping
        by_names = own_layout(names, self._case)
        there = set(map(folded, names))
        if mapping is None or (
            by_names.channels and set(arrival.layout.units.values()) == {"pu", "rad"}
        ):
            mapping = by_names  # pipeline.replay has applied the map already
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
        if binding.plant:
            self._note("measured E_fd, field current and speed are used on files, and not live")
        self._layout = arrival.layout
        self._watch = FrozenWatch(assembly.phasors)
        self._first_values = []
        self._unchecked = np.ones(len(binding.signals), bool)
        self._awaited = np.zeros(len(assembly.sites), bool)
        stated = arrival.layout.nominal_frequencies([c.column for c in binding.signals])
        frequency = checks.nominal_frequency(stated, mapping, self._case, "the stream")
        if not first and frequency != self.frequency:
            raise RunError(f"the stream's nominal frequency changed to {frequency:g} Hz")
        if first:
            self.frequency = frequency
            self.channels = assembly.channels
            self.rate = arrival.configuration.rate
            bound = Channels(tuple({signal.channel for signal in binding.signals})).terminals()
            self.incomplete = frozenset(pmu for pmu, pair in bound.items() if min(pair) < 0)
        places = {channel: k for k, channel in enumerate(assembly.channels.members)}
        self._places = [places.get(channel, -1) for channel in self.channels.members]
        if gone := {c.site(self._case) for c in self.channels.members if c not in places}:
            self._note(f"a new configuration has no PMU at bus {', '.join(sorted(gone))}")
