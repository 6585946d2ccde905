"""The paper's equations in plain NumPy: what the kernels are tested and timed against."""

import numpy as np

from models import GridModel
from numerics.arrays import Array


class PlainModel:
    """The same machines, network, PMUs and step as a compiled model."""

    def __init__(self, compiled: GridModel) -> None:
        self._model = compiled
        self._point = compiled.point
        self._w0 = 2 * np.pi * compiled.point.case.frequency
        names = ("mva", "h", "d", "xd", "xq", "xd_prime", "td0_prime", "tq0_prime")
        machines = compiled.point.case.machines
        self._p = {name: np.array([[getattr(m, name)] for m in machines]) for name in names}
        self._base = compiled.point.case.base_mva / self._p["mva"]
        kinds = ("delta", "omega", "eq_prime", "ed_prime", "tm", "efd")
        self._rows = {kind: np.flatnonzero(compiled.state_types == kind) for kind in kinds}
        self._owners = {kind: compiled.state_machines[rows] for kind, rows in self._rows.items()}

    def transition(self, states: Array) -> Array:
        dt = self._model.period / self._model.substeps
        for _ in range(self._model.substeps):
            slope = self._derivative(states)
            states = states + dt * (slope + self._derivative(states + dt * slope)) / 2
        return states

    def measure(self, states: Array) -> Array:
        _, _, internal, current = self._electrical(states)
        terminal = internal - 1j * self._p["xd_prime"] * self._base * current
        voltage, current = terminal[self._model.pmus], current[self._model.pmus]
        return np.vstack([voltage.real, voltage.imag, current.real, current.imag])

    def _quantity(self, states: Array, kind: str, constant: Array) -> Array:
        values = np.repeat(constant[:, None], states.shape[1], axis=1)
        values[self._owners[kind]] = states[self._rows[kind]]
        return values

    def _electrical(self, states: Array) -> tuple[np.ndarray, ...]:
        eq = self._quantity(states, "eq_prime", self._point.eq_prime)
        ed = self._quantity(states, "ed_prime", self._point.ed_prime)
        internal = (eq - 1j * ed) * np.exp(1j * states[self._rows["delta"]])
        return eq, ed, internal, self._model.admittance @ internal

    def _derivative(self, states: Array) -> Array:
        p, rows = self._p, self._rows
        eq, ed, _, current = self._electrical(states)
        on_rotor = self._base * current * np.exp(-1j * states[rows["delta"]])
        i_q = on_rotor.real
        i_d = -on_rotor.imag
        torque = self._quantity(states, "tm", self._point.mechanical_torque)
        field = self._quantity(states, "efd", self._point.field_voltage)
        slip = states[rows["omega"]] - self._w0
        electrical = (eq - p["xd_prime"] * i_d) * i_q + (ed + p["xd_prime"] * i_q) * i_d
        slopes = np.zeros_like(states)
        slopes[rows["delta"]] = slip
        surplus = torque - electrical - p["d"] * slip / self._w0
        slopes[rows["omega"]] = self._w0 / (2 * p["h"]) * surplus
        for kind, drive, constant in (
            ("eq_prime", field - eq - (p["xd"] - p["xd_prime"]) * i_d, "td0_prime"),
            ("ed_prime", (p["xq"] - p["xd_prime"]) * i_q - ed, "tq0_prime"),
        ):
            slopes[rows[kind]] = drive[self._owners[kind]] / p[constant][self._owners[kind]]
        return slopes
