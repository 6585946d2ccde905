"""The envelope of every frame, and finding frames in a stream of bytes."""

import binascii
import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

SYNC = 0xAA
_HEADER = struct.Struct(">BBHHII")
_SMALLEST = _HEADER.size + 2
MOST_BODY = 0xFFFF - _SMALLEST


class Kind(IntEnum):
    data = 0
    header = 1
    config_1 = 2
    config_2 = 3
    command = 4
    config_3 = 5


class Command(IntEnum):
    stop = 1
    start = 2
    send_header = 3
    send_config_1 = 4
    send_config_2 = 5
    send_config_3 = 6


class Malformed(ValueError):
    """A frame with a good checksum whose content makes no sense."""


class Frame(NamedTuple):
    kind: Kind
    idcode: int
    seconds: int  # since 1970
    fraction: int  # in the stream's time base, with the clock's quality in the top byte
    body: bytes
    version: int = 2  # 1 for 2005

    def part_of_second(self, time_base: int) -> float:
        return (self.fraction & 0xFFFFFF) / time_base

    def encode(self) -> bytes:
        size = _SMALLEST + len(self.body)
        head = _HEADER.pack(
            SYNC, self.kind << 4 | self.version, size, self.idcode, self.seconds, self.fraction
        )
        return head + self.body + checksum(head + self.body).to_bytes(2)


def checksum(data: bytes | bytearray) -> int:
    return binascii.crc_hqx(data, 0xFFFF)


class Splitter:
    """Finds frames however the bytes are cut up, and holds at most one frame's worth of them.

    After damage it looks for the next start of a frame. Each stretch of damage counts once.
    """

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._in_step = True
        self.bad_checksums = 0

    @property
    def held(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes, final: bool = False) -> Iterator[Frame]:
        """Take in more bytes, and give the frames that they complete.

        With `final`, as at the end of a datagram, no more of an unfinished frame will come.
        """
        buffer = self._buffer
        buffer += data
        while len(buffer) >= _SMALLEST:
            size = self._size_at(0)
            if size and size <= len(buffer) and not checksum(buffer[:size]):
                _, kind, _, *fields = _HEADER.unpack_from(buffer)
                body = bytes(buffer[_HEADER.size : size - 2])
                del buffer[:size]
                self._in_step = True
                yield Frame(Kind(kind >> 4), fields[0], fields[1], fields[2], body, kind & 15)
                continue
            # A damaged length must not keep the frames behind it waiting.
            if size > len(buffer) and not final and not self._has_a_later_frame():
                return
            self.bad_checksums += self._in_step
            self._in_step = False
            start = buffer.find(SYNC, 1)
            del buffer[: start if start > 0 else len(buffer)]
        if final and buffer:
            self.bad_checksums += self._in_step
            buffer.clear()

    def _size_at(self, start: int) -> int:
        """The size of the frame that seems to start there, or 0."""
        sync, kind, size = struct.unpack_from(">BBH", self._buffer, start)
        return (
            int(size)
            if sync == SYNC and kind >> 4 <= max(Kind) and 1 <= kind & 15 <= 3 and size >= _SMALLEST
            else 0
        )

    def _has_a_later_frame(self) -> bool:
        """Whether a whole frame ends the buffer, or is followed by the start of another."""
        buffer, start = self._buffer, 0
        for _ in range(64):  # a peer must not buy a search of any length with one byte
            if not 0 < (start := buffer.find(SYNC, start + 1)) <= len(buffer) - _SMALLEST:
                break
            end = start + self._size_at(start)
            if (
                start < end <= len(buffer)
                and buffer[end : end + 1] in (b"", bytes([SYNC]))
                and not checksum(buffer[start:end])
            ):
                return True
        return False
