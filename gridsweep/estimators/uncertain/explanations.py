"""What may have made the phasors step, each judged by its likelihood (Willsky and Jones, 1976).

A switching makes a known step, and a fault or a step of load is an unknown current into one bus.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from filters.base import Diverged
from gridsweep.estimators.found_events import Kind
from models.uncertain.model import UncertainModel
from models.uncertain.switchings import Switchings
from models.uncertain.transfers import Topology
from numerics.arrays import Array, Complex, joined, split

_FAULT_DIP = 0.1  # of a bus's voltage, which is IEEE 1159's threshold of a sag
# Nearly all faults are cleared by opening a branch; these are the other ways, beside that.
_CLEARED_BY = {"nothing": 0.03, "machine": 0.03, "injection": 0.01, "reclosure": 0.01}
# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_SWITCHING_ERROR = 0.1  # of its step
_LEAST_GAIN = 10.0  # in surprise
_EXPONENT_ERROR = 0.5
_AT_THE_FAULT = 0.9  # the chance that a branch which trips after a fault ends at the faulted bus
_LOADS_IN_A_FAULT = 0.3  # of the change in a load's current, which is not that of an admittance
_MIXED = 0.5  # of a trip's step, which may be in a frame of the fault
_ELSEWHERE = 0.05  # of the current, which may enter at other buses, as in a fault along a line


@dataclass(frozen=True)
class Explanation:
    kind: Kind
    index: int  # of the area's branch, machine or node
    topology: Topology
    surprise: float  # minus twice the logarithm of its posterior, less a constant
    prior_surprise: float


class Explanations:
    """Of a `residual` (row,) of the model's network, whose rows that are there have `covariance`.

    `faulted` has each node's chance to be that of a fault that has just been cleared.
    """

    def __init__(
        self,
        model: UncertainModel,
        state: Array,
        residual: Array,
        covariance: Array,
        faulted: Array | None = None,
    ) -> None:
        self._model, transfers, switchings = model, model.transfers, Switchings(model, state)
        self._seen, self._factor = np.isfinite(residual), cholesky(covariance, lower=True)
        self._residual = self._solved(residual[self._seen])
        self._voltages, self._calibration = (
            switchings.voltages,
            model.network.channel_factors(state[:, None]),
        )
        self._from_nodes = transfers.from_nodes[: transfers.channels.stop]
        self._by_node = self._whitened(self._from_nodes)

        nodes = np.arange(len(model.point.voltage) - len(model.area.sources))
        self._kinds = np.array(["nothing", *switchings.kinds, *["injection"] * len(nodes)])
        self._indices = np.r_[0, switchings.indices, nodes].astype(int)
        switching = self._fit_switchings(switchings, state[model.rows["exponent"]])
        *injection, self._currents = self._fit_nodes(self._residual[:, None])
        self._voltages_left = (
            self._voltages[nodes] + transfers.impedances[0][nodes] * self._currents
        )
        self.unexplained = float(self._residual @ self._residual)
        self._squares = np.r_[self.unexplained, switching[0], injection[0]]
        self._widths, self._priors = (
            np.r_[0, switching[1], injection[1]],
            self._prior_surprises(faulted),
        )
        # Where even the best leaves more than noise, the rest of the model is as far off.
        self.least_square = float(self._squares.min())
        self.at_level(max(self.least_square / max(len(self._residual), 1), 1.0))

    def at_level(self, level: float) -> "Explanations":
        """Judge them with the covariance that many times as large."""
        self.level, self._surprises = level, self._squares / level + self._widths + self._priors
        weights = np.exp((self._surprises.min() - self._surprises) / 2)
        self._chances = weights / weights.sum()
        return self

    def _prior_surprises(self, faulted: Array | None) -> Array:
        """But for a fault, the kinds are equally likely, and so are each one's members."""
        names, kinds, counts = np.unique(self._kinds, return_inverse=True, return_counts=True)
        chances = 1 / counts[kinds]
        if faulted is not None:
            ends, branches = self._model.transfers.network.ends, self._kinds == "branch"
            shares = np.r_[faulted, np.zeros(len(self._voltages) - len(faulted))]
            shares /= np.maximum(np.bincount(ends.ravel(), minlength=len(shares)), 1)
            nearby = shares[ends].sum(axis=1)[self._indices[branches]]
            chances[branches] = (1 - _AT_THE_FAULT) * chances[branches] + _AT_THE_FAULT * nearby
            chances *= np.array([_CLEARED_BY.get(name, 1.0) for name in names])[kinds]
            # A tie's trip leaves the area as it was, and is no switching of its model.
            chances[0] += _AT_THE_FAULT * max(shares[ends].sum() - nearby.sum(), 0)
        return np.asarray(-2 * np.log(chances))

    def chance_of(self, kind: Kind) -> float:
        return float(self._chances[self._kinds == kind].sum())

    def _whitened(self, phasors: Complex, turns: tuple[complex, ...] = (1, 1j)) -> Array:
        """(turn, row, column)."""
        phasors = phasors[self._model.transfers.channels] * self._calibration
        rows = (self._model.channels.to_rows(turn * phasors.T).T[self._seen] for turn in turns)
        return np.array([self._solved(part) for part in rows])

    def _solved(self, rows: Array) -> Array:
        if not np.isfinite(rows).all():
            raise Diverged("the network has no solution at the estimate")
        return np.asarray(solve_triangular(self._factor, rows, lower=True, check_finite=False))

    def _fit_nodes(self, residuals: Array) -> tuple[Array, Array, Complex]:
        """As `_fitted`, for a current into each node, with a prior as wide as that current is.

        None can be much more than that of a bolted fault.
        """
        nodes = self._indices[self._kinds == "injection"]
        along, thevenin = self._by_node[..., nodes], self._model.transfers.impedances[0][nodes]
        currents = _fitted(along, residuals, np.full(len(nodes), 1e6))[2]
        shares = abs(currents * thevenin) / np.maximum(abs(self._voltages[nodes]), 1e-9)
        currents /= np.maximum(shares, 1)
        sizes: Array = np.abs(currents) + 1e-6
        along = np.concatenate([along, _EXPONENT_ERROR * self._loads_answer(currents) / sizes])
        squares, widths, _ = _fitted(along, residuals, sizes**2)
        return squares + (np.maximum(shares - 1, 0) / _SWITCHING_ERROR) ** 2, widths, currents

    def _loads_answer(self, currents: Complex) -> Array:
        """(P or Q, row, node): how the rows would differ if the loads kept their currents."""
        loads, transfers = self._model.injections, self._model.transfers
        before = self._voltages[loads.nodes, None]
        after = before + transfers.from_nodes[transfers.nodes, : len(currents)] * currents
        lacking = (abs(before) - abs(after)) * np.exp(1j * np.angle(after))
        parts = (loads.admittances.real, 1j * loads.admittances.imag)
        steps = ((self._from_nodes[:, loads.nodes] * part) @ lacking for part in parts)
        return np.array([self._whitened(step, (1,))[0] for step in steps])

    def of_each_node(self, offsets: Array) -> tuple[Array, Complex]:
        """The surprise of a current into it, and what that draws from the machines.

        For each, the rows without that current are so far from the model's, (row, node).
        """
        whitened = self._solved(offsets[self._seen])
        squares, _, currents = self._fit_nodes(self._residual[:, None] - whitened)
        drawn = self._from_nodes[self._model.transfers.machines, : len(currents)] * currents
        return squares / self.level, drawn

    def _fit_switchings(
        self, switchings: Switchings, exponents: Array
    ) -> tuple[Array, Array, Complex]:
        """As `_fitted`, for a step of uncertain size, and with other laws for the loads."""
        self._steps = switchings.steps(exponents)
        along = self._whitened(self._steps)
        others = (
            switchings.steps(exponents + nudge)
            for nudge in _EXPONENT_ERROR * np.eye(len(exponents))
        )
        errors = [
            *(_SWITCHING_ERROR * along),
            *(self._whitened(own, (1,))[0] - along[0] for own in others),
        ]
        return _fitted(
            np.array(errors), self._residual[:, None] - along[0], np.ones(along.shape[2])
        )

    def likeliest(self, count: int, within: float = np.inf) -> list[Explanation]:
        """Those whose surprise is `within` so much of the least."""
        # A current that explains no more than chance would is no other than none.
        is_idle = self._squares > self.unexplained - _LEAST_GAIN * self.level
        surprises = np.where(is_idle & (self._kinds == "injection"), np.inf, self._surprises)
        order = np.argsort(surprises.round(6), kind="stable")[:count]
        order = order[surprises[order] < surprises.min() + within]
        return [self._explanation(k) for k in order]

    def _explanation(self, k: int) -> Explanation:
        kind, index, now = (
            self._kinds[k].item(),
            int(self._indices[k]),
            self._model.transfers.topology,
        )
        if kind in ("branch", "reclosure"):
            now = replace(now, open_branches=now.open_branches ^ {index})
        elif kind == "machine":
            now = replace(now, tripped_machines=now.tripped_machines | {index})
        elif kind == "injection":
            admittance = -self._currents[index] / (self._voltages_left[index] or 1e-9)
            now = replace(now, shunts=(*now.shunts, (index, complex(admittance))))
        return Explanation(kind, index, now, float(self._surprises[k]), float(self._priors[k]))

    @property
    def likeliest_node(self) -> int:
        return int(self._surprises[self._kinds == "injection"].round(6).argmin())

    def chance_of_fault(self) -> float:
        before = self._voltages[: len(self._currents)]
        dips = abs(self._voltages_left) < (1 - _FAULT_DIP) * abs(before)
        return float(self._chances[self._kinds == "injection"] @ dips)

    def disturbance(self, likeliest: int, injection: float) -> tuple[Array, Complex, Complex]:
        """For a fault or a switching that is under way, as normal currents into all the nodes.

        A fault has the chance `injection`, and is taken to be at the `likeliest` node.
        Returns the covariance that they add to the rows, and the mean of the currents that they
        draw from the machines, with the columns of a root of their covariance.
        """
        model, transfers, count = self._model, self._model.transfers, len(self._voltages)
        switchings = self._chances[1 : 1 + self._steps.shape[1]].copy()
        size, ends = abs(self._currents[likeliest]), transfers.network.ends
        beside = np.flatnonzero((ends == likeliest).any(axis=1))
        # A PMU's window mixes a fault with the trip that clears it.
        own = slice(1, 1 + len(switchings))
        clearing = (self._kinds[own] == "branch") & np.isin(self._indices[own], beside)
        switchings[clearing] += _MIXED**2 * injection
        variances = np.zeros(count)
        variances[ends[beside]] = injection * (_ELSEWHERE * size) ** 2
        variances[likeliest] = injection * size**2
        steps = np.hstack(
            [self._steps * np.sqrt(switchings), self._from_nodes * np.sqrt(variances)]
        )
        changes = transfers.from_nodes[transfers.nodes, likeliest] * size
        variances = np.zeros(count)
        loads = _LOADS_IN_A_FAULT * abs(model.injections.admittances * changes)
        np.add.at(variances, model.injections.nodes, loads**2)
        # What even the best leaves may be any current anywhere.
        anywhere = (self.level - 1) * len(self._residual) / np.sum(self._by_node**2)
        variances += min(anywhere, (_ELSEWHERE * size) ** 2 / count)
        steps = np.hstack([steps, self._from_nodes * np.sqrt(variances)])
        effects = np.hstack([*self._whitened(steps)])
        added = effects @ effects.T + (self.level - 1) * np.eye(len(effects))
        root = cholesky(added + np.eye(len(added)), lower=True)
        effects = solve_triangular(root, effects, lower=True)
        drawn = split(np.kron([1, 1j], steps[transfers.machines]))
        cross = drawn @ effects.T
        mean = cross @ solve_triangular(root, self._residual, lower=True)
        values, vectors = np.linalg.eigh(drawn @ drawn.T - cross @ cross.T)
        kept = values > 1e-6 * values.max()
        columns = vectors[:, kept] * np.sqrt(values[kept])
        return self._factor @ added @ self._factor.T, joined(mean), joined(columns)


def _fitted(along: Array, residuals: Array, variances: Array) -> tuple[Array, Array, Complex]:
    """Each column's residual, less multiples of its directions that have a normal prior.

    Returns the least sum of squares, the logarithm of how much the data narrow the prior, and the
    first two multiples as a complex number.
    """
    normal = np.einsum("irc,jrc->cij", along, along) + np.eye(len(along)) / variances[:, None, None]
    pulls = (along * residuals).sum(axis=1).T
    multiples = np.linalg.solve(normal, pulls[..., None])[..., 0]
    squares = (residuals**2).sum(axis=0) - (pulls * multiples).sum(axis=1)
    return (
        squares,
        np.linalg.slogdet(normal * variances[:, None, None])[1],
        multiples[:, :2] @ [1, 1j],
    )
