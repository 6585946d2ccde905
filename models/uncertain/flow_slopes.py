"""How a grid at rest differs from its case, to first order, where the loads or the dispatch do."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from models.network.admittances import Network
from models.uncertain.area import SOURCE_ADMITTANCE, Area
from models.uncertain.injections import Injections
from numerics.arrays import Array, Complex, Indices

_POWER_FACTOR = 0.5  # of a load's spread: how far it may be off across its own direction
_INVERTER = 2.0  # of the dispatch's spread, since wind and sun follow no schedule
_SET_POINT = 0.2  # of the dispatch's spread: 5% in power goes with 0.01 pu in voltage
_DROOP = 0.01  # pu of voltage for a machine's rating, by which those at one bus share their Q
_SOURCE_SPREADS = np.array([0.02, 0.05j])  # of a source's size, and of its angle in rad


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


class _Errors(NamedTuple):
    """What each error changes in the power flow's data."""

    drawn: Complex  # (injection, error): the complex power that it draws
    power: Array  # (machine, error): its scheduled P
    set_point: Array  # (machine, error): its voltage, as a share
    source: Complex  # (source, error)


def flow_slopes(area: Area, injections: Injections) -> FlowSlopes:
    """Solve the linearised power flow for every error.

    From S = V I* at a machine, and S = y* |V|^2 at an injection:

        dI = ((dS - dV I*) / V)*,        dy = dS* / |V|^2 - 2 y Re(dV / V)
    """
    point = area.point
    causes, errors = _independent_errors(area, injections)
    voltage, power = _linearised_flow(area, injections, errors)
    terminal, current = (phasors[:, None] for phasors in point.terminal_phasors())
    at_machines = voltage[point.terminals]
    rise = (voltage[injections.nodes] / point.voltage[injections.nodes, None]).real
    by_power = errors.drawn.conj() / injections.voltages[:, None] ** 2
    return FlowSlopes(
        causes=causes,
        voltage=at_machines,
        current=((power - at_machines * current.conj()) / terminal).conj(),
        admittances=by_power - 2 * injections.admittances[:, None] * rise,
        sources=errors.source,
    )


def _independent_errors(area: Area, injections: Injections) -> tuple[NDArray[np.str_], _Errors]:
    """List the errors, with the cause of each."""
    point = area.point
    machines = np.eye(len(point.terminals))
    drawn = np.diag(injections.admittances.conj() * injections.voltages**2)
    loads = drawn[:, ~injections.is_inverter]
    inverters = drawn[:, injections.is_inverter]
    at_one_bus = np.equal.outer(point.terminals, np.unique(point.terminals)) * 1.0
    # The cause, the field of `_Errors` that changes, and a column for each error.
    groups = [
        ("loads", "drawn", np.kron([1, 1j * _POWER_FACTOR], loads)),
        ("loads", "power", _slack_for_outside(area)),
        ("dispatch", "drawn", np.kron([_INVERTER, 1j * _POWER_FACTOR], inverters)),
        ("dispatch", "power", machines * point.ratings),
        ("dispatch", "set_point", np.hstack([at_one_bus * _SET_POINT, machines * _DROOP])),
        ("sources", "source", np.kron(_SOURCE_SPREADS, np.diag(area.source_voltages))),
    ]
    heights = {field: len(columns) for _, field, columns in groups}

    def side_by_side(wanted: str) -> np.ndarray:
        blocks = [
            columns if field == wanted else np.zeros((heights[wanted], columns.shape[1]))
            for _, field, columns in groups
        ]
        return np.hstack(blocks)

    causes = np.concatenate([[cause] * columns.shape[1] for cause, _, columns in groups])
    return causes, _Errors._make(map(side_by_side, _Errors._fields))


def _slack_for_outside(area: Area) -> Array:
    """Return (machine, 1): what an area's slack machines make up for the loads outside it."""
    case = area.point.case
    shares = [
        m.p_share * (case.buses[case.bus_index[m.bus]].kind == "slack") for m in case.machines
    ]
    imbalance = np.linalg.norm([bus.p_load for bus in area.whole.buses]) if len(area.ties) else 0.0
    return imbalance * np.array(shares)[:, None]


def _slack_shares(area: Area) -> tuple[Indices, Array]:
    """Return the slack bus of each island with no source, and who takes up its power.

    The second is (machine, island).
    """
    point = area.point
    islands = point.network.islands()
    slacks = [k for k, bus in enumerate(point.case.buses) if bus.kind == "slack"]
    nodes, shares = [], []
    for island in np.setdiff1d(islands[point.terminals], islands[area.sources]):
        node = next(k for k in slacks if islands[k] == island)
        takers = point.terminals == node
        if not takers.any():
            takers = islands[point.terminals] == island
        nodes.append(node)
        shares.append(point.ratings * takers)
    return np.array(nodes, np.int64), np.reshape(shares, (len(nodes), len(point.terminals))).T


def _linearised_flow(
    area: Area, injections: Injections, errors: _Errors
) -> tuple[Complex, Complex]:
    """Return the changes of the nodes' voltages and of the machines' complex power, by error.

    The unknowns are the two parts of dV, each machine's dQ, and each island's slack power. With
    the current I that each node injects, and a source of voltage E behind y_s:

        (Y + y_s) dV + (I / V*) dV* = dS* / V* + y_s dE     at each node
        Re(dV / V) + droop dQ       = d set point           at each machine
        Im(dV / V)                  = 0                     at each slack bus
    """
    point = area.point
    voltage = point.voltage
    count = len(voltage)
    nodes = sparse.eye_array(count, format="csc")
    slacks, shares = _slack_shares(area)

    admittances = Network.of(point.case).matrix()
    injected = admittances @ voltage
    injected[area.sources] = 0
    feeders = np.zeros(count, complex)
    feeders[area.sources] = SOURCE_ADMITTANCE
    admittances = admittances + sparse.diags_array(feeders)
    by_conjugate = sparse.diags_array(injected / voltage.conj())
    to_current = sparse.diags_array(1 / voltage.conj())
    from_machines = to_current @ nodes[:, point.terminals]
    balance = sparse.hstack(
        [
            admittances + by_conjugate,
            1j * (admittances - by_conjugate),
            1j * from_machines,
            -(from_machines @ sparse.csc_array(shares)),
        ]
    )

    relative = sparse.hstack([nodes, 1j * nodes]).T.multiply(1 / voltage).T.tocsr()  # dV / V
    droop = sparse.diags_array(_DROOP / point.ratings)
    held = sparse.block_array(
        [
            [relative[point.terminals].real, droop, None],
            [relative[slacks].imag, None, sparse.csc_array((len(slacks),) * 2)],
        ]
    )

    from_sources = SOURCE_ADMITTANCE * (nodes[:, area.sources] @ errors.source)
    currents = from_machines @ errors.power + from_sources
    currents -= to_current @ nodes[:, injections.nodes] @ errors.drawn.conj()
    no_turn = np.zeros((len(slacks), currents.shape[1]))
    matrix = sparse.vstack([balance.real, balance.imag, held], format="csc")
    solution = splu(matrix).solve(
        np.vstack([currents.real, currents.imag, errors.set_point, no_turn])
    )
    real, imaginary, reactive, slack = np.split(solution, np.cumsum([count, count, len(shares)]))
    return real + 1j * imaginary, errors.power + shares @ slack + 1j * reactive
