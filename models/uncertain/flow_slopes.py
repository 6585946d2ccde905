"""How a grid at rest differs from its case, to first order, where the loads or the dispatch do."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from models.detailed import ratings, terminal_phasors
from models.network import Complex, Network
from models.operating_point import Array
from models.uncertain.area import SOURCE_ADMITTANCE, Area
from models.uncertain.injections import Injections

_POWER_FACTOR = 0.5  # of a load's spread: how far it may be off across its own direction
_INVERTER = 2.0  # of the dispatch's spread, since wind and sun follow no schedule
_SET_POINT = 0.2  # of the dispatch's spread: 5% in power goes with 0.01 pu in voltage
_DROOP = 0.01  # pu of voltage for a machine's rating, by which those at one bus share their Q
_BEYOND = np.array([0.02, 0.05j])  # how far a source's size and angle may be from the case's


@dataclass(frozen=True)
class FlowSlopes:
    """A column for each independent error.

    Its `cause` is `loads` or `dispatch`, and it is then for a spread of 1; or it is `sources`.
    """

    causes: NDArray[np.str_]
    voltage: Complex  # (machine, error)
    current: Complex  # (machine, error)
    admittances: Complex  # (injection, error)
    sources: Complex  # (source, error)


def flow_slopes(area: Area, injections: Injections) -> FlowSlopes:
    point, own = area.point, injections
    count, sizes = len(point.terminals), ratings(point)
    drawn, machines = own.admittances.conj() * own.voltages**2, np.eye(count)
    loads, inverters = (np.diag(drawn)[:, kind] for kind in (~own.is_inverter, own.is_inverter))
    sharing = np.equal.outer(point.terminals, np.unique(point.terminals)) * 1.0
    beyond = np.kron(_BEYOND, np.diag(area.source_voltages))
    errors = [
        ("loads", "drawn", np.kron([1, 1j * _POWER_FACTOR], loads)),
        ("loads", "power", _slack_for_outside(area)),
        ("dispatch", "drawn", np.kron([_INVERTER, 1j * _POWER_FACTOR], inverters)),
        ("dispatch", "power", machines * sizes),
        ("dispatch", "set_point", np.hstack([sharing * _SET_POINT, machines * _DROOP])),
        ("sources", "source", beyond),
    ]
    heights = {"drawn": len(own), "power": count, "set_point": count, "source": len(beyond)}
    change = {
        name: np.hstack(
            [
                part if what == name else np.zeros((height, part.shape[1]))
                for _, what, part in errors
            ]
        )
        for name, height in heights.items()
    }
    voltage, output = _solved(area, own, change)
    terminal, current = (phasors[:, None] for phasors in terminal_phasors(point))
    at_machines, at_injections = voltage[point.terminals], voltage[own.nodes]
    rise = (at_injections / point.voltage[own.nodes, None]).real
    return FlowSlopes(
        np.concatenate([[cause] * part.shape[1] for cause, _, part in errors]),
        at_machines,
        ((output - at_machines * current.conj()) / terminal).conj(),
        change["drawn"].conj() / own.voltages[:, None] ** 2 - 2 * own.admittances[:, None] * rise,
        change["source"],
    )


def _slack_for_outside(area: Area) -> Array:
    """An area's slack machines also make up for the loads outside it."""
    case, whole = area.point.case, area.whole
    shares = [
        m.p_share * (case.buses[case.bus_index[m.bus]].kind == "slack") for m in case.machines
    ]
    imbalance = np.linalg.norm([bus.p_load for bus in whole.buses]) if len(area.ties) else 0.0
    return imbalance * np.array(shares)[:, None]


def _slack_shares(area: Area) -> tuple[NDArray[np.int64], Array]:
    """For each island with no source: its slack bus, and who takes up power, (machine, island)."""
    point, islands = area.point, area.point.network.islands()
    slacks = [k for k, bus in enumerate(point.case.buses) if bus.kind == "slack"]
    nodes, shares = [], []
    for island in np.setdiff1d(islands[point.terminals], islands[area.sources]):
        node = next(k for k in slacks if islands[k] == island)
        takers = point.terminals == node
        nodes.append(node)
        shares.append(
            ratings(point) * (takers if takers.any() else islands[point.terminals] == island)
        )
    return np.array(nodes, np.int64), np.reshape(shares, (len(nodes), len(point.terminals))).T


def _solved(
    area: Area, injections: Injections, change: dict[str, Complex]
) -> tuple[Complex, Complex]:
    """The changes of the nodes' voltages, and of the machines' complex power.

    Each node's current balances, each machine holds its voltage, and each slack bus its angle.
    """
    point, voltage, count = area.point, area.point.voltage, len(area.point.voltage)
    lines, feeding = Network.of(point.case).matrix(), np.zeros(count, complex)
    feeding[area.sources] = SOURCE_ADMITTANCE
    injected = lines @ voltage
    injected[area.sources] = 0
    lines = lines + sparse.diags_array(feeding)
    turning = sparse.diags_array(injected / voltage.conj())
    nodes = sparse.eye_array(count, format="csc")
    to_current = sparse.diags_array(1 / voltage.conj())
    from_machines, (slacks, shares) = to_current @ nodes[:, point.terminals], _slack_shares(area)
    slack_power = from_machines @ sparse.csc_array(shares)
    balance = sparse.hstack(
        [lines + turning, 1j * (lines - turning), 1j * from_machines, -slack_power]
    )
    relative = sparse.hstack([nodes, 1j * nodes]).T.multiply(1 / voltage).T.tocsr()
    droop = sparse.diags_array(_DROOP / ratings(point))
    held = sparse.block_array(
        [
            [relative[point.terminals].real, droop, None],
            [relative[slacks].imag, None, sparse.csc_array((len(slacks),) * 2)],
        ]
    )
    given = from_machines @ change["power"] + SOURCE_ADMITTANCE * (
        nodes[:, area.sources] @ change["source"]
    )
    given -= to_current @ nodes[:, injections.nodes] @ change["drawn"].conj()
    no_turn = np.zeros((len(slacks), given.shape[1]))
    solution = splu(sparse.vstack([balance.real, balance.imag, held], format="csc")).solve(
        np.vstack([given.real, given.imag, change["set_point"], no_turn])
    )
    real, imaginary, reactive, slack = np.split(solution, np.cumsum([count, count, len(shares)]))
    return real + 1j * imaginary, change["power"] + shares @ slack + 1j * reactive
