"""What a set of phasors tells of the machines' internal voltages, in one frame at rest."""

from collections.abc import Collection

import numpy as np
from scipy.sparse.csgraph import connected_components

from models.dynamics.detailed_point import detailed_point
from models.network.operating_point import OperatingPoint
from models.pmus.channels import Channel, Channels
from models.uncertain.area import area_of, channels_within, whole_grid
from models.uncertain.injections import Injections
from models.uncertain.transfers import Topology, Transfers
from numerics.arrays import Array, Complex, Indices

# What a placement takes to be unknown, and a PMU's error.
_SOURCE_SPREAD = 0.1  # pu
_LOAD_SPREAD = 0.05  # of each load
_PMU_ERROR = 0.001  # pu
_SMALL_ERROR = 0.05  # rad or pu, of an internal voltage


class _Unknowns:
    """Independent complex unknowns u of unit variance, as more and more of them is measured.

    The channels are A u plus noise of unit variance, and the internal voltages are R u. Measuring
    rows with the singular values s and right vectors V leaves the same form, with A and R each
    multiplied by I - V (1 - 1 / sqrt(1 + s^2)) V'.
    """

    def __init__(self, effects: Complex, machines: int) -> None:
        self._effects = effects  # A
        self._root = np.eye(effects.shape[1], dtype=complex)  # its first rows are R
        self._machines = machines

    def observe(self, channels: Indices) -> None:
        _, sizes, seen = np.linalg.svd(self._effects[channels], full_matrices=False)
        shrinking = (1 - 1 / np.sqrt(1 + sizes**2))[:, None] * seen
        self._effects = self._effects - (self._effects @ seen.conj().T) @ shrinking
        self._root = self._root - (self._root @ seen.conj().T) @ shrinking

    def gain(self, channels: Indices) -> float:
        """Return the variance that these would take off: trace(R A' (A A' + I)^-1 A R')."""
        rows = self._effects[channels]
        cross = rows @ self._root[: self._machines].conj().T
        covariance = rows @ rows.conj().T + np.eye(len(rows))
        # Rounded, so that buses that are as good keep their order on every processor.
        return round(float(np.vdot(cross, np.linalg.solve(covariance, cross)).real), 9)


def place_substations(
    point: OperatingPoint, present: Channels, buses: Collection[int] | None, count: int
) -> list[int]:
    """Choose buses in turn, each lowering most the summed variance of the internal voltages.

    `present` are measured already, and `buses` are those of an area.
    """
    channels = [*present.members]
    channels_of = {}
    for bus in sorted(buses or point.case.bus_index):
        at_bus = Channel.at_substation(point.case, bus, "")
        channels_of[bus] = np.arange(len(channels), len(channels) + len(at_bus))
        channels += at_bus
    unknowns = _unknowns(point, channels, buses)
    if len(present):
        unknowns.observe(np.arange(len(present)))
    chosen: list[int] = []
    while len(chosen) < count:
        free = (bus for bus in channels_of if bus not in chosen)
        chosen.append(max(free, key=lambda bus: unknowns.gain(channels_of[bus])))
        unknowns.observe(channels_of[chosen[-1]])
    return chosen


def _unknowns(
    point: OperatingPoint, channels: list[Channel], buses: Collection[int] | None
) -> _Unknowns:
    """Take the sources and the loads as unknown. A channel outside the area sees none of them."""
    kept = channels_within(point.case, buses or point.case.bus_index, Channels(tuple(channels)))
    within = Channels(tuple(channels[k] for k in kept))
    area = area_of(point, buses, within) if buses else whole_grid(point, within)
    loads = Injections.of(area.point, area.sources, loads=True)
    transfers = Transfers(area, detailed_point(area.point), loads.nodes, Topology())
    load_currents = _LOAD_SPREAD * abs(loads.admittances) * loads.voltages
    outputs = np.hstack(
        [transfers.from_sources * _SOURCE_SPREAD, transfers.from_injections * load_currents]
    )
    effects = np.zeros((len(channels), outputs.shape[1]), complex)
    effects[kept] = outputs[transfers.channels] / _PMU_ERROR
    return _Unknowns(effects, len(area.machines))


def alike_machines(transfers: Transfers, noise: Array) -> list[list[int]]:
    """Group the machines whose errors the channels, with this `noise`, cannot tell apart.

    For the whitened effect a of a small error in one's internal voltage, and b of another's, that
    is where |a|^2 > 1, but what b cannot make up for, |a|^2 - |a'b|^2 / |b|^2, is less than 1.
    """
    effects = transfers.from_sources[transfers.channels, transfers.machines]
    effects = effects * _SMALL_ERROR / noise[:, None]
    products = effects.conj().T @ effects
    sizes = products.diagonal().real
    unexplained = sizes[:, None] - abs(products) ** 2 / np.maximum(sizes, np.finfo(float).tiny)
    alike = (unexplained < 1) & (sizes[:, None] > 1)
    groups = connected_components(alike & alike.T, directed=False)[1]
    members = (np.flatnonzero(groups == group).tolist() for group in np.unique(groups))
    return [group for group in members if len(group) > 1]


def unseen_machines(transfers: Transfers, noise: Array) -> list[int]:
    """Find the machines whose small errors move the channels by less than their `noise`."""
    effects = transfers.from_sources[transfers.channels, transfers.machines] / noise[:, None]
    return np.flatnonzero(np.linalg.norm(effects, axis=0) * _SMALL_ERROR <= 1).tolist()
