"""Configuration frames 2 and 3, which say what a stream's data frames hold."""

import struct
from dataclasses import dataclass
from typing import Any

from gridsweep.recordings.c37118.framing import MOST_BODY, Frame, Kind, Malformed

MOST_BYTES = 1_000_000  # of a configuration 3 that comes in parts

_LAST_PART = 0xFFFF
_COUNTS_IN_A_VOLT = 1e5
# Bits of FORMAT.
POLAR = 1
FLOAT_PHASORS = 2
FLOAT_ANALOGS = 4
FLOAT_FREQUENCY = 8


@dataclass(frozen=True)
class Phasor:
    name: str
    is_current: bool
    scale: float = 1.0  # volts or amperes for a count
    angle_offset: float = 0.0  # rad, to be taken from its angle


@dataclass(frozen=True)
class Analog:
    name: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Station:
    name: str
    idcode: int
    format: int
    phasors: tuple[Phasor, ...]
    analogs: tuple[Analog, ...] = ()
    digital_words: int = 0
    frequency: int = 60


@dataclass(frozen=True)
class Configuration:
    time_base: int
    stations: tuple[Station, ...]
    data_rate: int  # frames a second, or if negative, seconds a frame

    @property
    def rate(self) -> float:
        return float(self.data_rate) if self.data_rate > 0 else -1 / self.data_rate


class _Fields:
    def __init__(self, body: bytes, counted_names: bool) -> None:
        self._body = body
        self._at = 0
        self._counted = counted_names

    def take(self, form: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(f">{form}", self._body, self._at)
        except struct.error:
            raise Malformed("the configuration is shorter than its counts say") from None
        self._at += struct.calcsize(f">{form}")
        return values

    def name(self) -> str:
        (raw,) = self.take(f"{self.take('B')[0] if self._counted else 16}s")
        text = raw.decode("utf-8", "replace")
        return "".join(character for character in text if character.isprintable()).strip()

    def finish(self) -> None:
        if self._at != len(self._body):
            raise Malformed("the configuration is longer than its counts say")


def decode_configuration(kind: Kind, body: bytes) -> Configuration:
    """The body of a frame 3 is that of all its parts, without their numbers."""
    fields = _Fields(body, kind == Kind.config_3)
    time_base, count = fields.take("IH")
    stations = tuple(_decode_station(fields, kind == Kind.config_3) for _ in range(count))
    (rate,) = fields.take("h")
    fields.finish()
    if not (time_base & 0xFFFFFF and rate and stations):
        raise Malformed("the configuration has no time base, no rate or no PMU")
    return Configuration(time_base & 0xFFFFFF, stations, rate)


def _decode_station(fields: _Fields, third: bool) -> Station:
    name = fields.name()
    idcode, form, phasor_count, analog_count, words = fields.take("H16xHHHH" if third else "HHHHH")
    names = [fields.name() for _ in range(phasor_count + analog_count + 16 * words)]
    phasors, analogs = [], []
    for channel_name in names[:phasor_count]:
        if third:
            kind, scale, offset = fields.take("2xBxff")
            # Floats are scaled already, whatever this field says.
            phasors.append(
                Phasor(channel_name, bool(kind & 8), 1.0 if form & FLOAT_PHASORS else scale, offset)
            )
        else:
            (unit,) = fields.take("I")
            scale = 1.0 if form & FLOAT_PHASORS else (unit & 0xFFFFFF) / _COUNTS_IN_A_VOLT
            phasors.append(Phasor(channel_name, bool(unit >> 24), scale))
    for channel_name in names[phasor_count : phasor_count + analog_count]:
        # Frame 2's factor is the user's to define, so those values stay as they come.
        scale, offset = fields.take("ff") if third else (*fields.take("4x"), 1.0, 0.0)
        analogs.append(
            Analog(channel_name) if form & FLOAT_ANALOGS else Analog(channel_name, scale, offset)
        )
    nominal, _ = fields.take(f"{4 * words + 21 * third}xHH")
    return Station(
        name, idcode, form & 15, tuple(phasors), tuple(analogs), words, 50 if nominal & 1 else 60
    )


def encode_configuration(configuration: Configuration, kind: Kind) -> list[bytes]:
    """The bodies of its frames, of which a configuration 3 may need several."""
    third = kind == Kind.config_3

    def name(text: str) -> bytes:
        raw = text.encode()
        return bytes([len(raw[:255])]) + raw[:255] if third else raw[:16].ljust(16)

    parts = [struct.pack(">IH", configuration.time_base, len(configuration.stations))]
    for station in configuration.stations:
        counts = station.format, len(station.phasors), len(station.analogs), station.digital_words
        parts += [
            name(station.name),
            struct.pack(">H16xHHHH" if third else ">HHHHH", station.idcode, *counts),
        ]
        parts += [name(p.name) for p in station.phasors] + [name(a.name) for a in station.analogs]
        parts += [name("")] * 16 * station.digital_words
        for p in station.phasors:
            unit = p.is_current << 24 | min(round(p.scale * _COUNTS_IN_A_VOLT), 0xFFFFFF)
            positive_sequence = 8 * p.is_current | 1
            parts.append(
                struct.pack(">2xBxff", positive_sequence, p.scale, p.angle_offset)
                if third
                else unit.to_bytes(4)
            )
        parts += [
            struct.pack(">ff", a.scale, a.offset) if third else (1).to_bytes(4)
            for a in station.analogs
        ]
        parts.append(bytes(4 * station.digital_words))
        if third:  # its place is not given, and it is of class P
            parts.append(struct.pack(">fffc8x", *[float("inf")] * 3, b"P"))
        parts.append(struct.pack(">HH", station.frequency == 50, 0))
    body = b"".join([*parts, struct.pack(">h", configuration.data_rate)])
    if not third:
        if len(body) > MOST_BODY:
            raise Malformed("these PMUs do not fit in one configuration frame 2")
        return [body]
    pieces = [body[start : start + MOST_BODY - 2] for start in range(0, len(body), MOST_BODY - 2)]
    numbers = [*range(1, len(pieces)), _LAST_PART] if len(pieces) > 1 else [0]
    return [number.to_bytes(2) + piece for number, piece in zip(numbers, pieces, strict=True)]


class ConfigurationParts:
    """Takes a stream's configuration frames, and gives each configuration once it is whole."""

    def __init__(self) -> None:
        self._body = bytearray()
        self._parts = 0

    def take(self, frame: Frame) -> Configuration | None:
        if frame.kind != Kind.config_3:
            return decode_configuration(frame.kind, frame.body)
        number = int.from_bytes(frame.body[:2])
        if number <= 1:
            self._body = bytearray()
            self._parts = 0
        self._body += frame.body[2:]
        self._parts += 1
        if number not in (0, self._parts, _LAST_PART) or len(self._body) > MOST_BYTES:
            self._body = bytearray()
            self._parts = 0
            raise Malformed(
                f"a configuration's parts are out of order, or over {MOST_BYTES:,} bytes"
            )
        if number not in (0, _LAST_PART):
            return None
        body = bytes(self._body)
        self._body = bytearray()
        self._parts = 0
        return decode_configuration(frame.kind, body)
