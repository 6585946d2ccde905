"""The step that each single trip or reclosure would make, without solving each network anew.

A switching acts on the network as it is like currents into the buses at which it happens (the
compensation method; Tinney, IEEE Trans. Power Apparatus and Systems 91, 1972).
"""

from typing import Literal

import numpy as np

from models.network import Complex
from models.operating_point import Array
from models.uncertain.model import UncertainModel

Switching = Literal["branch", "reclosure", "machine"]


class Switchings:
    """Of the branches, and then of every machine that runs. `voltages` are the nodes' now."""

    def __init__(self, model: UncertainModel, state: Array) -> None:
        self._model, self._state, transfers = model, state[:, None], model.transfers
        self._at = model.network_state(self._state)
        self.voltages = transfers.voltages(self._at)
        self._now = transfers.outputs(self._at, slice(None))[:, 0]
        is_open = np.isin(
            np.arange(len(transfers.network.ends)), [*transfers.topology.open_branches]
        )
        running = np.flatnonzero(transfers.in_service & (transfers.in_service.sum() > 1))
        # A tie's trip is its source's doing, unless that source is a bus with a PMU.
        measured = [
            model.point.case.bus_index[c.bus]
            for c in model.channels.members
            if c.quantity == "voltage"
        ]
        free = np.setdiff1d(model.area.sources, measured)
        branches = np.flatnonzero(~np.isin(transfers.network.ends, free).any(axis=1))
        self.kinds: list[Switching] = [
            "reclosure" if own else "branch" for own in is_open[branches]
        ]
        self.kinds += ["machine" for _ in running]
        self.indices = np.r_[branches, running]
        self._linear = np.hstack(
            [self._of_branches(is_open)[:, branches], self._of_machines()[:, running]]
        )

    def _of_branches(self, is_open: np.ndarray) -> Complex:
        model, transfers = self._model, self._model.transfers
        ends, closed = transfers.network.ends, transfers.network.two_ports
        removed = np.where(is_open[:, None, None], -model.point.network.two_ports, closed)
        drawn = removed @ self.voltages[ends][..., None]
        feedback = np.eye(2) - removed @ transfers.impedances[1]  # singular if a bus is left dead
        currents = (np.linalg.pinv(feedback, 1e-9) @ drawn)[..., 0]
        steps: Complex = np.einsum("cbe,be->cb", transfers.from_nodes[:, ends], currents)
        for row, channel in enumerate(model.channels.members, transfers.channels.start):
            if (k := channel.branch) is not None:
                end = int(ends[k, 1] == model.point.case.bus_index[channel.bus])
                steps[row, k] = -currents[k, end] if is_open[k] else -self._now[row]
        return steps

    def _of_machines(self) -> Complex:
        model, transfers = self._model, self._model.transfers
        terminals, currents = model.point.terminals, self._now[transfers.machines]
        with np.errstate(all="ignore"):
            lost = currents / (1 - transfers.stators * transfers.impedances[0][terminals])
        steps = -transfers.from_nodes[:, terminals] * np.nan_to_num(lost, posinf=0, neginf=0)
        np.fill_diagonal(steps, -currents)
        for row, channel in enumerate(model.channels.members, transfers.channels.start):
            if channel.quantity == "current" and channel.machine is not None:
                steps[row, channel.machine] = -self._now[row]
        return np.asarray(steps)

    def steps(self, exponents: Array) -> Complex:
        """(machine's current or channel, switching), with the loads' answer at these exponents."""
        model, transfers = self._model, self._model.transfers
        known, count = slice(transfers.channels.stop), len(self.kinds)
        if not len(model.injections):
            return self._linear[known]
        unloaded = transfers.from_sources[transfers.nodes] @ self._at.sources
        unloaded = unloaded + np.column_stack([self._linear[transfers.nodes], 0 * unloaded])
        errors = model.basis @ self._state[model.rows["load"]]
        currents = model.injections.settled(
            unloaded,
            transfers.from_injections[transfers.nodes],
            errors.repeat(count + 1, axis=1),
            exponents[:, None].repeat(count + 1, axis=1),
        )[0]
        answer = transfers.from_injections[known] @ (currents[:, :-1] - currents[:, -1:])
        is_cut = self._linear[known] == -self._now[known, None]
        return np.asarray(self._linear[known] + answer * ~is_cut)
