"""The plant's controller, after WECC's "Solar PV Plant Dynamic Modeling Guidelines" (2014)."""

from typing import Any

from models.controllers.blocks import Blocks, Limits, dead_band, if_set, maximum, minimum
from models.inverters.stage import Commands, Sensed, Stage, States
from numerics.tracing import Number, sqrt, where_above

FREQUENCY_FILTER = 0.04  # seconds; PSS/E's default for a bus's frequency


class Repca1(Stage):
    """Holds a voltage or a reactive power, and with FFLAG an active power with a droop."""

    def output(self, b: Blocks, c: Any, s: Sensed, given: Commands) -> Commands:
        error = b.held("reactive set point") - b.lag("filter", self._regulated(c, s), c.TFLTR)
        error = b.limit(dead_band(error, c.DBD1, c.DBD2), Limits("EMIN", "EMAX"))
        running = where_above(c.VFRZ, _size(s.regulated_real, s.regulated_imaginary), 0.0, 1.0)
        reactive = b.regulator("reactive", error, c.KP, c.KI * running, Limits("QMIN", "QMAX"))
        reactive = b.lead_lag("lead-lag", reactive, c.TFT, c.TFV)

        droop = self._droop(c, b.lag("frequency", s.slip, FREQUENCY_FILTER))
        error = b.held("active set point") - b.lag("power", s.branch_p, c.TP) + droop
        error = b.limit(error, Limits("FEMIN", "FEMAX"))
        active = b.regulator("active", error, c.KPG, c.KIG, Limits("PMIN", "PMAX"))
        return Commands(if_set(c.FFLAG, b.lag("order", active, c.TG), given.active), reactive)

    def at_rest(self, c: Any, s: Sensed, wanted: Commands) -> tuple[States, Commands]:
        states = dict.fromkeys(("reactive set point", "filter"), self._regulated(c, s))
        states |= dict.fromkeys(("reactive", "lead-lag"), wanted.reactive)
        states |= dict.fromkeys(("active", "order"), wanted.active)
        states |= {"frequency": s.slip, "power": s.branch_p}
        return states | {"active set point": s.branch_p - self._droop(c, s.slip)}, wanted

    def uses_limit(self, c: Any, name: str) -> Any:
        return c.FFLAG > 0 if name in ("PMIN", "PMAX") else True

    def _regulated(self, c: Any, s: Sensed) -> Number:
        """Return the branch's Q, or a voltage with a line drop's compensation or with a droop."""
        compensated = _size(
            s.regulated_real - s.branch_real * c.RC + s.branch_imaginary * c.XC,
            s.regulated_imaginary - s.branch_real * c.XC - s.branch_imaginary * c.RC,
        )
        drooped = _size(s.regulated_real, s.regulated_imaginary) + s.branch_q * c.KC
        return if_set(c.REFFLAG, if_set(c.VCFLAG, compensated, drooped), s.branch_q)

    def _droop(self, c: Any, slip: Number) -> Number:
        shortfall = dead_band(-slip, c.FDBD1, c.FDBD2)
        return minimum(shortfall, 0.0) * c.DDN + maximum(shortfall, 0.0) * c.DUP


def _size(real: Number, imaginary: Number) -> Number:
    return sqrt(real * real + imaginary * imaginary)
