"""The TCP and UDP payloads of a pcap or pcapng file, with segments put back in order."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from gridsweep.recordings.c37118.pcapng import MAGIC, pcapng_packets
from textfiles.errors import InputError

_WRAP = 2**32


class Flow(NamedTuple):
    source: bytes = b""
    source_port: int = 0
    destination: bytes = b""
    destination_port: int = 0
    connection: int | None = None  # of TCP; the same ports may serve a new one


def payloads(path: Path, findings: list[str]) -> Iterator[tuple[Flow, bytes, bool]]:
    """Yield in the order of capture: a flow, its next bytes, and whether a break follows.

    A break is a datagram's end, or a loss.
    """
    import dpkt

    pieces: list[tuple[int, Flow, bytes, bool]] = []  # each with the number of its packet
    segments: dict[Flow, list[tuple[int, int, bytes]]] = {}
    starts: dict[Flow, int] = {}
    connections: dict[Flow, int] = {}
    with open(path, "rb") as file:
        for number, packet in enumerate(_whole_packets(_ip_packets(file, path, findings))):
            if not isinstance(inner := packet.data, dpkt.udp.UDP | dpkt.tcp.TCP):
                continue
            flow = Flow(packet.src, inner.sport, packet.dst, inner.dport)
            data = bytes(inner.data)
            if isinstance(inner, dpkt.udp.UDP):
                pieces.append((number, flow, data, True))
                continue
            if inner.flags & dpkt.tcp.TH_SYN:
                connections[flow] = inner.seq
            if data:
                flow = flow._replace(connection=connections.get(flow, -1))
                since = (inner.seq - starts.setdefault(flow, inner.seq) + _WRAP // 2) % _WRAP
                segments.setdefault(flow, []).append((since, number, data))
    lost = 0
    for flow, of_flow in segments.items():
        of_flow.sort()
        reached = of_flow[0][0]
        latest = 0
        for start, number, data in of_flow:
            if start + len(data) <= reached:  # it was sent again
                continue
            latest = max(latest, number)
            if start > reached:
                lost += start - reached
                pieces.append((latest, flow, b"", True))
            pieces.append((latest, flow, data[max(reached - start, 0) :], False))
            reached = start + len(data)
        pieces.append((latest, flow, b"", True))
    if lost:
        findings.append(f"bytes of TCP that the capture missed: {lost:,}")
    pieces.sort(key=lambda piece: piece[0])
    return (piece[1:] for piece in pieces)


def _link_packets(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    import dpkt

    is_pcapng = file.read(len(MAGIC)) == MAGIC
    file.seek(0)
    if is_pcapng:
        yield from pcapng_packets(file)
    else:
        reader = dpkt.pcap.Reader(file)
        yield from ((reader.datalink(), data) for _, data in reader)


def _ip_packets(file: BinaryIO, path: Path, findings: list[str]) -> Iterator[Any]:
    import dpkt

    def bare(data: bytes) -> Any:
        return (dpkt.ip6.IP6 if data[:1] >= b"\x60" else dpkt.ip.IP)(data)

    damage = (dpkt.UnpackError, ValueError, struct.error, IndexError, OverflowError, MemoryError)
    links = {1: dpkt.ethernet.Ethernet, 0: dpkt.loopback.Loopback, 108: dpkt.loopback.Loopback}
    links |= {113: dpkt.sll.SLL, 276: dpkt.sll2.SLL2, 12: bare, 101: bare, 228: bare, 229: bare}
    seen: set[int] = set()
    try:
        for link_type, data in _link_packets(file):
            seen.add(link_type)
            try:
                packet = links[link_type](data)
            except (KeyError, *damage):
                continue
            for layer in (packet, packet.data):
                if isinstance(layer, dpkt.ip.IP | dpkt.ip6.IP6):
                    yield layer
                    break
    except damage:
        if not seen:
            raise InputError(f"{path}: the capture's header is damaged") from None
        findings.append("the capture is cut short or damaged; the packets before that are used")
    if unread := ", ".join(map(str, sorted(seen - links.keys()))):
        if seen.isdisjoint(links):
            raise InputError(f"{path}: link type {unread} is not read; capture on Ethernet")
        findings.append(f"packets of link type {unread} are not read")


def _whole_packets(packets: Iterator[Any]) -> Iterator[Any]:
    """Yield the packets with IPv4's fragments joined, as a large frame over UDP needs."""
    import dpkt

    waiting: dict[Any, dict[int, tuple[bytes, bool]]] = {}
    for packet in packets:
        if not isinstance(packet, dpkt.ip.IP) or not (packet.mf or packet.offset):
            yield packet
            continue
        key = (packet.src, packet.dst, packet.id)
        parts = waiting.setdefault(key, {})
        parts[8 * packet.offset] = bytes(packet.data), bool(packet.mf)
        whole, more = b"", True
        while more and len(whole) in parts and parts[len(whole)][0]:
            data, more = parts[len(whole)]
            whole += data
        if not more and packet.p == dpkt.ip.IP_PROTO_UDP:
            del waiting[key]
            packet.data = dpkt.udp.UDP(whole)
            yield packet
