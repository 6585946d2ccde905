"""What a set of phasors tells of the machines' internal voltages, in one frame at rest."""

from collections.abc import Collection

import numpy as np
from scipy.sparse.csgraph import connected_components

from models.channels import Channel, Channels
from models.detailed import detailed_point
from models.network import Complex
from models.operating_point import Array, OperatingPoint
from models.uncertain.area import area_of, channels_within, whole_grid
from models.uncertain.injections import Injections
from models.uncertain.transfers import Topology, Transfers

# What placement takes to be unknown, and a PMU's error: a tenth of a percent and of a per unit.
_SOURCE_SPREAD, _LOAD_SPREAD, _PMU_ERROR = 0.1, 0.05, 0.001
_SMALL_ERROR = 0.05  # rad or pu, of an internal voltage


def place_substations(
    point: OperatingPoint, present: Channels, buses: Collection[int] | None, count: int
) -> list[int]:
    """Buses in order of choice, each lowering most the summed variance of the internal voltages.

    `present` are measured already, and `buses` are those of an area.
    """
    case, channels_of = point.case, {}
    channels = [*present.members]
    for bus in sorted(buses or case.bus_index):
        own = Channel.at_substation(case, bus, "")
        channels_of[bus] = np.arange(len(channels), len(channels) + len(own))
        channels += own
    kept = channels_within(case, buses or case.bus_index, Channels(tuple(channels)))
    within = Channels(tuple(channels[k] for k in kept))
    area = area_of(point, buses, within) if buses else whole_grid(point, within)
    detailed = detailed_point(area.point)
    loads = Injections.of(area.point, area.sources, loads=True)
    transfers = Transfers(area, detailed, loads.nodes, Topology())
    drawn = _LOAD_SPREAD * abs(loads.admittances) * loads.voltages
    effects = np.hstack(
        [transfers.from_sources * _SOURCE_SPREAD, transfers.from_injections * drawn]
    )
    slopes = np.zeros((len(channels), effects.shape[1]), complex)
    slopes[kept] = effects[transfers.channels] / _PMU_ERROR
    # Of the channels, and of the internal voltages, with the unknowns that nothing has told yet.
    machines, root = len(area.machines), np.eye(slopes.shape[1], dtype=complex)

    def observe(rows: Complex) -> None:
        nonlocal slopes, root
        _, sizes, seen = np.linalg.svd(rows, full_matrices=False)
        shrinking = (1 - 1 / np.sqrt(1 + sizes**2))[:, None] * seen
        slopes, root = (part - (part @ seen.conj().T) @ shrinking for part in (slopes, root))

    def gain(bus: int) -> float:
        rows = slopes[channels_of[bus]]
        cross, own = rows @ root[:machines].conj().T, rows @ rows.conj().T + np.eye(len(rows))
        # Rounded, so that buses that are as good keep their order on every processor.
        return round(float(np.vdot(cross, np.linalg.solve(own, cross)).real), 9)

    if len(present):
        observe(slopes[: len(present)])
    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(max((bus for bus in channels_of if bus not in chosen), key=gain))
        observe(slopes[channels_of[chosen[-1]]])
    return chosen


def alike_machines(transfers: Transfers, noise: Array) -> list[list[int]]:
    """Groups in which one machine's internal voltage may be off, and another's make up for it,
    with all the channels together moving by less than their `noise`.
    """
    count = transfers.machines.stop
    effects = transfers.from_sources[transfers.channels, :count] * _SMALL_ERROR / noise[:, None]
    products = effects.conj().T @ effects
    sizes = products.diagonal().real
    left = sizes[:, None] - abs(products) ** 2 / np.maximum(sizes, np.finfo(float).tiny)
    alike = (left < 1) & (sizes[:, None] > 1)
    groups = connected_components(alike & alike.T, directed=False)[1]
    members = (np.flatnonzero(groups == group).tolist() for group in np.unique(groups))
    return [group for group in members if len(group) > 1]


def unseen_machines(transfers: Transfers, noise: Array) -> list[int]:
    """Those whose internal voltage may be off, with the channels moving by less than the noise."""
    effects = transfers.from_sources[transfers.channels, transfers.machines] / noise[:, None]
    return np.flatnonzero(np.linalg.norm(effects, axis=0) * _SMALL_ERROR <= 1).tolist()
