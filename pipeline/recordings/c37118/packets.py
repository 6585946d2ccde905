"""The TCP and UDP payloads of a pcap or pcapng file, with segments put back in order."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from textfiles.errors import InputError

_WRAP = 2**32


def payloads(path: Path, findings: list[str]) -> Iterator[tuple[Any, bytes, bool]]:
    """A flow's name, its next bytes, and whether a break follows: a datagram's end, or a loss."""
    import dpkt

    segments: dict[Any, list[tuple[int, bytes]]] = {}
    starts: dict[Any, int] = {}
    connections: dict[Any, int] = {}
    with open(path, "rb") as file:
        for packet in _whole_packets(_ip_packets(file, path, findings)):
            if isinstance(inner := packet.data, dpkt.udp.UDP):
                yield (packet.src, inner.sport, packet.dst, inner.dport), bytes(inner.data), True
            elif isinstance(inner, dpkt.tcp.TCP):
                ends = packet.src, inner.sport, packet.dst, inner.dport
                if inner.flags & dpkt.tcp.TH_SYN:  # the same ports may serve a new connection
                    connections[ends] = inner.seq
                if data := bytes(inner.data):
                    flow = *ends, connections.get(ends)
                    since = (inner.seq - starts.setdefault(flow, inner.seq) + _WRAP // 2) % _WRAP
                    segments.setdefault(flow, []).append((since, data))
    lost = 0
    for flow, pieces in segments.items():
        pieces.sort(key=lambda piece: piece[0])
        reached = pieces[0][0]
        for start, data in pieces:
            if start > reached:
                lost += start - reached
                yield flow, b"", True
            yield flow, data[max(reached - start, 0) :], False
            reached = max(reached, start + len(data))
        yield flow, b"", True
    if lost:
        findings.append(f"bytes of TCP that the capture missed: {lost:,}")


def _ip_packets(file: BinaryIO, path: Path, findings: list[str]) -> Iterator[Any]:
    import dpkt

    def bare(data: bytes) -> Any:
        return (dpkt.ip6.IP6 if data[:1] >= b"\x60" else dpkt.ip.IP)(data)

    damage = (dpkt.UnpackError, ValueError, struct.error, IndexError, OverflowError, MemoryError)
    links = {1: dpkt.ethernet.Ethernet, 0: dpkt.loopback.Loopback, 108: dpkt.loopback.Loopback}
    links |= {113: dpkt.sll.SLL, 276: dpkt.sll2.SLL2, 12: bare, 101: bare, 228: bare, 229: bare}
    try:
        reader = dpkt.pcap.UniversalReader(file)
    except damage:
        raise InputError(f"{path}: the capture's header is damaged") from None
    if reader.datalink() not in links:
        raise InputError(f"{path}: link type {reader.datalink()} is not read; capture on Ethernet")
    try:
        for _, data in reader:
            try:
                packet = links[reader.datalink()](data)
            except damage:
                continue
            for layer in (packet, packet.data):
                if isinstance(layer, dpkt.ip.IP | dpkt.ip6.IP6):
                    yield layer
                    break
    except damage:
        findings.append("the capture is cut short or damaged; the packets before that are used")


def _whole_packets(packets: Iterator[Any]) -> Iterator[Any]:
    """With IPv4's fragments joined, as a large frame over UDP needs."""
    import dpkt

    waiting: dict[Any, dict[int, tuple[bytes, bool]]] = {}
    for packet in packets:
        if not isinstance(packet, dpkt.ip.IP) or not (packet.mf or packet.offset):
            yield packet
            continue
        parts = waiting.setdefault(key := (packet.src, packet.dst, packet.id), {})
        parts[8 * packet.offset] = bytes(packet.data), bool(packet.mf)
        whole, more = b"", True
        while more and len(whole) in parts and parts[len(whole)][0]:
            data, more = parts[len(whole)]
            whole += data
        if not more and packet.p == dpkt.ip.IP_PROTO_UDP:
            del waiting[key]
            packet.data = dpkt.udp.UDP(whole)
            yield packet
