"""A capture of C37.118 traffic, as pcap or as the stream's own bytes."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridsweep.limits import MAX_VALUES
from gridsweep.recordings.c37118.clock import LeapSeconds, has_good_clock
from gridsweep.recordings.c37118.framing import SYNC, Frame, Splitter
from gridsweep.recordings.c37118.packets import Flow, payloads
from gridsweep.recordings.c37118.stretches import Stretch, split_into_stretches
from gridsweep.recordings.flags import BAD
from gridsweep.recordings.sheet import Choice, Sheet
from gridsweep.recordings.timestamps import epoch_stamp
from numerics.arrays import Array
from textfiles.errors import InputError

_PCAP = {
    bytes.fromhex(magic) for magic in ("d4c3b2a1", "a1b2c3d4", "4d3cb2a1", "a1b23c4d", "0a0d0d0a")
}
_SNIFFED = 1 << 17  # bytes, in which two whole frames must fit
_TICKS = 1e4  # in a second, so that streams with other time bases share their rows


def _head(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(_SNIFFED)
    except OSError:
        return b""  # the text reader says why


def is_capture(path: Path) -> bool:
    head = _head(path) if path.is_file() else b""
    return head[:4] in _PCAP or (
        SYNC in head and next(Splitter().feed(head, final=True), None) is not None
    )


def _chunks(path: Path) -> Iterator[tuple[Flow, bytes, bool]]:
    with open(path, "rb") as file:
        while data := file.read(1 << 16):
            yield Flow(), data, False
    yield Flow(), b"", True


def read_stretches(path: Path) -> tuple[list[Stretch], list[str]]:
    """Every data frame that has a configuration, and what was amiss."""
    findings: list[str] = []
    splitters: dict[Flow, Splitter] = defaultdict(Splitter)
    pieces = payloads(path, findings) if _head(path)[:4] in _PCAP else _chunks(path)
    frames: list[tuple[Flow, Frame]] = [
        (flow, frame) for flow, data, final in pieces for frame in splitters[flow].feed(data, final)
    ]
    stretches, unread = split_into_stretches(frames)
    if not stretches:
        cause = "no configuration frame 2 or 3 for its data; capture from before the stream starts"
        raise InputError(f"{path}: it has {cause if unread else 'no C37.118 data frames'}")
    counted = {
        "frames with a bad checksum": sum(
            splitters[flow].bad_checksums for flow in {flow for flow, _ in frames}
        ),
        "frames that fit no configuration": unread,
    }
    return stretches, findings + [f"{what}: {count}" for what, count in counted.items() if count]


@dataclass
class _Timed:
    """A stretch's rows at their times, in seconds since the capture's first whole second."""

    stretch: Stretch
    names: list[str]
    rows: Array
    times: Array
    bad_clocks: int
    leap_seconds: int

    @property
    def ticks(self) -> Array:
        return np.round(_TICKS * self.times)


def read_capture(path: Path, choose: Choice, ignore_flags: bool = False) -> Sheet:
    """The streams side by side, with a row for each time that any chosen one has."""
    stretches, findings = read_stretches(path)
    start = min(stretch.frames[0].seconds for stretch in stretches)
    streams = [_timed(stretch, start, ignore_flags) for stretch in stretches]
    _name_apart(streams)
    header = list(dict.fromkeys(name for stream in streams for name in stream.names))
    names = choose(header)
    position = {name: k for k, name in enumerate(names)}
    streams = [s for s in streams if not position.keys().isdisjoint(s.names)]
    counted = {
        "frames with a bad clock, taken as missing": sum(s.bad_clocks for s in streams),
        "leap seconds, across which the times run on": max(s.leap_seconds for s in streams),
    }
    # One that never had a good clock has no times to go by.
    streams = [s for s in streams if s.bad_clocks < len(s.stretch.frames)] or streams
    distinct, rows = np.unique(np.concatenate([s.ticks for s in streams]), return_inverse=True)
    if len(distinct) * len(names) > MAX_VALUES:
        raise InputError(f"{path}: it holds over {MAX_VALUES:,.0f} values; cut it in parts")
    values = np.full((len(distinct), len(names)), np.nan)
    times = np.empty(len(distinct))
    counted["repeated frames dropped"] = 0
    units: dict[str, str] = {}
    frequencies = set()
    ends = np.cumsum([len(stream.times) for stream in streams])
    for stream, stream_rows in zip(streams, np.split(rows, ends[:-1]), strict=True):
        layout = stream.stretch.layout
        columns = [k for k, name in enumerate(stream.names) if name in position]
        into = [position[stream.names[k]] for k in columns]
        values[np.ix_(stream_rows[::-1], np.array(into))] = stream.rows[::-1][:, columns]
        times[stream_rows] = stream.times
        counted["repeated frames dropped"] += len(stream_rows) - len(np.unique(stream_rows))
        renamed = dict(zip(layout.names, stream.names, strict=True))
        units |= {renamed[name]: unit for name, unit in layout.units.items()}
        frequencies |= layout.nominal_frequencies([layout.names[k] for k in columns])
    return Sheet(
        str(path),
        header,
        names,
        values,
        [epoch_stamp(start, since) for since in times],
        np.arange(1, len(times) + 1),
        units,
        findings + [f"{what}: {count}" for what, count in counted.items() if count],
        max(stream.stretch.configuration.rate for stream in streams),
        frequencies,
    )


def _timed(stretch: Stretch, start: int, ignore_flags: bool) -> _Timed:
    """Frames with a bad clock are left out; those at the end stay, blank, to show the loss."""
    frames = stretch.frames
    layout = stretch.layout
    rows = stretch.rows()
    period = 1 / stretch.configuration.rate
    leaps = LeapSeconds()
    good = np.array([ignore_flags or has_good_clock(frame, layout) for frame in frames])
    timed = np.flatnonzero(good) if good.any() else np.arange(len(frames))
    times = np.empty(len(timed))
    for k, frame in enumerate(frames[row] for row in timed):
        fraction = frame.part_of_second(stretch.configuration.time_base)
        times[k] = leaps.seconds_of(frame, fraction, period) - start + fraction
    if not good.any():
        rows[:, layout.status_columns] = BAD
    trailing = len(frames) - 1 - timed[-1]
    return _Timed(
        stretch,
        list(layout.names),
        np.vstack([rows[timed], np.full((trailing, rows.shape[1]), np.nan)]),
        np.r_[times, times[-1] + period * np.arange(1, trailing + 1)],
        int((~good).sum()),
        abs(leaps.count),
    )


def _name_apart(streams: list[_Timed]) -> None:
    """Streams that have the same names for other values at one time are other devices."""
    for k, later in enumerate(streams):
        number = 1
        while any(_contradict(earlier, later) for earlier in streams[:k]):
            number += 1
            parts = (name.partition(":") for name in later.stretch.layout.names)
            later.names = [f"{station} #{number}{colon}{rest}" for station, colon, rest in parts]


def _contradict(first: _Timed, second: _Timed) -> bool:
    places = {name: k for k, name in enumerate(first.names)}
    if not (columns := [k for k, name in enumerate(second.names) if name in places]):
        return False
    _, in_first, other = np.intersect1d(first.ticks, second.ticks, return_indices=True)
    values = first.rows[in_first][:, [places[second.names[k]] for k in columns]]
    # One frame may be sent again under a new configuration.
    return bool((abs(values - second.rows[other][:, columns]) > 0).any(axis=1).sum() > 1)
