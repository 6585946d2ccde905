"""The step that each single trip or reclosure would make, without solving each network anew.

A switching acts on the network as it is like currents into the buses at which it happens (the
compensation method; Tinney, IEEE Trans. Power Apparatus and Systems 91, 1972).
"""

from typing import Literal

import numpy as np

from models.uncertain.model import UncertainModel
from numerics.arrays import Array, Complex, Indices, Mask

Switching = Literal["branch", "reclosure", "machine"]


class Switchings:
    """Each branch's trip or reclosure, and then the trip of each machine that runs.

    Attributes:
        kinds, indices: what each switching is, and of which branch or machine.
        voltages: the nodes', before any of them.
    """

    def __init__(self, model: UncertainModel, state: Array) -> None:
        transfers = model.transfers
        self._model = model
        self._state = state[:, None]
        self._at = model.network.solve(self._state)
        self._now = transfers.outputs(self._at, slice(None))[:, 0]
        self.voltages = transfers.voltages(self._at)

        every = np.arange(len(transfers.network.ends))
        is_open = np.isin(every, [*transfers.topology.open_branches])
        branches = self._switchable_branches()
        running = np.flatnonzero(transfers.in_service & (transfers.in_service.sum() > 1))
        self.kinds: list[Switching] = ["reclosure" if is_open[k] else "branch" for k in branches]
        self.kinds += ["machine" for _ in running]
        self.indices = np.r_[branches, running]
        # (output, switching), with every load as an admittance.
        self._linear = np.hstack(
            [self._of_branches(is_open)[:, branches], self._of_machines()[:, running]]
        )

    def _switchable_branches(self) -> Indices:
        """Leave out each tie whose far bus has no PMU, since its trip is its source's doing."""
        model = self._model
        voltages = (channel for channel in model.channels.members if channel.quantity == "voltage")
        measured = [model.point.case.bus_index[channel.bus] for channel in voltages]
        unmeasured = np.setdiff1d(model.area.sources, measured)
        return np.flatnonzero(~np.isin(model.transfers.network.ends, unmeasured).any(axis=1))

    def _of_branches(self, is_open: Mask) -> Complex:
        """Return the outputs' steps, (output, branch).

        Taking out a two-port y, whose ends have the voltages v and the impedances Z among them, is
        like injecting c = (I - y Z)^-1 y v there. A reclosure takes out -y.
        """
        model, transfers = self._model, self._model.transfers
        ends, closed = transfers.network.ends, transfers.network.two_ports
        removed = np.where(is_open[:, None, None], -model.point.network.two_ports, closed)
        drawn = removed @ self.voltages[ends][..., None]
        feedback = np.eye(2) - removed @ transfers.impedances[1]  # singular if a bus is left dead
        currents = (np.linalg.pinv(feedback, 1e-9) @ drawn)[..., 0]
        steps: Complex = np.einsum("cbe,be->cb", transfers.from_nodes[:, ends], currents)
        for row, channel in enumerate(model.channels.members, transfers.channels.start):
            if (k := channel.branch) is not None:
                end = transfers.network.end_at(k, model.point.case.bus_index[channel.bus])
                steps[row, k] = -currents[k, end] if is_open[k] else -self._now[row]
        return steps

    def _of_machines(self) -> Complex:
        """Return the outputs' steps, (output, machine).

        Taking out a machine with the current i and the admittance y, at a node with the impedance
        z, is like injecting -i / (1 - y z) there.
        """
        model, transfers = self._model, self._model.transfers
        terminals = model.point.terminals
        currents = self._now[transfers.machines]
        with np.errstate(all="ignore"):
            lost = currents / (1 - transfers.stators * transfers.impedances[0][terminals])
        steps = -transfers.from_nodes[:, terminals] * np.nan_to_num(lost, posinf=0, neginf=0)
        np.fill_diagonal(steps, -currents)
        for row, channel in enumerate(model.channels.members, transfers.channels.start):
            if channel.quantity == "current" and channel.machine is not None:
                steps[row, channel.machine] = -self._now[row]
        return np.asarray(steps)

    def steps(self, exponents: Array) -> Complex:
        """Return (machine's current or channel, switching), with the loads at these exponents."""
        model, transfers = self._model, self._model.transfers
        wanted = slice(transfers.channels.stop)
        linear = self._linear[wanted]
        if not len(model.injections):
            return linear
        # A column for each switching, and a last one for none.
        columns = len(self.kinds) + 1
        unloaded = transfers.from_sources[transfers.nodes] @ self._at.sources
        unloaded = unloaded + np.column_stack([self._linear[transfers.nodes], 0 * unloaded])
        errors, _ = model.network.load_parameters(self._state)
        currents = model.injections.solve(
            unloaded,
            transfers.from_injections[transfers.nodes],
            errors.repeat(columns, axis=1),
            exponents[:, None].repeat(columns, axis=1),
        ).currents
        from_loads = transfers.from_injections[wanted] @ (currents[:, :-1] - currents[:, -1:])
        is_cut = linear == -self._now[wanted, None]
        return np.asarray(linear + from_loads * ~is_cut)
