"""A recording served as a C37.118 stream, for trying `pipeline.live` or any other client."""

import select
import socket
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gridsweep.recordings.c37118 import configuration as c37
from gridsweep.recordings.c37118.data import DataLayout
from gridsweep.recordings.c37118.framing import Command, Frame, Kind, Malformed, Splitter
from gridsweep.recordings.channel_map import CHANNEL, own_layout, read_channel_map
from gridsweep.recordings.flags import BAD
from gridsweep.recordings.options import RecordingFile
from gridsweep.recordings.reading import read_file, read_header
from gridsweep.recordings.recording import Recording
from gridsweep.recordings.units import known_unit
from models.case import Branch, Bus, Case, Machine
from numerics.arrays import Complex
from pipeline.config.tools import Replay
from pipeline.experiment.systems import read_case
from pipeline.runtime.errors import RunError
from pipeline.runtime.signals import stop_signals
from textfiles.errors import InputError

_TIME_BASE = 1_000_000
_MOST_CLIENTS = 32


class Stream:
    """A recording's frames in per unit, each PMU named by its bus."""

    def __init__(self, recording: Recording, case: Case, settings: Replay) -> None:
        whole = max(recording.rate, 1 / recording.rate)
        if abs(whole - round(whole)) > 1e-9:
            raise InputError(
                f"a stream cannot have {recording.rate:g} frames a second; set recording.frame_rate"
            )
        form = c37.POLAR * (settings.form == "polar")
        form |= (c37.FLOAT_PHASORS | c37.FLOAT_ANALOGS | c37.FLOAT_FREQUENCY) * (
            settings.numbers == "float"
        )
        stations, columns = [], []
        by_site: dict[str, list[tuple[int, Complex]]] = {}
        for channel, z in zip(recording.channels.members, recording.phasors.T, strict=True):
            by_site.setdefault(channel.site(case), []).append((channel.quantity == "current", z))
        for number, (site, site_channels) in enumerate(by_site.items(), 1):
            phasors = [z for _, z in site_channels]
            given = [(k, z) for k, z in site_channels if np.isfinite(z).any()]
            # A count is a whole number of 1e-5, as frame 2 states it.
            counts = [
                1.0 if settings.numbers == "float" else np.ceil(np.nanmax(abs(z)) / 0.32) / 1e5
                for _, z in given
            ]
            named = (
                c37.Phasor(f"{site}_{'vi'[k]}", bool(k), scale)
                for (k, _), scale in zip(given, counts, strict=True)
            )
            stations.append(
                c37.Station(
                    site,
                    number,
                    form,
                    tuple(named),
                    frequency=50 if (recording.frequency or case.frequency) == 50 else 60,
                )
            )
            turning = np.nan_to_num(np.angle(phasors[0] * np.roll(phasors[0], 1).conj()))
            turning[0] = 0
            columns += [
                BAD * np.isnan(phasors).all(axis=0),
                *(part for _, z in given for part in (abs(z), np.angle(z))),
            ]
            columns += [
                stations[-1].frequency + turning * recording.rate / (2 * np.pi),
                0 * turning,
            ]
        rate = round(recording.rate) if recording.rate >= 1 else -round(1 / recording.rate)
        self._configuration = c37.Configuration(_TIME_BASE, tuple(stations), rate)
        self._settings = settings
        self._version = 1 + (settings.version == 2011)
        try:
            self.bodies = DataLayout(self._configuration).encode(np.column_stack(columns))
        except Malformed:
            raise InputError(f"{len(stations):,} PMUs are more than one stream can carry") from None
        self.rate = recording.rate

    def _frame(self, kind: Kind, body: bytes, seconds: int, fraction: int = 0) -> bytes:
        return Frame(kind, self._settings.idcode, seconds, fraction, body, self._version).encode()

    def data(self, number: int, first_second: int) -> bytes:
        seconds, fraction = divmod(round(number * _TIME_BASE / self.rate), _TIME_BASE)
        return self._frame(
            Kind.data, self.bodies[number % len(self.bodies)], first_second + seconds, fraction
        )

    def answer(self, command: int) -> list[bytes]:
        kinds = {Command.send_config_1: Kind.config_1, Command.send_config_2: Kind.config_2}
        kinds |= {Command.send_config_3: Kind.config_3} if self._version == 2 else {}
        if command == Command.send_header:
            return [
                self._frame(
                    Kind.header, b"A recording replayed by gridsweep, in per unit", int(time.time())
                )
            ]
        with suppress(KeyError, ValueError):  # a device keeps silent about what it does not offer
            kind = kinds[Command(command)]
            return [
                self._frame(kind, body, int(time.time()))
                for body in c37.encode_configuration(self._configuration, kind)
            ]
        return []


@dataclass
class _Client:
    socket: socket.socket
    address: Any = None  # over UDP
    wants_data: bool = False
    splitter: Splitter = field(default_factory=Splitter)

    def send(self, data: bytes) -> None:
        self.socket.sendto(data, self.address) if self.address else self.socket.sendall(data)


class Server:
    """Serves a recording as a stream.

    Its clock starts when a client first asks for data, and then runs on as a PMU's does.
    """

    def __init__(self, stream: Stream, settings: Replay) -> None:
        self._stream = stream
        self._settings = settings
        self._over_tcp = settings.protocol == "tcp"
        try:
            kind = socket.SOCK_STREAM if self._over_tcp else socket.SOCK_DGRAM
            family, _, _, _, place = socket.getaddrinfo(settings.host, settings.port, type=kind)[0]
            if self._over_tcp:
                self._socket = socket.create_server(place, family=family)
            else:
                self._socket = socket.socket(family, kind)
                self._socket.bind(place)
        except OSError as error:
            raise RunError(
                f"cannot listen on {settings.host}:{settings.port}: {error.strerror}"
            ) from None
        self.port = self._socket.getsockname()[1]
        self._clients: dict[Any, _Client] = {}

    def serve(self, stop: list[int]) -> int:
        """Until the recording ends or `stop` has an entry; returns the frames that have gone by."""
        stream, started, first_second, sent = self._stream, None, 0, 0
        period = 1 / (stream.rate * self._settings.speed)
        try:
            while not stop and (self._settings.loop or sent < len(stream.bodies)):
                self._listen(
                    0.1
                    if started is None
                    else min(max(started + sent * period - time.monotonic(), 0), 0.1)
                )
                if started is None and any(client.wants_data for client in self._clients.values()):
                    started, first_second = time.monotonic(), int(time.time())
                if started is not None and time.monotonic() >= started + sent * period:
                    data = stream.data(sent, first_second)
                    for key, client in list(self._clients.items()):
                        self._send(key, ([data] if client.wants_data else []))
                    sent += 1
        finally:
            for client in self._clients.values():
                client.socket.close()
            self._socket.close()
        return sent

    def _listen(self, seconds: float) -> None:
        sockets = [
            self._socket,
            *(client.socket for client in self._clients.values() if self._over_tcp),
        ]
        for ready in select.select(sockets, [], [], seconds)[0]:
            try:
                if ready is self._socket and self._over_tcp:
                    self._accept()
                    continue
                data, address = ready.recvfrom(4096)
            except OSError:
                data, address = b"", None
            key = ready if self._over_tcp else address
            if not data:
                self._dismiss(key)
            elif key in self._clients or len(self._clients) < _MOST_CLIENTS:
                client = self._clients.setdefault(key, _Client(ready, address))
                for frame in client.splitter.feed(data, final=not self._over_tcp):
                    if frame.kind == Kind.command and frame.idcode == self._settings.idcode:
                        command = int.from_bytes(frame.body[:2])
                        client.wants_data = command == Command.start or (
                            client.wants_data and command != Command.stop
                        )
                        self._send(key, self._stream.answer(command))

    def _accept(self) -> None:
        connection = self._socket.accept()[0]
        if len(self._clients) >= _MOST_CLIENTS:
            connection.close()
            return
        connection.settimeout(10)  # a client that reads nothing for so long is dropped
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._clients[connection] = _Client(connection)

    def _send(self, key: Any, frames: list[bytes]) -> None:
        try:
            for data in frames if key in self._clients else ():
                self._clients[key].send(data)
        except OSError:
            self._dismiss(key)

    def _dismiss(self, key: Any) -> None:
        if (client := self._clients.pop(key, None)) and self._over_tcp:
            client.socket.close()


def load_stream(path: Path, settings: Replay) -> Stream:
    system, given = settings.system, settings.recording
    case = (
        read_case("replay", system, needs_network=False)
        if system.path or system.dynamics
        else _stand_in(path, settings)
    )
    window = RecordingFile.of(path, channels=given.channels, frame_rate=given.frame_rate)
    recording = read_file(
        window, case, has_event=False, judged=bool(system.path or system.dynamics)
    )
    print("\n  ".join([f"{path}:", *recording.findings]))
    return Stream(recording, case, settings)


def _stand_in(path: Path, settings: Replay) -> Case:
    """Machines and branches wherever the recording has channels, which will do in per unit."""
    if (mapping := read_channel_map(settings.recording.channels)) is None:
        mapping = own_layout(read_header(RecordingFile.of(path)))
    units = [*dict(mapping.units).values(), *(column.unit for column in mapping.columns().values())]
    if (
        mapping.base_kv
        or mapping.step_up
        or any(u and not (known_unit(u, "angle") or u.lower() == "pu") for u in units)
    ):
        raise InputError(
            f"{settings.recording.channels}: this map needs the case's bases; add system= "
            "as for pipeline.estimate"
        )
    units_at: dict[int, int] = {}
    circuits: set[tuple[int, int, str]] = set()
    for found in filter(None, map(CHANNEL.fullmatch, mapping.columns())):
        bus, _, unit = found[1].partition(":")
        if "-" in bus:
            near, far = sorted(map(int, bus.split("-")))
            # A circuit keeps its name only beside another.
            circuits |= {(near, far, name) for name in ((unit.upper(), "__") if unit else ("1",))}
            continue
        units_at[int(bus)] = min(max(units_at.get(int(bus), 1), int(unit or 1)), 99)
    buses = [bus for bus, count in units_at.items() for _ in range(count)] or [1]
    machines = (
        Machine(number=k, bus=bus, mva=100.0, h=1.0, xd_prime=1.0) for k, bus in enumerate(buses, 1)
    )
    ends = [bus for circuit in circuits for bus in circuit[:2]]
    return Case(
        place=str(path),
        frequency=settings.system.frequency or 60.0,
        states_frequency=bool(settings.system.frequency),
        buses=tuple(Bus(number=bus, kind="slack") for bus in dict.fromkeys(buses + ends)),
        branches=tuple(
            Branch(from_bus=a, to_bus=b, circuit=c, x=1.0) for a, b, c in sorted(circuits)
        ),
        machines=tuple(machines),
    )


def replay_recording(path: Path, settings: Replay) -> None:
    server = Server(load_stream(path, settings), settings)
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    print(
        f"Serving stream {settings.idcode} at {settings.protocol}://{host}:{server.port}; "
        "it starts when a client asks.",
        flush=True,
    )
    with stop_signals() as stop:
        print(f"Sent {server.serve(stop):,} frames.")
