"""The base class of a user's filter for one machine, and the bank that runs such filters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from filters import Diverged, Halted, Innovation
from models import pmu_noise
from models.case import Machine
from models.lone_machine import SHOWN, SLIP, steps_needed
from models.machines import equations
from models.machines.equations import MachineConstants
from models.operating_point import Array
from numerics.tracing import Number
from pipeline.estimators.per_machine.bank import FilterBank, LocalEstimate, Noise, whole_turns
from pipeline.estimators.per_machine.first_belief import first_belief


class Terminals(NamedTuple):
    """One frame, in pu on the machine's base. A phasor that is missing is NaN."""

    voltage: complex
    current: complex  # out of the machine
    voltage_std: float  # of each part, as stated or as found so far
    current_std: float


@dataclass(frozen=True)
class MachineProblem:
    """All that a filter knows of its machine. The equations take floats or arrays of points."""

    machine: Machine
    period: float  # between frames, in seconds
    synchronous: float  # speed, in rad/s
    parameter_uncertainty: float
    process_noise: Array  # (6,): variances for a frame, where a sweep's truth adds noise
    constants: Any  # by name, as `models.machines.genrou` lists them

    def rates(
        self, tm: Number, efd: Number, i_d: Number, i_q: Number, slip: Number, *fluxes: Number
    ) -> Array:
        """The time derivatives of the slip in rad/s, and of the fluxes e'_q, e'_d, k_d and k_q."""
        return np.array(equations.rates(self.constants, tm, efd, i_d, i_q, slip, *fluxes))

    def terminal_voltage(self, i_d: Number, i_q: Number, *fluxes: Number) -> Number:
        """On the rotor's axes, as v_q - j v_d."""
        v_d, v_q = equations.terminal_voltage(self.constants, i_d, i_q, *fluxes)
        return v_q - 1j * v_d

    def prior(self, first: Terminals) -> tuple[Array, Array]:
        """The mean and covariance of a machine that is about at rest with these phasors.

        The states are delta, omega, e'_q, e'_d, T_m, E_fd, k_d, k_q, i_d and i_q.
        """
        voltage, current, *levels = np.array(first)[:, None]
        mean, covariance = first_belief(self._table, voltage, current, np.real(levels) ** 2)
        mean[SLIP] = self.synchronous
        return mean[:, 0], covariance[..., 0]

    @cached_property
    def steps(self) -> int:
        """How many of modified Euler a frame needs, for the fastest winding."""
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
    def __init__(
        self,
        factory: Callable[..., MachineFilter],
        machines: Sequence[Machine],
        *,
        base_mva: float,
        frequency: float,
        frame_rate: float,
        noise_std: Noise,
        current_noise_std: Noise,
        parameter_uncertainty: float,
        angles: ArrayLike | None,
        simple: bool,
        **options: Any,
    ) -> None:
        super().__init__(machines, noise_std, current_noise_std, angles)
        self._factory, self._options = factory, options
        self._bases = np.array([base_mva / machine.mva for machine in machines])
        shared = 1 / frame_rate, 2 * np.pi * frequency, parameter_uncertainty
        table = MachineConstants.of(machines, frequency, simple).values.T.tolist()
        named = (
            SimpleNamespace(**dict(zip(equations.CONSTANTS, row, strict=True))) for row in table
        )
        self.problems = [
            MachineProblem(machine, *shared, extra, constants)
            for machine, extra, constants in zip(
                machines, self.extra_noise[:SHOWN].T, named, strict=True
            )
        ]
        self._filters: list[MachineFilter | None] = [None] * len(machines)
        self._turns = np.zeros(len(machines))

    def covariances(self) -> Array:
        blank = np.full((SHOWN, SHOWN), np.nan)
        return np.array([f.covariance[:SHOWN, :SHOWN] if f else blank for f in self._filters])

    def step(self, voltage: ArrayLike, current: ArrayLike) -> LocalEstimate:
        phasors, count = np.array([voltage, current], complex), len(self.machines)
        for k in np.flatnonzero(self._learns):
            pmu_noise.track_all(self._trackers[:, k], phasors[k])
        phasors[1] *= self._bases
        levels = self.noise_std.max(axis=1) * [np.ones(count), self._bases]
        means, fits = np.full((SHOWN, count), np.nan), np.full((5, count), np.nan)
        widening, suspect = np.ones(count), np.zeros((2, count), bool)
        for m, frame in enumerate(zip(*phasors.tolist(), *levels.tolist(), strict=True)):
            with np.errstate(all="ignore"):
                seen = self._advance(m, Terminals(*frame))
            if running := self._filters[m]:
                means[:, m], widening[m] = running.mean[:SHOWN], running.widening
                means[0, m] = self.expected_angles[m] = means[0, m] + self._turns[m]
            if seen:
                fits[:, m], suspect[0, m] = (
                    [*seen.residual, *seen.variance, seen.nis],
                    bool(seen.suspects),
                )
        shown = self.state_kinds, self.state_machines
        variances = np.einsum("mii->im", self.covariances())
        return LocalEstimate(
            means[shown], variances[shown], fits[:2], fits[2:4], fits[4], widening, suspect
        )

    def _advance(self, m: int, terminals: Terminals) -> Innovation | None:
        if running := self._filters[m]:
            try:
                seen = running.step(terminals)
                if np.isfinite(running.mean).all() and np.isfinite(running.covariance).all():
                    return seen
            except (Halted, Diverged, np.linalg.LinAlgError):
                pass
            self._filters[m] = None
            self.failures[m] += 1
        if np.isfinite(terminals[:2]).all() and terminals.voltage:
            running = self._filters[m] = self._factory(self.problems[m], terminals, **self._options)
            self._turns[m] = whole_turns(self.expected_angles[m], running.mean[0])
            self.starts[m] += 1
        return None
