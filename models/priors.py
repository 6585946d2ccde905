"""What an estimator may believe at the moment a fault is cleared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from models.case import Case
from models.dynamics import GridModel
from models.faults import Fault, FaultSite
from models.operating_point import Array


@dataclass(frozen=True, kw_only=True)
class FaultEnsemble:
    """Plausible faults on a branch, at either end; each pair is a range to draw from."""

    members: int
    reactance: Sequence[float]
    near_clearing: Sequence[float]
    far_delay: Sequence[float]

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
    names = ("h", "d", "xd_prime", "xd", "xq", "td0_prime", "tq0_prime")
    machines = []
    for machine in case.machines:
        factors = np.exp(error * random.standard_normal(len(names)))
        changed = {name: getattr(machine, name) * f for name, f in zip(names, factors, strict=True)}
        machines.append(replace(machine, **changed))
    return replace(case, machines=tuple(machines))
