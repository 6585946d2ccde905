"""What is known of one lasting oscillation at one plant."""

from dataclasses import asdict, dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np


class Cause(IntEnum):
    """Why a plant's power oscillates, from the least notable to the most."""

    none = 0
    answers = 1  # to the voltage, as its model says
    unstable = 2  # its own controls keep it going, and so do its model's
    wrong_model = 3  # it answers the voltage, but not as its model says
    undecided = 4
    forced = 5


@dataclass(frozen=True, kw_only=True)
class Oscillation:
    """A lasting oscillation at one plant.

    Attributes:
        site: the plant's bus.
        cause: `forced`, `undecided`, `wrong_model`, `unstable` or `answers`; see `Cause`.
        frequency: of its fundamental, in Hz.
        began, ended: in the recording's seconds. `began` is NaN if it was on from the start.
        energy_flow: the dissipating energy that leaves the plant, in MW rad/s.
        unexplained: the power that the model leaves over, as a share of the model's swing.
        enters_by: the `governor` or the `exciter`, or an inverter's `active control` or
            `reactive control`; both if the data cannot tell.
        size: the amplitude of that input: MW of T_m, pu of E_fd, or an inverter's MW or Mvar.
        reason: what the cause rests on.
    """

    site: str = ""
    cause: Cause
    frequency: float
    began: float
    ended: float
    energy_flow: float
    unexplained: float = np.nan
    enters_by: str = ""
    size: float = np.nan
    reason: str = ""

    @property
    def description(self) -> str:
        since = "the start" if np.isnan(self.began) else f"{self.began:.1f} s"
        what = f"{self.frequency:.3f} Hz from {since} on"
        size = (
            f" with {self.size:.3g} {size_unit(self.enters_by)}" if np.isfinite(self.size) else ""
        )
        if self.cause is Cause.forced:
            return f"the {self.enters_by} forces an oscillation of {what}{size}: {self.reason}"
        if self.cause is Cause.undecided:
            return f"it cannot be told if the plant forces the oscillation of {what}: {self.reason}"
        if self.cause is Cause.wrong_model:
            return f"the oscillation of {what} is not forced here: {self.reason}"
        if self.cause is Cause.unstable:
            return f"its own controls keep up an oscillation of {what}, and so do its model's"
        return f"the model explains the oscillation of {what}"

    def as_measured(self) -> "Oscillation":
        """Return what holds without a model: the frequency, the times and the energy."""
        return replace(self, cause=Cause.none, unexplained=np.nan, enters_by="", size=np.nan)

    def as_record(self) -> dict[str, Any]:
        """Return it as JSON can hold it, with None for NaN."""
        known = {name: None if value != value else value for name, value in asdict(self).items()}
        return known | {"cause": self.cause.name, "text": str(self)}

    def __str__(self) -> str:
        return f"at bus {self.site}, {self.description}"


def size_unit(enters_by: str) -> str:
    return {"exciter": "pu of E_fd", "reactive control": "Mvar"}.get(enters_by, "MW")
