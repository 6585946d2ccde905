"""The base class of a user's filter for one machine, and the bank that runs such filters."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from filters import Diverged, Halted, Innovation
from gridsweep.estimators.options import FilterChoice
from gridsweep.estimators.per_machine.bank import (
    BankArguments,
    FilterBank,
    LocalEstimate,
    whole_turns,
)
from gridsweep.estimators.per_machine.first_belief import first_belief
from gridsweep.estimators.trial import try_options
from models.case import Machine
from models.machines import equations
from models.machines.equations import MachineConstants
from models.machines.lone_machine import DELTA, SHOWN, SLIP, steps_needed
from models.pmus import noise as pmu_noise
from numerics.arrays import Array
from numerics.tracing import Number


class Terminals(NamedTuple):
    """One frame of one machine, in pu on its base.

    Attributes:
        voltage, current: NaN if missing. The current flows out of the machine.
        voltage_std, current_std: the noise of each part, as stated or as found so far.
    """

    voltage: complex
    current: complex
    voltage_std: float
    current_std: float


@dataclass(frozen=True)
class MachineProblem:
    """All that a filter knows of its machine. The equations take floats or arrays of points.

    Attributes:
        period: between frames, in seconds.
        synchronous: the speed, in rad/s.
        process_noise: (6,), variances for a frame, where a sweep's truth adds noise.
        constants: by name, as `models.machines.genrou` lists them.
    """

    machine: Machine
    period: float
    synchronous: float
    parameter_uncertainty: float
    process_noise: Array
    constants: Any

    def rates(
        self, tm: Number, efd: Number, i_d: Number, i_q: Number, slip: Number, *fluxes: Number
    ) -> Array:
        """Return the time derivatives of the slip in rad/s, and of e'_q, e'_d, k_d and k_q."""
        return np.array(equations.rates(self.constants, tm, efd, i_d, i_q, slip, *fluxes))

    def terminal_voltage(self, i_d: Number, i_q: Number, *fluxes: Number) -> Number:
        """Return the voltage on the rotor's axes, as v_q - j v_d."""
        v_d, v_q = equations.terminal_voltage(self.constants, i_d, i_q, *fluxes)
        return v_q - 1j * v_d

    def prior(self, first: Terminals) -> tuple[Array, Array]:
        """Return the mean and covariance of a machine that is about at rest with these phasors.

        The states are delta, omega, e'_q, e'_d, T_m, E_fd, k_d, k_q, i_d and i_q.
        """
        voltage, current, *levels = np.array(first)[:, None]
        mean, covariance = first_belief(self._table, voltage, current, np.real(levels) ** 2)
        mean[SLIP] = self.synchronous
        return mean[:, 0], covariance[..., 0]

    @cached_property
    def steps(self) -> int:
        """The count of modified Euler steps that a frame needs, for the fastest winding."""
        return int(steps_needed(self._table, self.period)[0])

    @property
    def _table(self) -> MachineConstants:
        return MachineConstants(np.array([*vars(self.constants).values()])[:, None])


class MachineFilter:
    """A filter for one machine. Subclass it, and take options as keyword arguments.

    It is made at the first frame that has both phasors, and sets `mean` and `covariance` from
    that. Their first six states are delta, omega, e'_q, e'_d, T_m and E_fd. If it raises
    `filters.Halted`, or its estimate is not finite, a new one is made, and that is counted.
    """

    mean: Array
    covariance: Array
    widening: float = 1.0  # any factor that poor fit has put on its process noise

    def __init__(self, problem: MachineProblem, first: Terminals) -> None:
        self.problem = problem

    def step(self, terminals: Terminals) -> Innovation | None:
        """Move on by one frame; the innovation is of the voltage's real and imaginary part."""
        raise NotImplementedError


class MachineFilterBank(FilterBank):
    """Runs a `MachineFilter` for each machine, and makes a new one where that fails."""

    def __init__(
        self,
        factory: Callable[..., MachineFilter],
        choice: FilterChoice,
        machines: Sequence[Machine],
        arguments: BankArguments,
    ) -> None:
        super().__init__(
            machines, arguments["noise_std"], arguments["current_noise_std"], arguments["angles"]
        )
        self._factory = factory
        self._choice = choice
        self._to_machine_base = np.array([arguments["base_mva"] / m.mva for m in machines])
        table = MachineConstants.of(machines, arguments["frequency"], arguments["simple"])
        self._problems = [
            MachineProblem(
                machine=machine,
                period=1 / arguments["frame_rate"],
                synchronous=2 * np.pi * arguments["frequency"],
                parameter_uncertainty=arguments["parameter_uncertainty"],
                process_noise=self.extra_noise[:SHOWN, m],  # a view, for `add_process_noise`
                constants=_by_name(table.values[:, m]),
            )
            for m, machine in enumerate(machines)
        ]
        self._filters: list[MachineFilter | None] = [None] * len(machines)
        self._turns = np.zeros(len(machines))  # added to each filter's angle

    @classmethod
    def of(
        cls,
        factory: Callable[..., Any],
        choice: FilterChoice,
        machines: Sequence[Machine],
        arguments: BankArguments,
    ) -> FilterBank:
        return cls(factory, choice, machines, arguments)

    def check(self) -> None:
        at_half_load = Terminals(1 + 0j, 0.5 + 0j, 0.01, 0.01)
        try_options(self._factory, self._choice, self._problems[0], at_half_load)

    def covariances(self) -> Array:
        blank = np.full((SHOWN, SHOWN), np.nan)
        return np.array([f.covariance[:SHOWN, :SHOWN] if f else blank for f in self._filters])

    def step(
        self, voltage: ArrayLike, current: ArrayLike, signals: Array | None = None
    ) -> LocalEstimate:
        count = len(self.machines)
        means = np.full((SHOWN, count), np.nan)
        residual = np.full((2, count), np.nan)
        residual_variance = np.full((2, count), np.nan)
        nis = np.full(count, np.nan)
        widening = np.ones(count)
        suspect = np.zeros((2, count), bool)
        for m, terminals in enumerate(self._terminals(voltage, current)):
            with np.errstate(all="ignore"):
                innovation = self._advance(m, terminals)
            if running := self._filters[m]:
                means[:, m] = running.mean[:SHOWN]
                means[DELTA, m] += self._turns[m]
                self.expected_angles[m] = means[DELTA, m]
                widening[m] = running.widening
            if innovation:
                residual[:, m] = innovation.residual
                residual_variance[:, m] = innovation.variance
                nis[m] = innovation.nis
                suspect[0, m] = bool(innovation.suspects)
        shown = self.state_kinds, self.state_machines
        variances = np.einsum("mii->im", self.covariances())
        return LocalEstimate(
            means[shown], variances[shown], residual, residual_variance, nis, widening, suspect
        )

    def _terminals(self, voltage: ArrayLike, current: ArrayLike) -> list[Terminals]:
        """Track the phasors' noise, and put them on each machine's base."""
        phasors = np.array([voltage, current], complex)
        for k in np.flatnonzero(self._finds_noise):
            pmu_noise.track_all(self._trackers[:, k], phasors[k])
        levels = self.noise_std.max(axis=1)
        phasors[1] *= self._to_machine_base
        levels[1] *= self._to_machine_base
        return [
            Terminals(*frame) for frame in zip(*phasors.tolist(), *levels.tolist(), strict=True)
        ]

    def _advance(self, m: int, terminals: Terminals) -> Innovation | None:
        """Step one machine's filter; or start one, if it has none or that fails."""
        if running := self._filters[m]:
            with suppress(Halted, Diverged, np.linalg.LinAlgError):
                innovation = running.step(terminals)
                if np.isfinite(running.mean).all() and np.isfinite(running.covariance).all():
                    return innovation
            self._filters[m] = None
            self.failures[m] += 1
        if np.isfinite([terminals.voltage, terminals.current]).all() and terminals.voltage:
            running = self._factory(self._problems[m], terminals, **self._choice.options)
            self._filters[m] = running
            self._turns[m] = whole_turns(self.expected_angles[m], running.mean[DELTA])
            self.starts[m] += 1
        return None


def _by_name(constants: Array) -> SimpleNamespace:
    return SimpleNamespace(**dict(zip(equations.CONSTANTS, constants.tolist(), strict=True)))
