"""A capture's data frames, each with the configuration that was in force for its stream."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from gridsweep.recordings.c37118.configuration import Configuration, ConfigurationParts
from gridsweep.recordings.c37118.data import DataLayout
from gridsweep.recordings.c37118.framing import Frame, Kind, Malformed
from gridsweep.recordings.c37118.packets import Flow
from numerics.arrays import Array

Stream = tuple[Flow, int]  # and an IDCODE


@dataclass
class Stretch:
    """A stream's data frames under one configuration."""

    configuration: Configuration
    layout: DataLayout
    frames: list[Frame] = field(default_factory=list)

    def rows(self) -> Array:
        return self.layout.decode(b"".join(frame.body for frame in self.frames))


class _Announced(NamedTuple):
    position: int  # among the capture's frames
    configuration: Configuration
    layout: DataLayout


def split_into_stretches(frames: Iterable[tuple[Flow, Frame]]) -> tuple[list[Stretch], int]:
    """Split frames into stretches of one configuration.

    From frames in the order of their capture; the count is of those that fit none.
    """
    parts: dict[Stream, ConfigurationParts] = defaultdict(ConfigurationParts)
    announced: dict[Stream, list[_Announced]] = defaultdict(list)
    data: dict[Stream, list[tuple[int, Frame]]] = defaultdict(list)
    layouts: dict[Configuration, DataLayout] = {}
    unread = 0
    for position, (flow, frame) in enumerate(frames):
        stream = flow, frame.idcode
        if frame.kind == Kind.data:
            data[stream].append((position, frame))
        elif frame.kind in (Kind.config_2, Kind.config_3):
            try:
                if found := parts[stream].take(frame):
                    layouts[found] = layouts.get(found) or DataLayout(found)
                    announced[stream].append(_Announced(position, found, layouts[found]))
            except Malformed:
                unread += 1

    stretches: list[Stretch] = []
    for stream, of_stream in data.items():
        sizes = {len(frame.body) for _, frame in of_stream}
        coming = [a for a in _announced_for(stream, announced, data) if a.layout.size in sizes]
        stretch = None
        for position, frame in of_stream:
            # Data that came before any configuration get the first.
            while coming and (stretch is None or coming[0].position < position):
                _, configuration, layout = coming.pop(0)
                if stretch is None or layout is not stretch.layout:
                    stretch = Stretch(configuration, layout)
                    stretches.append(stretch)
            if stretch and len(frame.body) == stretch.layout.size:
                stretch.frames.append(frame)
            else:
                unread += 1
    return [stretch for stretch in stretches if stretch.frames], unread


def _announced_for(
    stream: Stream,
    announced: dict[Stream, list[_Announced]],
    data: dict[Stream, list[tuple[int, Frame]]],
) -> list[_Announced]:
    """A device may send its data by another route than its configuration, as on UDP beside TCP.

    Yet one host may serve several streams with one IDCODE, so the nearest relatives count.
    """
    flow, idcode = stream
    of_host = [s for s in announced if s[0].source == flow.source and s[1] == idcode]
    commands_only = [s for s in of_host if s not in data]
    to_same_client = [s for s in commands_only if s[0].destination == flow.destination]
    on_same_port = [s for s in of_host if s[0].source_port == flow.source_port]
    if stream in announced:
        chosen = [stream] if flow.connection is not None else [stream, *to_same_client]
    else:
        chosen = on_same_port or to_same_client or commands_only or of_host
    return sorted((a for s in chosen for a in announced[s]), key=lambda a: a.position)
