"""Machines that saturate otherwise than GENROU."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from models.case import AIR_GAP_SATURATIONS, CURVES, SATURATIONS, Machine
from models.machines import data_sheet
from models.machines.genrou import HIGHEST_FLUX, Fluxes, Genrou
from numerics.arrays import Complex
from numerics.tracing import Number, power, sqrt, where_above

_MOST_COMPENSATION = 0.4  # of GENQEC's field current, either way


def _exponential(m: Machine) -> dict[str, float]:
    """S = S(1.0) psi^X, with `bend` for S(1.0)."""
    exponent = math.log(m.s12 / m.s10, HIGHEST_FLUX)
    return {"knee": 0.0, "bend": m.s10, "exponent": exponent, "steepest": m.s12 * (1 + exponent)}


class SalientPole(Genrou):
    """A machine that saturates on its d axis alone: GENSAL by e'_q, and others by psi''."""

    constants = (*Genrou.constants, "by_field")

    def takes(self, m: Machine) -> bool:
        by_subtransient = (m.saturation, m.curve) == (SATURATIONS[0], CURVES[0])
        return m.saturation == "gensal" or (m.is_salient and by_subtransient)

    def constants_of(self, m: Machine, simple: bool) -> dict[str, float]:
        salient = {"q_saturation": 0.0, "by_field": float(m.saturation == "gensal")}
        return super().constants_of(m, simple) | salient

    def saturated(self, c: Any, x: Fluxes, i_d: Number, i_q: Number) -> tuple[Number, ...]:
        flux = where_above(c.by_field, 0.0, x.eq_prime, self.subtransient_flux(c, x)[0])
        return self.saturation(c, flux), flux, 0.0


class Genroe(Genrou):
    """GENROE and GENSAE: an exponential of the subtransient flux, on both axes."""

    constants = (*Genrou.constants, "exponent")

    def takes(self, m: Machine) -> bool:
        return m.saturation == "subtransient" and m.curve == "exponential"

    def constants_of(self, m: Machine, simple: bool) -> dict[str, float]:
        return super().constants_of(m, simple) | (
            _exponential(m) if data_sheet.has_saturation(m) else {}
        )

    def saturation(self, c: Any, flux: Number) -> Number:
        return power(flux, c.exponent) * c.bend


class AirGapSaturation(Genrou):
    """GENTPF, GENTPJ and GENQEC, whose saturation follows the air-gap flux and the current.

    Their rest is exact. In a transient, x'' and the time constants keep their unsaturated values.
    """

    constants = (*Genrou.constants, "exponent", "unscaled", "to_air_gap", "kis", "kw")

    def takes(self, m: Machine) -> bool:
        return m.saturation in AIR_GAP_SATURATIONS

    def constants_of(self, m: Machine, simple: bool) -> dict[str, float]:
        row = super().constants_of(m, simple) | {"kis": m.kis, "kw": abs(m.kw)}
        row["to_air_gap"] = row["x"] - m.xl
        if not data_sheet.has_saturation(m):
            return row
        row["q_saturation"] = m.xq / m.xd if m.saturation == "gentpj" else 1.0
        if m.curve == "exponential":
            return row | _exponential(m)
        if m.curve == "quadratic":  # S itself is the parabola
            knee, bend = data_sheet.saturation_parabola(m.s10, m.s12 / HIGHEST_FLUX)
            row |= {"knee": knee, "bend": bend, "unscaled": 1.0}
        return row

    def saturation(self, c: Any, flux: Number) -> Number:
        parabola = super().saturation(c, flux) * where_above(c.unscaled, 0.0, flux, 1.0)
        return where_above(c.exponent, 0.0, power(flux, c.exponent) * c.bend, parabola)

    def saturated(self, c: Any, x: Fluxes, i_d: Number, i_q: Number) -> tuple[Number, ...]:
        psi_d, psi_q = self.subtransient_flux(c, x)
        psi_d = psi_d - i_d * c.to_air_gap
        psi_q = psi_q + i_q * c.to_air_gap
        current = sqrt(i_d * i_d + i_q * i_q + 1e-12)  # whose slope at zero is then finite
        return (
            self.saturation(c, sqrt(psi_d * psi_d + psi_q * psi_q) + current * c.kis),
            psi_d,
            psi_q,
        )

    def field_current(self, c: Any, needed: Number, i_d: Number) -> Number:
        """Divide by 1 - |K_w| I_d, as InterPSS's notes on PSS/E 36 have it."""
        share = i_d * c.kw
        share = where_above(share, _MOST_COMPENSATION, _MOST_COMPENSATION, share)
        share = where_above(share, -_MOST_COMPENSATION, share, -_MOST_COMPENSATION)
        return needed / (1.0 - share)

    def q_axis_reactance(self, c: Any, internal: Complex, current: Complex) -> Any:
        s = self.saturation(c, abs(internal - 1j * c.to_air_gap * current) + c.kis * abs(current))
        unsaturated = c.q_gap + (1 - c.a_q) * c.q_leak
        return (unsaturated - s * c.q_saturation * c.to_air_gap) / (1 + s * c.q_saturation)


def as_genrou(m: Machine, fluxes: Sequence[float], reactances: Sequence[float]) -> Machine:
    """Fit the parabola for which GENROU has these `q_axis_reactance`s at these two fluxes."""
    if not data_sheet.has_saturation(m) or min(m.xd, m.xq) <= m.xl:
        return m
    x = m.xd_subtransient if data_sheet.has_d_damper(m) else m.xd_prime
    needed = (
        ((m.xq - x) / reactance - 1) * (m.xd - m.xl) / (m.xq - m.xl) for reactance in reactances
    )
    low, high = (math.sqrt(max(s, 0) * flux) for s, flux in zip(needed, fluxes, strict=True))
    if not 0 < low < high:
        return m
    slope = (high - low) / (fluxes[1] - fluxes[0])  # of the root of S psi, which is a line
    s10, s12 = (max(low + slope * (at - fluxes[0]), 0) ** 2 / at for at in (1, HIGHEST_FLUX))
    return replace(m, s10=s10, s12=s12)
