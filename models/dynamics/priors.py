"""What an estimator may believe at the moment a fault is cleared."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import starmap

import numpy as np
from scipy.linalg import hadamard

from models.case import DETAILS, Case, Controller, Machine
from models.dynamics.paper import GridModel
from models.machines.data_sheet import kept_in_order
from models.simulation.faults import Fault, FaultSite
from numerics.arrays import Array

# The parameters that a data sheet may have wrong. S(1.0) goes with S(1.2).
_PAPERS = ("h", "d", "xd_prime", "xd", "xq", "td0_prime", "tq0_prime")
UNCERTAIN = (*_PAPERS, *(name for name in DETAILS if name != "s10"))
UNCERTAIN_IN_CONTROLLERS = re.compile(r"R|RTEMP|K.*|T(?!RATE|HETAP|O_BUS).*")
SLOPE_STEP = 0.01  # of a parameter: so small that the estimates move in proportion


@dataclass(frozen=True, kw_only=True)
class FaultEnsemble:
    """Plausible faults on a branch, at either end; each pair is a range to draw from."""

    members: int = 40
    reactance: Sequence[float] = (1e-4, 0.1)
    near_clearing: Sequence[float] = (0.03, 0.1)
    far_delay: Sequence[float] = (0.0, 0.08)

    def moments(
        self, model: GridModel, branch: int, step: float, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """The mean and covariance of the states in which these faults leave the machines."""
        sites = [FaultSite(model.point, branch, at_to_bus) for at_to_bus in (False, True)]
        # One draw from each slice of each range (a Latin hypercube) covers it with few members.
        slices = random.permuted(np.tile(np.arange(self.members), (3, 1)), axis=1)
        shares = (slices + random.random(slices.shape)) / self.members
        reactances = np.exp(np.interp(shares[0], [0, 1], np.log(self.reactance)))
        near = np.interp(shares[1], [0, 1], self.near_clearing)
        far = near + np.interp(shares[2], [0, 1], self.far_delay)
        states = np.empty((self.members, len(model.equilibrium)))
        for k in range(self.members):
            fault = Fault(
                branch=branch, reactance=reactances[k], near_clearing=near[k], far_clearing=far[k]
            )
            states[k] = sites[k % 2].cleared_state(model, fault, step)
        return states.mean(axis=0), np.cov(states.T)


def misjudged(case: Case, error: float, random: np.random.Generator) -> Case:
    """The case with each machine parameter off by a log-normal factor of spread `error`."""
    names = _PAPERS
    machines = []
    for machine in case.machines:
        factors = np.exp(error * random.standard_normal(len(names)))
        changed = {name: getattr(machine, name) * f for name, f in zip(names, factors, strict=True)}
        machines.append(replace(machine, **changed))
    # Drawn afterwards, so that the paper's model gets the same factors with or without these.
    for index, (machine, stated) in enumerate(zip(machines, case.machines, strict=True)):
        factors = np.exp(error * random.standard_normal(len(DETAILS)))
        changed = {
            name: getattr(machine, name) * f for name, f in zip(DETAILS, factors, strict=True)
        }
        machines[index] = kept_in_order(replace(machine, **changed), stated)

    def factor() -> float:
        return float(np.exp(error * random.standard_normal()))

    controllers = scaled_controllers(case, factor)
    inverters = tuple(
        replace(unit, controls=_scaled(unit.controls, factor, _is_uncertain))
        for unit in case.inverters
    )
    return replace(case, machines=tuple(machines), controllers=controllers, inverters=inverters)


def _is_uncertain(name: str, value: float) -> bool:
    return bool(UNCERTAIN_IN_CONTROLLERS.fullmatch(name))


def scaled_controllers(
    case: Case, factor: Callable[[], float], is_chosen: Callable[[str, float], bool] = _is_uncertain
) -> tuple[Controller, ...]:
    """Multiply each chosen parameter by a new factor; by default the gains, droops and times."""
    return _scaled(case.controllers, factor, is_chosen)


def _scaled(
    controllers: Sequence[Controller],
    factor: Callable[[], float],
    is_chosen: Callable[[str, float], bool],
) -> tuple[Controller, ...]:
    def changed(name: str, value: float) -> tuple[str, float]:
        return name, value * float(factor()) if is_chosen(name, value) else value

    return tuple(replace(c, figures=tuple(starmap(changed, c.figures))) for c in controllers)


def load_factors(case: Case, spread: float, random: np.random.Generator) -> dict[int, float]:
    """A log-normal factor for each bus's load, by the bus's number."""
    factors = np.exp(spread * random.standard_normal(len(case.buses)))
    return dict(zip(case.bus_index, factors.tolist(), strict=True)) if spread else {}


def with_loads(case: Case, factors: dict[int, float]) -> Case:
    """The case with its loads scaled; the slack buses make up the difference."""
    names = ("p_load", "q_load", "p_current", "q_current")
    buses = (
        replace(bus, **{name: getattr(bus, name) * factors[bus.number] for name in names})
        for bus in case.buses
    )
    return replace(case, buses=tuple(buses))


def nearby_machine(machine: Machine, steps: Array, uncertainty: float) -> Machine:
    """Move a machine's independent errors by so many `SLOPE_STEP`s, one for each `UNCERTAIN`.

    Those are its parameters, each off by `uncertainty`, unless a calibration has given it others.
    A step stands for `SLOPE_STEP / uncertainty` standard deviations in either case.
    """
    shares = dict(zip(UNCERTAIN, steps, strict=True))
    if machine.errors:
        pairs = [*zip(steps / uncertainty, machine.errors, strict=False)]
        shares = {
            name: sum(step * error[name] for step, error in pairs) for name in machine.errors[0]
        }
    changed = {
        name: getattr(machine, name) * (1 + SLOPE_STEP * share) for name, share in shares.items()
    }
    ordered = kept_in_order(replace(machine, **changed), machine)
    return replace(ordered, s10=changed["s10"]) if "s10" in changed else ordered


def nearby_cases(case: Case, uncertainty: float, random: np.random.Generator) -> list[Case]:
    """Sixteen cases in which every parameter is off by `SLOPE_STEP`, up or down.

    A machine's parameters get orthogonal signs, so the mean square of what they do to it is
    exact to first order. Between machines, and for controllers, the signs are random.
    """
    signs = hadamard(16)
    columns = [1 + random.permutation(15)[: len(UNCERTAIN)] for _ in case.machines]
    flips = random.choice([-1, 1], (len(case.machines), len(UNCERTAIN)))
    cases = []
    for row in signs:
        machines = []
        for machine, chosen, flip in zip(case.machines, columns, flips, strict=True):
            machines.append(nearby_machine(machine, row[chosen] * flip, uncertainty))
        cases.append(replace(case, machines=tuple(machines)))

    def factor() -> float:
        return 1 + SLOPE_STEP * (1 if random.random() < 0.5 else -1)

    return [replace(nearby, controllers=scaled_controllers(case, factor)) for nearby in cases]
