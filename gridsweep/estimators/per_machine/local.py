"""`local`, frame by frame. examples/conf/filter/plain_local.py states its method in NumPy."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridsweep.estimators.options import FilterChoice, LocalOptions
from gridsweep.estimators.per_machine.bank import BankArguments, FilterBank, LocalEstimate, Noise
from gridsweep.estimators.per_machine.local_group import LocalGroup, LocalSettings
from models.case import Controller, Machine
from models.controllers import plant
from models.controllers.filter_states import state_rows
from models.controllers.rest import controllers_at_rest
from models.machines import lone_machine
from models.machines.equations import MachineConstants
from models.machines.lone_machine import CONTROL_INPUTS, SHOWN
from models.pmus.channels import PLANT_SIGNALS
from numerics.arrays import Array, Indices
from numerics.vectors import LANES
from textfiles.errors import InputError
from textfiles.settings import checked


class _Part(NamedTuple):
    """A group, and where its machines and its states are among all of them."""

    group: LocalGroup
    machines: Indices
    states: Indices


class LocalEstimator(FilterBank):
    """A cubature filter for each machine, with its current as input and its voltage as measurement.

    Args:
        machines: as from `models.load_machines`, or a case's.
        base_mva: the base of the currents.
        frequency, frame_rate: in Hz, and frames a second.
        noise_std: of each part of a voltage, in pu, or "auto" to find it for each phasor.
        current_noise_std: the same for currents; by default `noise_std`.
        parameter_uncertainty: the relative error of the machines' data, which widens the bands.
        angles: roughly each machine's angle, which settles only its count of whole turns.
        simple: use the paper's model of the machines, whatever else their data allow.
        controllers: a case's. Without, T_m and E_fd are random walks.
        options: as in `conf/filter/local.yaml`.
    """

    takes_signals = True
    takes_whole_plants = True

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
        are_positive = min(base_mva, frequency, frame_rate) > 0
        if not (machines and are_positive and parameter_uncertainty >= 0):
            raise ValueError(
                "expected machines, positive rates and bases, and no negative uncertainty"
            )
        super().__init__(machines, noise_std, current_noise_std, angles)
        chosen = LocalOptions(**options)
        self.starts_at_each_frame = 1 / frame_rate > chosen.longest_gap
        self.uses_controllers = bool(controllers)
        settings = LocalSettings(
            base_mva=base_mva,
            frequency=frequency,
            period=1 / frame_rate,
            parameter_uncertainty=parameter_uncertainty,
            simple=simple,
            controllers=() if simple or self.starts_at_each_frame else controllers,
            options=chosen,
        )
        levels = noise_std, noise_std if current_noise_std is None else current_noise_std
        alike, self._notes = _alike(machines, settings)
        self._parts = [self._part(members, rows, levels, settings) for members, rows in alike]
        self.substeps = max(part.group.substeps for part in self._parts)
        if len(self._parts) == 1:  # then there is nothing to gather
            self.starts = self._parts[0].group.starts
            self.failures = self._parts[0].group.failures

    @classmethod
    def of(
        cls,
        factory: Callable[..., Any],
        choice: FilterChoice,
        machines: Sequence[Machine],
        arguments: BankArguments,
    ) -> FilterBank:
        local_options(choice)
        bank: FilterBank = factory(machines, **arguments, **choice.options)
        return bank

    def _part(
        self, members: Indices, rows: Indices, levels: tuple[Noise, Noise], settings: LocalSettings
    ) -> _Part:
        def of_members(level: Noise) -> Noise:
            if isinstance(level, str):
                return "auto"
            return np.broadcast_to(level, len(self.machines))[members]

        machines = [self.machines[m] for m in members]
        levels = of_members(levels[0]), of_members(levels[1])
        group = LocalGroup(machines, levels, self.expected_angles[members], rows, settings)
        return _Part(group, members, np.flatnonzero(np.isin(self.state_machines, members)))

    @property
    def notes(self) -> list[str]:
        return [*self._notes, *(note for part in self._parts for note in part.group.belief.notes)]

    @property
    def noise_std(self) -> Array:
        levels = np.empty((2, 2, len(self.machines)))
        for part in self._parts:
            levels[..., part.machines] = part.group.noise_std
        return levels

    @property
    def signal_innovations(self) -> Array:
        innovations = np.empty((len(PLANT_SIGNALS), len(self.machines)))
        for part in self._parts:
            innovations[:, part.machines] = part.group.signal_innovations
        return innovations

    def add_process_noise(self, variances: ArrayLike) -> None:
        by_state = np.broadcast_to(variances, len(self.state_kinds))
        for part in self._parts:
            part.group.add_process_noise(by_state[part.states])

    def covariances(self) -> Array:
        blocks = np.empty((len(self.machines), SHOWN, SHOWN))
        for part in self._parts:
            blocks[part.machines] = part.group.covariances()
        return blocks

    def step(
        self, voltage: ArrayLike, current: ArrayLike, signals: Array | None = None
    ) -> LocalEstimate:
        count, size = len(self.machines), len(self.state_kinds)
        if np.shape(voltage) != (count,) or np.shape(current) != (count,):
            raise ValueError(f"expected a voltage and a current for each of {count} machines")
        if len(self._parts) == 1:
            return self._parts[0].group.step(voltage, current, signals)
        phasors = np.array([voltage, current])
        whole = LocalEstimate(
            mean=np.empty(size),
            variance=np.empty(size),
            residual=np.empty((2, count)),
            residual_variance=np.empty((2, count)),
            nis=np.empty(count),
            widening=np.empty(count),
            suspect=np.empty((2, count), bool),
        )
        for group, members, states in self._parts:
            given = None if signals is None else signals[:, members]
            mean, variance, *by_machine = group.step(
                phasors[0, members], phasors[1, members], given
            )
            whole.mean[states] = mean
            whole.variance[states] = variance
            for of_all, of_group in zip(whole[2:], by_machine, strict=True):
                of_all[..., members] = of_group
            self.starts[members] = group.starts
            self.failures[members] = group.failures
        return whole


def local_options(choice: FilterChoice) -> LocalOptions:
    """Check a filter's options, and name its place in any error."""
    try:
        return checked(LocalOptions, choice.options)
    except InputError as error:
        raise InputError(f"{choice.place}.{error}") from None


def _alike(
    machines: Sequence[Machine], settings: LocalSettings
) -> tuple[list[tuple[Indices, Indices]], list[str]]:
    """Group the machines by the rows of the controllers' memory that they need as states.

    Returns each group's machines with its rows, and notes on the controllers that are lacking.
    """
    count = len(machines)
    frequency = settings.frequency
    if not settings.controllers:
        return [(np.arange(count), np.zeros(0, np.int64))], []
    # No phasor is known yet, so the states are found at half load.
    constants = MachineConstants.of(machines, frequency)
    voltage, current = np.full(count, 1 + 0j), np.full(count, 0.5 + 0j)
    state = lone_machine.state_at_rest(constants, voltage, current, current)
    tables = controllers_at_rest(
        machines, settings.controllers, constants, frequency, state[CONTROL_INPUTS]
    )
    needed = state_rows(tables).T >= 0  # (machine, row)

    groups = {(False,) * plant.MEMORY: np.flatnonzero(~needed.any(axis=1)).tolist()}
    # Like machines are put side by side, and each block of eight has all that any of them needs.
    steps = lone_machine.steps_needed(constants, settings.period)
    order = [m for m in np.lexsort([steps, *needed.T]).tolist() if needed[m].any()]
    for first in range(0, len(order), LANES):
        block = order[first : first + LANES]
        groups.setdefault(tuple(needed[block].max(axis=0)), []).extend(block)
    found = [
        (np.sort(members), np.flatnonzero(rows)) for rows, members in groups.items() if members
    ]
    # The day's dispatch is not known either, so shares are of the ratings.
    return found, tables.lacking_notes(np.array([m.mva for m in machines]), "MVA")
