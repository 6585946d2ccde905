"""`local`, frame by frame. examples/conf/filter/plain_local.py states its method in NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from models import lone_machine
from models.case import Controller, Machine
from models.channels import PLANT_SIGNALS
from models.controllers import plant
from models.controllers.filter_states import state_rows
from models.controllers.rest import controllers_at_rest
from models.lone_machine import CONTROL_INPUTS, SHOWN
from models.machines.equations import MachineConstants
from models.operating_point import Array
from numerics.vectors import LANES
from pipeline.config.schema import LocalOptions
from pipeline.estimators.base import Indices
from pipeline.estimators.per_machine.bank import FilterBank, LocalEstimate, Noise
from pipeline.estimators.per_machine.local_group import LocalGroup, LocalSettings


class LocalEstimator(FilterBank):
    """A cubature filter for each machine, with its current as input and its voltage as measurement.

    Args:
        machines: as from `models.load_machines`, or a case's.
        base_mva: the base of the currents.
        frequency, frame_rate: in Hz, and frames a second.
        noise_std: of each part of a voltage, in pu, or "auto" to find it for each phasor.
        current_noise_std: the same for currents; by default `noise_std`.
        parameter_uncertainty: the relative error of the machines' figures, which widens the bands.
        angles: roughly each machine's angle, which settles only its count of whole turns.
        simple: use the paper's model of the machines, whatever else their data allow.
        controllers: a case's. Without, T_m and E_fd are random walks.
        options: as in `conf/filter/local.yaml`.
    """

    def __init__(
        self,
        machines: Sequence[Machine],
        *,
        base_mva: float = 100.0,
        frequency: float = 60.0,
        frame_rate: float = 60.0,
        noise_std: Noise = "auto",
        current_noise_std: Noise | None = None,
        parameter_uncertainty: float = 0.0,
        angles: ArrayLike | None = None,
        simple: bool = False,
        controllers: Sequence[Controller] = (),
        **options: Any,
    ) -> None:
        if not (
            machines and min(base_mva, frequency, frame_rate) > 0 and parameter_uncertainty >= 0
        ):
            raise ValueError(
                "expected machines, positive rates and bases, and no negative uncertainty"
            )
        super().__init__(machines, noise_std, current_noise_std, angles)
        chosen, period = LocalOptions(**options), 1 / frame_rate
        self.starts_at_each_frame = period > chosen.longest_gap
        used = () if simple or self.starts_at_each_frame else controllers
        settings = LocalSettings(
            base_mva, frequency, period, parameter_uncertainty, simple, used, chosen
        )
        stated = noise_std, noise_std if current_noise_std is None else current_noise_std
        self._groups: list[tuple[LocalGroup, Indices, Indices]] = []  # with its machines and states
        alike, self._notes = _alike(machines, settings)
        for members, rows in alike:
            voltage, current = (
                "auto" if isinstance(level, str) else np.broadcast_to(level, len(machines))[members]
                for level in stated
            )
            own, angles = [machines[m] for m in members], self.expected_angles[members]
            group = LocalGroup(own, (voltage, current), angles, rows, settings)
            states = np.flatnonzero(np.isin(self.state_machines, members))
            self._groups.append((group, members, states))
        self.substeps = max(group.substeps for group, _, _ in self._groups)
        if len(self._groups) == 1:  # then there is nothing to gather
            self.starts, self.failures = group.starts, group.failures

    @property
    def notes(self) -> list[str]:
        return [*self._notes, *(note for g, _, _ in self._groups for note in g.belief.notes)]

    @property
    def noise_std(self) -> Array:
        levels = np.empty((2, 2, len(self.machines)))
        for group, members, _ in self._groups:
            levels[..., members] = group.noise_std
        return levels

    @property
    def signal_innovations(self) -> Array:
        """Of the last frame's `signals`, in standard deviations."""
        innovations = np.empty((len(PLANT_SIGNALS), len(self.machines)))
        for group, members, _ in self._groups:
            innovations[:, members] = group.signal_innovations
        return innovations

    def add_process_noise(self, variances: ArrayLike) -> None:
        for group, _, states in self._groups:
            group.add_process_noise(np.broadcast_to(variances, len(self.state_kinds))[states])

    def covariances(self) -> Array:
        blocks = np.empty((len(self.machines), SHOWN, SHOWN))
        for group, members, _ in self._groups:
            blocks[members] = group.covariances()
        return blocks

    def step(
        self, voltage: ArrayLike, current: ArrayLike, signals: Array | None = None
    ) -> LocalEstimate:
        """`signals` are any measured E_fd, field current and speed: (3, machine), in pu."""
        count, size = len(self.machines), len(self.state_kinds)
        if np.shape(voltage) != (count,) or np.shape(current) != (count,):
            raise ValueError(f"expected a voltage and a current for each of {count} machines")
        if len(self._groups) == 1:
            return self._groups[0][0].step(voltage, current, signals)
        phasors, flags = np.array([voltage, current]), np.empty((2, count), bool)
        pairs, singles = np.empty((2, 2, count)), np.empty((2, count))
        whole = LocalEstimate._make([*np.empty((2, size)), *pairs, *singles, flags])
        for group, members, states in self._groups:
            own_signals = None if signals is None else signals[:, members]
            mean, variance, *by_machine = group.step(
                phasors[0, members], phasors[1, members], own_signals
            )
            whole.mean[states], whole.variance[states] = mean, variance
            for part, own in zip(whole[2:], by_machine, strict=True):
                part[..., members] = own
            self.starts[members], self.failures[members] = group.starts, group.failures
        return whole


def _alike(
    machines: Sequence[Machine], settings: LocalSettings
) -> tuple[list[tuple[Indices, NDArray[np.int64]]], list[str]]:
    """Groups of machines, each with the rows of the controllers' memory that it needs; and notes.

    No phasor is known yet, so the states are found at half load.
    """
    count, frequency = len(machines), settings.frequency
    if not settings.controllers:
        return [(np.arange(count), np.zeros(0, np.int64))], []
    constants, current = MachineConstants.of(machines, frequency), np.full(count, 0.5 + 0j)
    state = lone_machine.state_at_rest(constants, 2 * current, current, current)
    tables = controllers_at_rest(
        machines, settings.controllers, constants, frequency, state[CONTROL_INPUTS]
    )
    needed = state_rows(tables).T >= 0
    groups = {(False,) * plant.MEMORY: np.flatnonzero(~needed.any(axis=1)).tolist()}
    # Like machines are put side by side, and each block of eight has all that any of them needs.
    steps = lone_machine.steps_needed(constants, settings.period)
    order = [m for m in np.lexsort([steps, *needed.T]).tolist() if needed[m].any()]
    for block in (order[first : first + LANES] for first in range(0, len(order), LANES)):
        groups.setdefault(tuple(needed[block].max(axis=0)), []).extend(block)
    found = [
        (np.sort(members), np.flatnonzero(rows)) for rows, members in groups.items() if members
    ]
    # The day's dispatch is not known either, so shares are of the ratings.
    return found, tables.lacking_notes(np.array([m.mva for m in machines]), "MVA")
