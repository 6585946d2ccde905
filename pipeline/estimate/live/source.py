"""The connection to a PMU or a data concentrator, which is made again whenever it is lost."""

import select
import socket
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from gridsweep.recordings.c37118.configuration import Configuration, ConfigurationParts
from gridsweep.recordings.c37118.data import CONFIGURATION_CHANGE, DataLayout
from gridsweep.recordings.c37118.framing import Command, Frame, Kind, Malformed, Splitter
from pipeline.config.estimate import Live
from pipeline.estimate.live.senders import Senders
from textfiles.errors import InputError

_SCHEMES = ("tcp", "udp", "udp-listen")
_POLL = 0.1  # seconds
_ASK_EVERY = 1.0
_LONGEST_PAUSE = 2.0  # between attempts to connect
_MOST_HELD = 300  # frames that wait for their configuration; 20 MB at the worst


class Address(NamedTuple):
    scheme: str
    host: str
    port: int

    @classmethod
    def of(cls, source: str) -> "Address":
        with suppress(ValueError):
            parts = urlsplit(source)
            if (
                parts.scheme in _SCHEMES
                and parts.hostname
                and parts.port
                and not parts.path.strip("/")
            ):
                return cls(parts.scheme, parts.hostname, parts.port)
        raise InputError(
            "source: expected tcp://, udp:// or udp-listen:// and then HOST:PORT, not "
            f"'{source[:80]}'"
        )


class Arrival(NamedTuple):
    frame: Frame
    configuration: Configuration
    layout: DataLayout
    at: float  # on the monotonic clock


class Source:
    """A connection to a PMU or a concentrator.

    `say` is told of each change in the connection, and `counts` has what was skipped.
    """

    def __init__(self, address: Address, settings: Live, say: Callable[[str], None]) -> None:
        self._address = address
        self._settings = settings
        self._say = say
        self._socket: socket.socket | None = None
        self._known: tuple[Configuration, DataLayout] | None = None
        self._held: deque[tuple[Frame, float]] = deque(maxlen=_MOST_HELD)
        self._splitter = Splitter()
        self._parts = ConfigurationParts()
        self._heard = self._fed = time.monotonic()
        self._tried = self._asked = -float("inf")
        self._asks = 0
        self._pause = _POLL
        self._needs_configuration = True
        self._changing = False
        self._announced = ""
        self._senders = Senders(settings.silence)
        self.counts: Counter[str] = Counter()

    @property
    def _silence(self) -> float:
        """A slow stream is not silent between its frames."""
        return max(self._settings.silence, 2.5 / self._known[0].rate if self._known else 0)

    @property
    def starved_for(self) -> float:
        """Seconds since the last data frame that could be used."""
        return time.monotonic() - self._fed

    @property
    def is_open(self) -> bool:
        """Whether it has a configuration from a source that has not gone silent."""
        return (
            self._socket is not None
            and not self._needs_configuration
            and self.starved_for < self._silence
        )

    def arrivals(self) -> Iterator[Arrival]:
        """The frames that have come, after a short wait if there are none."""
        if self._socket is None and not self._connect():
            time.sleep(_POLL)
            return
        assert self._socket
        try:
            if (
                self._needs_configuration or self._changing
            ) and time.monotonic() > self._asked + _ASK_EVERY:
                self._ask()
            data, sender = b"", None
            if select.select([self._socket], [], [], _POLL)[0]:
                data, sender = self._socket.recvfrom(1 << 16)
                if not data and self._address.scheme == "tcp":
                    raise ConnectionError("the source closed the connection")
            now, before = time.monotonic(), self._splitter.bad_checksums
            frames = list(self._splitter.feed(data, final=self._address.scheme != "tcp"))
            self.counts["bad checksums"] += self._splitter.bad_checksums - before
            for frame in frames:
                for accepted in self._of_this_stream(frame, sender, now):
                    yield from self._take(accepted, now)
            if now > self._heard + self._silence and self._address.scheme != "udp-listen":
                hint = (
                    "" if self._known else f"; is live.idcode={self._settings.idcode} the stream's?"
                )
                raise TimeoutError(f"no frame for {self._silence:g} s{hint}")
        except OSError as error:
            self._drop(error)

    def close(self) -> None:
        if self._socket:
            with suppress(OSError):
                self._send(Command.stop)
            self._socket.close()
            self._socket = None

    def _connect(self) -> bool:
        if time.monotonic() < self._tried + self._pause:
            return False
        self._tried, self._pause = time.monotonic(), min(2 * self._pause, _LONGEST_PAUSE)
        scheme, host, port = self._address
        try:
            kind = socket.SOCK_STREAM if scheme == "tcp" else socket.SOCK_DGRAM
            family, _, _, _, place = socket.getaddrinfo(host, port, type=kind)[0]
            self._socket = socket.socket(family, kind)
            self._socket.settimeout(min(self._settings.silence, _LONGEST_PAUSE))
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
            (self._socket.bind if scheme == "udp-listen" else self._socket.connect)(place)
        except OSError as error:
            self._drop(error)
            return False
        self._splitter = Splitter()
        self._parts = ConfigurationParts()
        self._needs_configuration = True
        self._asks = 0
        self._asked = -float("inf")
        self._heard = time.monotonic()
        return True

    def _drop(self, error: OSError) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None
        self.counts["frames that fit no configuration"] += len(self._held)
        self._held.clear()
        self._announce(f"{error.strerror or error}; trying again")

    def _announce(self, news: str) -> None:
        if news != self._announced:
            self._say(f"{self._address.host}:{self._address.port}: {news}")
        self._announced = news

    def _send(self, command: Command) -> None:
        if self._socket and self._address.scheme != "udp-listen":
            # Version 1, which devices of either year take, but for the command that only 2011 has.
            version = 1 + (command == Command.send_config_3)
            frame = Frame(
                Kind.command,
                self._settings.idcode,
                int(time.time()),
                0,
                command.to_bytes(2),
                version,
            )
            self._socket.sendall(frame.encode())

    def _ask(self) -> None:
        """A device may offer only one of the two frames, so they are asked for in turn."""
        third = (self._settings.configuration + self._asks) % 2
        self._send(Command.send_config_3 if third else Command.send_config_2)
        self._asked, self._asks = time.monotonic(), self._asks + 1

    def _of_this_stream(self, frame: Frame, sender: Any, now: float) -> list[Frame]:
        if self._address.scheme != "udp-listen":
            return [frame]
        if frame.idcode != self._settings.idcode:
            self._announce(
                f"stream {frame.idcode} is passed over, since live.idcode is "
                f"{self._settings.idcode}"
            )
            return []
        known = len(self._senders.others)
        frames = self._senders.frames(frame, sender, now)
        if len(self._senders.others) > known:
            self._say(
                f"a second stream with this IDCODE, from {sender[0]}:{sender[1]}, is passed over"
            )
        return frames

    def _take(self, frame: Frame, now: float) -> Iterator[Arrival]:
        self._heard = now
        if frame.kind in (Kind.config_2, Kind.config_3):
            if self._configure(frame):
                held = self._held
                self._held = deque(maxlen=_MOST_HELD)
                fitting = [
                    pair
                    for pair in held
                    if self._known and len(pair[0].body) == self._known[1].size
                ]
                self.counts["frames that fit no configuration"] += len(held) - len(fitting)
                for pair in fitting:
                    yield self._arrival(*pair)
        elif frame.kind == Kind.data:
            self._note_changes(frame)
            if self._needs_configuration:
                self.counts["frames that fit no configuration"] += len(self._held) == _MOST_HELD
                self._held.append((frame, now))
            else:
                yield self._arrival(frame, now)

    def _arrival(self, frame: Frame, at: float) -> Arrival:
        assert self._known
        self._fed = time.monotonic()
        self._pause = _POLL
        return Arrival(frame, *self._known, at)

    def _configure(self, frame: Frame) -> bool:
        try:
            if (configuration := self._parts.take(frame)) is None:
                return False
            if not self._known or configuration != self._known[0]:
                self.counts["changes of configuration"] += bool(self._known)
                self._known = configuration, DataLayout(configuration)
        except Malformed as error:
            self._announce(str(error))
            return False
        if self._announced != (
            news := f"connected; {len(configuration.stations)} PMUs at {configuration.rate:g} "
            "frames a second"
        ):
            self.counts["connections"] += 1
            self._announce(news)
        self._needs_configuration, self._asks = False, self._asks - 1
        self._send(Command.start)
        return True

    def _note_changes(self, frame: Frame) -> None:
        """A frame of another size, or whose change flag has turned, may have another layout."""
        if not self._known or len(frame.body) != self._known[1].size:
            turned = True
        else:
            changing = any(
                frame.body[at] << 8 & CONFIGURATION_CHANGE for at in self._known[1].status_places
            )
            turned = changing != self._changing
            self._changing = changing
            turned &= self._address.scheme != "udp-listen"  # it cannot be asked, and sends its own
        if turned and not self._needs_configuration:
            self._needs_configuration = True
            self._ask()
