"""An address of this machine that the compute nodes can reach."""

import socket
from contextlib import suppress
from ipaddress import ip_address

import psutil

from pipeline.sweep.execution.slurm.commands import slurm

_NODES_TRIED = 8


def reachable_address() -> str:
    """Find an address of this host that the nodes can reach.

    Its name's, unless that is loopback, as on Debian; then the one that leads to the nodes.
    """
    named = _resolved(socket.gethostname())
    if named and not ip_address(named).is_loopback:
        return named
    listed = dict.fromkeys(slurm("sinfo", "--noheader", "--Node", "--format=%o").stdout.split())
    nodes = [_resolved(node) for node in list(listed)[:_NODES_TRIED]]
    for node in nodes:
        if node and not ip_address(node).is_loopback and (source := _route_to(node)):
            return source
    if nodes and all(node and ip_address(node).is_loopback for node in nodes):
        return "127.0.0.1"  # every node is this machine
    states = psutil.net_if_stats()
    others = (
        address.address
        for name, addresses in psutil.net_if_addrs().items()
        for address in addresses
        if address.family == socket.AF_INET and name in states and states[name].isup
    )
    return next((address for address in others if not ip_address(address).is_loopback), "127.0.0.1")


def _resolved(name: str) -> str | None:
    with suppress(OSError, UnicodeError):
        return socket.gethostbyname(name)
    return None


def _route_to(node: str) -> str | None:
    """Connecting a datagram socket chooses its source, and sends nothing."""
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((node, 9))
        return str(probe.getsockname()[0])
    return None
