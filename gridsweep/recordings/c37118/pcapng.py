"""The packets of a pcapng file. dpkt's reader takes every interface for the first one."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

MAGIC = bytes.fromhex("0a0d0d0a")

# Types of block.
_INTERFACE = 1
_OLD_PACKET = 2
_SIMPLE_PACKET = 3
_PACKET = 6
_LONGEST_BLOCK = 1 << 27


def pcapng_packets(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Yield a pcapng file's packets.

    Each with the link type of its interface. Damage is a ValueError or a struct.error.
    """
    order = "<"
    link_types = list[int]()
    while head := file.read(12):
        if head[:4] == MAGIC:  # a new section
            order = "<" if head[8] == 0x4D else ">"
            link_types = []
        kind, length = struct.unpack_from(f"{order}II", head)
        if not 12 <= length <= _LONGEST_BLOCK:
            raise ValueError("a block's length cannot be right")
        if len(body := head[8:] + file.read(length - 12)) < length - 8:
            raise ValueError("a block is cut short")
        if kind == _INTERFACE:
            link_types += struct.unpack_from(f"{order}H", body)
        elif kind in (_PACKET, _OLD_PACKET):
            fields = "I8xI" if kind == _PACKET else "H10xI"
            interface, size = struct.unpack_from(order + fields, body)
            yield link_types[interface], body[20 : 20 + size]
        elif kind == _SIMPLE_PACKET:
            yield link_types[0], body[4:-4][: struct.unpack_from(f"{order}I", body)[0]]
