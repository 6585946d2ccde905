"""What may be wrong with a case, as states of the model and a covariance of its state at rest."""

from dataclasses import dataclass

import numpy as np

from models.detailed import DetailedModel, DetailedPoint, ratings, terminal_phasors
from models.machines.equations import MachineConstants
from models.network import Complex, split
from models.operating_point import Array
from models.priors import SLOPE_STEP, UNCERTAIN, nearby_machine
from models.uncertain.area import Area
from models.uncertain.flow_slopes import FlowSlopes, flow_slopes
from models.uncertain.injections import Injections
from models.uncertain.model import UncertainModel
from models.uncertain.transfers import Topology, Transfers
from pipeline.estimators.inputs import FilterInputs

# The loads' directions are chosen for errors of this size, unless a larger one is stated.
_TYPICAL = {"loads": 0.05, "dispatch": 0.02, "sources": 1.0}
_CURRENT_THAT_MATTERS = 0.003  # of a machine's rating
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class CaseErrors:
    model: UncertainModel
    to_loads: Array  # (load state, part of an injection's admittance)
    # By cause, (state, error): how the state at rest moves, for a spread of 1.
    slopes: dict[str, Array]

    @classmethod
    def of(
        cls,
        area: Area,
        machines: DetailedModel,
        inputs: FilterInputs,
        noise: Array,
        topology: Topology,
    ) -> "CaseErrors":
        """`noise` is each channel's standard deviation."""
        injections = Injections.of(area.point, area.sources, bool(inputs.load_uncertainty))
        flows, stated = flow_slopes(area, injections), inputs.load_uncertainty
        typical = _TYPICAL | ({} if stated == "auto" else {"loads": max(stated, _TYPICAL["loads"])})
        errors = flows.admittances * [typical[cause] for cause in flows.causes]
        transfers = Transfers(area, machines.point, injections.nodes, topology)
        calibration = inputs.calibration_uncertainty
        sources = np.r_[
            machines.internal_voltages(machines.equilibrium[:, None])[:, 0], area.source_voltages
        ]
        sizes = abs(transfers.from_sources[transfers.channels] @ sources)
        unnoticed = np.hypot(noise, sizes * (0.0 if calibration == "auto" else calibration))
        basis, to_loads = _load_directions(area, injections, transfers, errors, unnoticed)
        model = UncertainModel(
            area, machines, injections, basis, bool(inputs.calibration_uncertainty)
        )
        model.switch(topology)
        moved = _state_slopes(model, flows, to_loads)
        slopes = {cause: moved[:, flows.causes == cause] for cause in _TYPICAL}
        slopes["calibration"] = np.eye(len(moved))[:, model.rows["calibration"]]
        return cls(model, to_loads, slopes)

    def load_covariance(self, spreads: Complex) -> Array:
        """Of the load states, if each injection's admittance is so far off, on its own."""
        columns = self.to_loads @ split(np.diag(spreads))
        return columns @ columns.T


def _load_directions(
    area: Area, injections: Injections, transfers: Transfers, errors: Complex, unnoticed: Array
) -> tuple[Complex, Array]:
    """The mixtures of `errors` that the machines or the PMUs would notice, and the way to them.

    They are the leading singular vectors of the errors' effect. Each has a variance of 1, and
    moves the channels together by more than is `unnoticed` in them, or a machine's current.
    """
    tolerance = np.r_[_CURRENT_THAT_MATTERS * ratings(area.point), unnoticed]
    effects = transfers.from_injections[: len(tolerance)] * area.point.voltage[injections.nodes]
    by_parts = split(np.kron([1, 1j], effects / tolerance[:, None]))
    left, sizes, right = np.linalg.svd(by_parts @ split(errors), full_matrices=False)
    kept = sizes > 1
    return errors @ right[kept].T, (left[:, kept] / sizes[kept]).T @ by_parts


def _state_slopes(model: UncertainModel, flows: FlowSlopes, to_loads: Array) -> Array:
    machines, owners = model.machines, model.machines.state_machines
    phasors = np.array(terminal_phasors(model.point))
    slopes, rest = np.zeros((len(model.equilibrium), len(flows.causes))), machines.at_rest(*phasors)
    for nudge, moves in (([[1], [0]], flows.voltage), ([[0], [1]], flows.current)):
        for part, shares in ((1, moves.real), (1j, moves.imag)):
            moved = machines.at_rest(*(phasors + _NUDGE * part * np.array(nudge)))
            slopes[model.rows["machine"]] += ((moved - rest) / _NUDGE)[:, None] * shares[owners]
    slopes[model.rows["source"]] = split(flows.sources)
    slopes[model.rows["load"]] = to_loads @ split(flows.admittances)
    # A generic exciter rests where the rise of the voltage and that of its set point cancel.
    rise = _sensed_rise(model, flows)[owners[model.regulated]]
    gains = machines.regulators.gain * (machines.state_types[model.regulated] == "efd")
    slopes[model.rows["set_point"]] = slopes[model.regulated] + gains[:, None] * rise
    return slopes


def _sensed_rise(model: UncertainModel, flows: FlowSlopes) -> Array:
    """Return (machine, error): the slope of the voltage's size at each machine's own terminals."""
    point = model.point
    assert isinstance(point, DetailedPoint)
    (voltage, current), constants = terminal_phasors(point), point.constants
    impedance = (constants.step_up_r + 1j * constants.step_up_x) / ratings(point, False)
    inner = voltage + impedance * current
    change = flows.voltage + impedance[:, None] * flows.current
    return np.asarray((change * (constants.per_tap * abs(inner) / inner)[:, None]).real)


def variance_from_figures(model: UncertainModel, spread: float, simple: bool) -> Array:
    """How far wrong figures would put each state at rest, with the same terminal phasors.

    No fit shows that, so it belongs in the bands and in no gain.
    """
    point, variance = model.point, np.zeros(len(model.equilibrium))
    assert isinstance(point, DetailedPoint)
    voltage, current = terminal_phasors(point)
    for steps in np.eye(len(UNCERTAIN)) if spread else ():
        others = [nearby_machine(machine, steps, spread) for machine in point.case.machines]
        constants = MachineConstants.of(others, point.case.frequency, simple)
        moved = constants.at_rest(voltage, current / ratings(point, False))
        for kind in ("delta", "eq_prime", "ed_prime", "efd"):
            change = np.angle(np.exp(1j * (getattr(moved, kind) - getattr(point.rest, kind))))
            rows = model.machines.rows_of(kind)
            variance[rows[rows >= 0]] += (change[rows >= 0] * spread / SLOPE_STEP) ** 2
    return variance
