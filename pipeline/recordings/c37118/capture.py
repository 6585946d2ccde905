"""A capture of C37.118 traffic, as pcap or as the stream's own bytes."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from models.operating_point import Array
from pipeline.config.limits import MAX_VALUES
from pipeline.recordings.c37118.configuration import Configuration, ConfigurationParts
from pipeline.recordings.c37118.data import DataLayout
from pipeline.recordings.c37118.framing import SYNC, Frame, Kind, Malformed, Splitter
from pipeline.recordings.c37118.packets import payloads
from pipeline.recordings.sheet import Choice, Sheet
from pipeline.recordings.timestamps import epoch_stamp
from textfiles.errors import InputError

_PCAP = {
    bytes.fromhex(magic) for magic in ("d4c3b2a1", "a1b2c3d4", "4d3cb2a1", "a1b23c4d", "0a0d0d0a")
}
_SNIFFED = 1 << 17  # bytes, in which two whole frames must fit


@dataclass
class Stretch:
    """A stream's data frames under one configuration."""

    configuration: Configuration
    layout: DataLayout
    frames: list[Frame] = field(default_factory=list)

    def rows(self) -> Array:
        return self.layout.decode(b"".join(frame.body for frame in self.frames))

    def fractions(self) -> Array:
        return (
            np.array([frame.fraction & 0xFFFFFF for frame in self.frames])
            / self.configuration.time_base
        )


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


def _chunks(path: Path) -> Iterator[tuple[Any, bytes, bool]]:
    with open(path, "rb") as file:
        while data := file.read(1 << 16):
            yield None, data, False
    yield None, b"", True


def read_stretches(path: Path) -> tuple[list[Stretch], list[str]]:
    """Every data frame that has a configuration, and what was amiss."""
    findings: list[str] = []
    splitters: dict[Any, Splitter] = {}
    spoken: set[Any] = set()  # the flows that are C37.118
    parts: dict[Any, ConfigurationParts] = {}
    current: dict[Any, Stretch] = {}
    early: dict[Any, list[Frame]] = {}  # data that came before any configuration
    stretches, unread = [], 0
    for flow, data, final in (
        payloads(path, findings) if _head(path)[:4] in _PCAP else _chunks(path)
    ):
        for frame in splitters.setdefault(flow, Splitter()).feed(data, final):
            spoken.add(flow)
            stream = flow and flow[0], frame.idcode  # a device may send its data by another route
            if frame.kind in (Kind.config_2, Kind.config_3):
                try:
                    configuration = parts.setdefault(stream, ConfigurationParts()).take(frame)
                    if configuration and (
                        stream not in current or configuration != current[stream].configuration
                    ):
                        current[stream] = Stretch(configuration, DataLayout(configuration))
                        stretches.append(current[stream])
                        current[stream].frames += early.pop(stream, [])
                except Malformed:
                    unread += 1
            elif frame.kind == Kind.data:
                (
                    current[stream].frames if stream in current else early.setdefault(stream, [])
                ).append(frame)
    unread += sum(map(len, early.values()))
    for stretch in stretches:
        fitting = [frame for frame in stretch.frames if len(frame.body) == stretch.layout.size]
        unread, stretch.frames = unread + len(stretch.frames) - len(fitting), fitting
    if not (stretches := [stretch for stretch in stretches if stretch.frames]):
        cause = "no configuration frame 2 or 3 for its data; capture from before the stream starts"
        raise InputError(f"{path}: it has {cause if unread else 'no C37.118 data frames'}")
    counted = {
        "frames with a bad checksum": sum(splitters[flow].bad_checksums for flow in spoken),
        "frames that fit no configuration": unread,
    }
    return stretches, findings + [f"{what}: {count}" for what, count in counted.items() if count]


def read_capture(path: Path, choose: Choice) -> Sheet:
    """The streams side by side, with a row for each time that any chosen one has."""
    stretches, findings = read_stretches(path)
    header = list(dict.fromkeys(name for stretch in stretches for name in stretch.layout.names))
    names = choose(header)
    position = {name: k for k, name in enumerate(names)}
    stretches = [s for s in stretches if not position.keys().isdisjoint(s.layout.names)]
    start = min(stretch.frames[0].seconds for stretch in stretches)
    # To a tenth of a millisecond, so that streams with other time bases share their rows.
    ticks = [
        np.round(1e4 * (s.fractions() + [f.seconds - start for f in s.frames])) for s in stretches
    ]
    distinct, rows = np.unique(np.concatenate(ticks), return_inverse=True)
    if len(distinct) * len(names) > MAX_VALUES:
        raise InputError(f"{path}: it holds over {MAX_VALUES:,.0f} values; cut it in parts")
    values, times = np.full((len(distinct), len(names)), np.nan), np.empty(len(distinct))
    repeated = 0
    for stretch, own in zip(
        stretches, np.split(rows, np.cumsum([*map(len, ticks)])[:-1]), strict=True
    ):
        columns = [k for k, name in enumerate(stretch.layout.names) if name in position]
        into = [position[stretch.layout.names[k]] for k in columns]
        values[np.ix_(own[::-1], np.array(into))] = stretch.rows()[::-1][:, columns]
        times[own] = stretch.fractions() + [frame.seconds - start for frame in stretch.frames]
        repeated += len(own) - len(np.unique(own))
    findings += [f"repeated frames dropped: {repeated}"] * bool(repeated)
    units = {name: unit for stretch in stretches for name, unit in stretch.layout.units.items()}
    stamps, rate = (
        [epoch_stamp(start, since) for since in times],
        max(s.configuration.rate for s in stretches),
    )
    return Sheet(
        str(path),
        header,
        names,
        values,
        stamps,
        np.arange(1, len(times) + 1),
        units,
        findings,
        rate,
    )
