"""A machine seen through the step-up transformer that its generator record holds."""

from dataclasses import replace

from models.machines.data_sheet import saturation_parabola
from models.readers.reduction import MachineData

_REACTANCES = ("xd_prime", "xd", "xq", "xq_prime", "xd_subtransient")


def behind_step_up(data: MachineData, impedance: complex, ratio: float) -> MachineData:
    """The transformer adds to the stator's leakage and resistance, on the machine's base.

    Its off-nominal ratio is at the bus, and scales every voltage and flux of the machine.
    """
    stated = {name: getattr(data, name) for name in _REACTANCES}
    figures = {name: (x + impedance.imag) * ratio**2 for name, x in stated.items() if x}
    figures["xl"] = (data.xl + impedance.imag) * ratio**2
    figures["ra"] = (data.ra + impedance.real) * ratio**2
    if ratio != 1 and 0 < data.s10 < data.s12:
        knee, bend = saturation_parabola(data.s10, data.s12)
        for name, flux in (("s10", 1 / ratio), ("s12", 1.2 / ratio)):
            figures[name] = bend * max(flux - knee, 0) ** 2 / flux
    return replace(data, **figures)
