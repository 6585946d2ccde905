"""The rule by which a detailed machine becomes a classical, one-axis or two-axis one."""

from collections import Counter
from dataclasses import dataclass

from models.case import Machine

# Stands for the infinite inertia that PSS/E writes as zero.
INFINITE_INERTIA = 1e6


@dataclass(frozen=True, kw_only=True)
class MachineData:
    """A machine as a file gives it, on its own base; zero stands for absent."""

    place: str
    h: float
    d: float = 0.0
    xd_prime: float = 0.0
    xd: float = 0.0
    xq: float = 0.0
    xq_prime: float = 0.0
    td0_prime: float = 0.0
    tq0_prime: float = 0.0
    tq0_subtransient: float = 0.0
    subtransient: bool = False
    saturation: bool = False
    mva: float = 0.0

    def reduce(self, notes: Counter[str], number: int, bus: int, **output: float) -> Machine:
        """The machine that the model can run; what is lost is counted in `notes`."""
        tq0 = self.tq0_prime or self.tq0_subtransient
        model = "classical" if not self.td0_prime else "two_axis" if tq0 else "one_axis"
        dynamic = model != "classical"
        changes = {
            "machines whose subtransient windings are dropped": dynamic and self.subtransient,
            "machines that use T''_q0 for want of a T'_q0": dynamic and tq0 != self.tq0_prime,
            "machines whose saturation is ignored": dynamic and self.saturation,
            "machines whose x'_q differs from x'_d and is replaced by it": dynamic
            and self.xq_prime not in (0, self.xd_prime),
        }
        notes.update(change for change, applies in changes.items() if applies)
        return Machine(
            place=self.place,
            number=number,
            bus=bus,
            model=model,
            mva=self.mva,
            h=self.h,
            d=self.d,
            xd_prime=self.xd_prime,
            xd=self.xd * dynamic,
            xq=self.xq * dynamic,
            td0_prime=self.td0_prime,
            tq0_prime=tq0 * dynamic,
            **output,
        )


def listed(notes: Counter[str]) -> tuple[str, ...]:
    return tuple(f"{note}: {count}" for note, count in notes.items() if count)
