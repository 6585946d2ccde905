"""How short a step modified Euler needs."""

from dataclasses import dataclass

import numpy as np

from models.case import MAX_STATES, Case, Machine
from models.dynamics.paper import GridModel
from models.machines.equations import MachineConstants
from models.network.operating_point import OperatingPoint

# Modified Euler is stable for a decay of up to 2 per step. It makes an undamped swing of
# x rad per step grow by x**4 / 8 each step, which is 0.8% at the limit here.
_MAX_DECAY = 2.0
_MAX_SWING = 0.5


@dataclass(frozen=True)
class StepLimit:
    """The longest stable step in seconds, and the machine that sets it."""

    seconds: float
    machine: Machine

    def substeps(self, period: float) -> int:
        return max(1, int(np.ceil(period / self.seconds)))


def step_limit(point: OperatingPoint, kind: type[GridModel] = GridModel) -> StepLimit:
    """Return the limit that the modes of that kind of model set, at the pre-fault equilibrium."""
    if sum(machine.order for machine in point.case.machines) > MAX_STATES:
        return _limit_of_each_machine(point.case)
    probe = 1e-7  # so short that the Jacobian of a step is I + probe * A
    model = kind(point, point.admittance(), period=probe)
    identity = np.eye(len(model.equilibrium))
    modes, shapes = np.linalg.eig((model.transition_jacobian(model.equilibrium) - identity) / probe)
    rates = np.hypot(modes.real / _MAX_DECAY, modes.imag / _MAX_SWING)
    fastest = rates.argmax()
    # The first 2g states answer to a fast flux, but are not its cause.
    first = 0 if modes[fastest].imag else 2 * model.nonlinear_states % len(identity)
    state = first + abs(shapes[first:, fastest]).argmax()
    machine = point.case.machines[model.state_machines[state]]
    return StepLimit(1 / max(rates[fastest], 1.0), machine)


def _limit_of_each_machine(case: Case) -> StepLimit:
    """A cautious limit that costs no eigenvalues: each machine against an infinite bus."""
    constants = MachineConstants.of(case.machines, case.frequency, simple=True)
    swings = 1.2 * np.sqrt(constants.acceleration / constants.x)
    rates = np.hypot(constants.fastest_decay(shorted=True) / _MAX_DECAY, swings / _MAX_SWING)
    return StepLimit(1 / max(rates.max(), 1.0), case.machines[rates.argmax()])


def fault_step(point: OperatingPoint, step: float) -> float:
    """Shorten a step, if a flux decays too fast for it with the terminals shorted."""
    rate = point.fastest_shorted_decay()
    return min(step, _MAX_DECAY / rate) if rate else step
