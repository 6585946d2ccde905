"""GENROU, as far as a machine's data allow; every machine can be put in its terms.

All is on the machine's base, with x'' on both axes. An axis without a damper has x' = x'', and so
a = 1. A winding that is absent has a rate of zero. With a and b as in `Genrou.constants`, and the
saturation S of the flux |psi''|:

    psi''_d = k_d + a_d (e'_q - k_d)
    psi''_q = k_q + a_q (e'_d - k_q)
    T'_d0  de'_q/dt = E_fd - e'_q - (x_d - x'_d) (a_d i_d + b_d (e'_q - k_d)) - S psi''_d
    T'_q0  de'_d/dt = -e'_d + (x_q - x'_q) (a_q i_q - b_q (e'_d - k_q)) - S psi''_q q_saturation
    T''_d0 dk_d/dt  = e'_q - k_d - (x'_d - x_l) i_d
    T''_q0 dk_q/dt  = e'_d - k_q + (x'_q - x_l) i_q
"""

from typing import Any, NamedTuple

import numpy as np

from models.case import Machine
from models.machines import data_sheet
from numerics.arrays import Array, Complex
from numerics.tracing import Number, sqrt, where_above, where_positive

# A machine with no q-axis winding follows its current at once. The network's equations need
# some lag, and this is short beside any swing.
_BARE_Q_AXIS = 0.05  # s
HIGHEST_FLUX = 1.2  # pu, the upper point of a data sheet's saturation


class Fluxes(NamedTuple):
    eq_prime: Number
    ed_prime: Number
    kd: Number  # of the dampers
    kq: Number


class Genrou:
    """The round rotor, which other models subclass. `c` has the `constants` by name."""

    constants: tuple[str, ...] = (
        "x",  # x'', or x'_d where that is not known
        "ra",
        *("a_d", "a_q"),  # (x'' - x_l) / (x' - x_l)
        *("b_d", "b_q"),  # (x' - x'') / (x' - x_l)^2
        *("d_gap", "q_gap"),  # x - x'
        *("d_leak", "q_leak"),  # x' - x_l
        *("eq_rate", "ed_rate", "kd_rate", "kq_rate"),  # 1 / T
        *("knee", "bend"),  # A and B of the saturation B (psi - A)^2 / psi
        "steepest",  # a bound on the slope of S psi
        "q_saturation",  # (x_q - x_l) / (x_d - x_l)
    )

    def takes(self, m: Machine) -> bool:
        """Whether the machine is of this model. GENROU takes those that no other does."""
        return False

    def constants_of(self, m: Machine, simple: bool) -> dict[str, float]:
        """The constants that are not zero. With `simple`, the paper's model in these terms."""
        has_damper = {"d": data_sheet.has_d_damper(m), "q": data_sheet.has_q_damper(m)}
        x = m.xd_subtransient if has_damper["d"] else m.xd_prime
        row = {"x": x, "ra": m.ra, "a_d": 1.0, "a_q": 1.0}
        if m.order == 2:
            return row
        xq_prime = data_sheet.xq_prime(m) if has_damper["q"] else x
        row |= {"d_gap": m.xd - m.xd_prime, "q_gap": m.xq - xq_prime, "eq_rate": 1 / m.td0_prime}
        row["ed_rate"] = 1 / m.tq0_prime if m.order > 3 else 0.0 if simple else 1 / _BARE_Q_AXIS
        for axis, transient, time in (
            ("d", m.xd_prime, m.td0_subtransient),
            ("q", xq_prime, m.tq0_subtransient),
        ):
            if has_damper[axis]:
                leak = transient - m.xl
                row |= {f"a_{axis}": (x - m.xl) / leak, f"b_{axis}": (transient - x) / leak**2}
                row |= {f"{axis}_leak": leak, f"k{axis}_rate": 1 / time}
        if data_sheet.has_saturation(m):
            row["knee"], row["bend"] = data_sheet.saturation_parabola(m.s10, m.s12)
            row["steepest"] = 2 * row["bend"] * max(HIGHEST_FLUX - row["knee"], 0)
            row["q_saturation"] = (m.xq - m.xl) / (m.xd - m.xl) if m.xd > m.xl else 0.0
        return row

    def saturation(self, c: Any, flux: Number) -> Number:
        return where_above(flux, c.knee, c.bend * (flux - c.knee) * (flux - c.knee) / flux, 0.0)

    def saturated(self, c: Any, x: Fluxes, i_d: Number, i_q: Number) -> tuple[Number, ...]:
        """Return S, and the flux on each axis that it multiplies."""
        psi_d, psi_q = self.subtransient_flux(c, x)
        return self.saturation(c, sqrt(psi_d * psi_d + psi_q * psi_q)), psi_d, psi_q

    def field_current(self, c: Any, needed: Number, i_d: Number) -> Number:
        """Return the field current, from what the fluxes, the stator and the saturation need."""
        return needed

    def subtransient_flux(self, c: Any, x: Fluxes) -> tuple[Number, Number]:
        """Return psi''_d and psi''_q, which are the voltage behind r_a + j x''."""
        return x.kd + (x.eq_prime - x.kd) * c.a_d, x.kq + (x.ed_prime - x.kq) * c.a_q

    def flux_rates(self, c: Any, x: Fluxes, efd: Number, i_d: Number, i_q: Number) -> Fluxes:
        needed = x.eq_prime + (i_d * c.a_d + (x.eq_prime - x.kd) * c.b_d) * c.d_gap
        q_drive = (i_q * c.a_q - (x.ed_prime - x.kq) * c.b_q) * c.q_gap - x.ed_prime

        def with_saturation() -> tuple[Number, Number]:
            s, flux_d, flux_q = self.saturated(c, x, i_d, i_q)
            return needed + s * flux_d, q_drive - s * flux_q * c.q_saturation

        needed, q_drive = where_positive(c.bend, with_saturation, (needed, q_drive))
        return Fluxes(
            (efd - self.field_current(c, needed, i_d)) * c.eq_rate,
            q_drive * c.ed_rate,
            (x.eq_prime - x.kd - i_d * c.d_leak) * c.kd_rate,
            (x.ed_prime - x.kq + i_q * c.q_leak) * c.kq_rate,
        )

    def q_axis_reactance(self, c: Any, internal: Complex, current: Complex) -> Any:
        """Return the reactance beyond x'' behind which the voltage at rest lies on the q axis."""
        s = self.saturation(c, np.abs(internal))
        return (c.q_gap + (1 - c.a_q) * c.q_leak) / (1 + c.q_saturation * s)

    def at_rest(self, c: Any, internal: Complex, current: Complex) -> tuple[Array, ...]:
        """The angle, E_fd and the fluxes that give this voltage behind x'', at this current."""
        delta = np.angle(internal + 1j * self.q_axis_reactance(c, internal, current) * current)
        psi, on_rotor = internal * np.exp(-1j * delta), current * np.exp(-1j * delta)
        psi_d = psi.real
        psi_q = -psi.imag
        i_d = -on_rotor.imag
        i_q = on_rotor.real
        eq = psi_d + (1 - c.a_d) * c.d_leak * i_d
        ed = psi_q - (1 - c.a_q) * c.q_leak * i_q
        x = Fluxes(eq, ed, eq - c.d_leak * i_d, ed + c.q_leak * i_q)
        s, flux_d, _ = self.saturated(c, x, i_d, i_q)
        efd = self.field_current(c, eq + c.d_gap * i_d + s * flux_d, i_d)
        return delta, efd, *x

    def fastest_decay(self, c: Any, shorted: bool) -> tuple[Array, Array]:
        """Bounds on the d axis's rates and the q axis's in 1/s, on open or shorted terminals."""
        pull = 1 / c.x if shorted else 0.0
        d_axis = c.eq_rate * (1 + c.d_gap * (c.b_d + pull * c.a_d**2) + c.steepest)
        d_axis += c.kd_rate * (1 + pull * c.d_leak * (1 - c.a_d))
        q_axis = c.ed_rate * (1 + c.q_gap * (c.b_q + pull * c.a_q**2) + c.steepest)
        q_axis += c.kq_rate * (1 + pull * c.q_leak * (1 - c.a_q))
        return d_axis, q_axis
