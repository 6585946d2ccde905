"""One generic governor and exciter for every machine; what real ones do besides is noise."""

from dataclasses import dataclass
from typing import Any

from numerics.arrays import Array
from numerics.tracing import Number, where_above

# A governor's valves reach their stops: at 5% droop, this is 0.4 pu of power. Without it, a
# machine that runs away would be expected to brake with many times its rating.
GOVERNOR_REACH = 0.02  # pu of speed
CONSTANTS = ("voltage_at_rest", "governor_gain", "governor_rate", "exciter_gain", "exciter_rate")


@dataclass(frozen=True, kw_only=True)
class Regulators:
    """A generic governor and exciter, each a first-order lag.

        T_g dT_m/dt  = T_m0 - T_m - slip / droop
        T_e dE_fd/dt = E_fd0 - E_fd - gain (|V|^2 - V_0^2) / (2 V_0)

    The times are in seconds. The parameters are those of a typical steam unit with a DC exciter.
    """

    droop: float = 0.05
    governor_time: float = 4.0
    gain: float = 30.0
    exciter_time: float = 1.5

    def constants_of(self, voltage: Array, synchronous: float) -> dict[str, Any]:
        return {
            "voltage_at_rest": voltage,
            "governor_gain": 1 / (self.droop * self.governor_time * synchronous),
            "governor_rate": 1 / self.governor_time,
            "exciter_gain": self.gain / (self.exciter_time * voltage),
            "exciter_rate": 1 / self.exciter_time,
        }


def rates(
    c: Any, tm: Number, efd: Number, slip: Number, v_d: Number, v_q: Number
) -> tuple[Number, Number]:
    """The time derivatives of T_m and E_fd. The voltage enters by its square, which has no root."""
    reach = GOVERNOR_REACH * c.synchronous
    sensed_slip = where_above(slip, reach, reach, where_above(slip, -reach, slip, -reach))
    rise = (v_q * v_q + v_d * v_d - c.voltage_at_rest * c.voltage_at_rest) * 0.5
    return (
        (c.tm_at_rest - tm) * c.governor_rate - sensed_slip * c.governor_gain,
        (c.efd_at_rest - efd) * c.exciter_rate - rise * c.exciter_gain,
    )
