"""What may be wrong with a case, as states of the model and a covariance of its state at rest."""

from dataclasses import dataclass

import numpy as np

from gridsweep.estimators.inputs import FilterInputs
from models.dynamics.detailed import DetailedModel
from models.dynamics.fidelity import Fidelity
from models.dynamics.priors import SLOPE_STEP, UNCERTAIN, nearby_machine
from models.uncertain.area import Area
from models.uncertain.flow_slopes import FlowSlopes, flow_slopes
from models.uncertain.injections import Injections
from models.uncertain.inverters import ModelledInverters
from models.uncertain.model import UncertainModel
from models.uncertain.transfers import Topology, Transfers
from numerics.arrays import Array, Complex, split, wrapped_angle

# The loads' directions are chosen for errors of this size, unless a larger one is stated.
_TYPICAL = {"loads": 0.05, "dispatch": 0.02, "sources": 1.0}
_CURRENT_THAT_MATTERS = 0.003  # of a machine's rating
# Of its rating, by which an inverter's current strays in a second, or in a fault. These were set by
# trial; see "How the defaults were chosen" in docs/filters.md.
_FREE_ACTION = 0.3  # where controls that are not modelled move it
_HELD_ACTION = 0.1  # where they hold it, or are modelled
_NUDGE = 1e-4  # pu, for forward differences


@dataclass(frozen=True, eq=False)
class CaseErrors:
    """A model with the case's errors as states, and how those errors move its rest.

    Attributes:
        to_loads: (load state, part of an injection's admittance), from errors to the states.
        slopes: by cause, (state, error): how the rest moves for each error, at a spread of 1.
        control_action: the load states' covariance from what inverters' controls do unmodelled.
    """

    model: UncertainModel
    to_loads: Array
    slopes: dict[str, Array]
    control_action: Array

    @classmethod
    def of(
        cls,
        area: Area,
        machines: DetailedModel,
        inputs: FilterInputs,
        noise: Array,
        topology: Topology,
    ) -> "CaseErrors":
        """Build the model. `noise` is each channel's standard deviation."""
        injections = Injections.of(area.point, area.sources, bool(inputs.load_uncertainty))
        inverters = ModelledInverters(area.point, inputs.period, inputs.inverter_models)
        flows = flow_slopes(area, injections)
        typical = dict(_TYPICAL)
        if inputs.load_uncertainty != "auto":
            typical["loads"] = max(inputs.load_uncertainty, typical["loads"])
        errors = flows.admittances * [typical[cause] for cause in flows.causes]
        actions = _control_actions(area, injections, inverters)
        errors = np.hstack([errors, actions])

        transfers = Transfers(area, machines.point, injections.nodes, topology)
        calibration = inputs.calibration_uncertainty
        stated_gain_error = 0.0 if calibration == "auto" else calibration
        unnoticed = np.hypot(noise, _channel_sizes(area, machines, transfers) * stated_gain_error)
        basis, to_loads = _load_directions(area, injections, transfers, errors, unnoticed)

        model = UncertainModel(area, machines, injections, basis, bool(calibration), inverters)
        model.switch(topology)
        moved = _state_slopes(model, flows, to_loads)
        slopes = {cause: moved[:, flows.causes == cause] for cause in _TYPICAL}
        slopes["calibration"] = np.eye(len(moved))[:, model.rows["calibration"]]
        return cls(model, to_loads, slopes, _load_covariance(to_loads, actions))

    def load_covariance(self, spreads: Complex) -> Array:
        """Return the load states' covariance, if each admittance is independently so far off."""
        return _load_covariance(self.to_loads, np.diag(spreads))


def _load_covariance(to_loads: Array, errors: Complex) -> Array:
    """Return the load states' covariance, for independent errors, (injection, error)."""
    columns = to_loads @ split(errors)
    return np.asarray(columns @ columns.T)


def _control_actions(area: Area, injections: Injections, modelled: ModelledInverters) -> Complex:
    """Return (injection, error): how far each inverter's controls may move its admittance.

    Each has one error in its active current, and one in its reactive current. One that follows the
    grid holds its active power.
    """
    case = area.point.case
    nodes = np.array([case.bus_index[inverter.bus] for inverter in case.inverters], np.int64)
    ratings = np.array([inverter.mva / case.base_mva for inverter in case.inverters])
    is_free = [inverter.forms_grid for inverter in case.inverters]
    is_free += [inverter not in modelled.units for inverter in case.inverters]
    shares = np.where(is_free, _FREE_ACTION, _HELD_ACTION)
    return injections.by_currents(nodes, ratings) * shares


def _channel_sizes(area: Area, machines: DetailedModel, transfers: Transfers) -> Array:
    internal = machines.internal_voltages(machines.equilibrium[:, None])[:, 0]
    sources = np.r_[internal, area.source_voltages]
    return abs(transfers.from_sources[transfers.channels] @ sources)


def _load_directions(
    area: Area, injections: Injections, transfers: Transfers, errors: Complex, unnoticed: Array
) -> tuple[Complex, Array]:
    """Reduce the admittances' `errors` to the mixtures that the machines or the PMUs would notice.

    Let E be the errors, (injection, error), and A their effect on the machines' currents and the
    channels, each over what would go unnoticed in it. With A E = U S V', the directions are the
    columns of E V whose singular values are over 1, and each has a variance of 1.

    Returns:
        E V, (injection, direction); and S^-1 U' A, which takes the real and imaginary parts of any
        error to the directions that have the nearest effect.
    """
    tolerance = np.r_[_CURRENT_THAT_MATTERS * area.point.ratings, unnoticed]
    effects = transfers.from_injections[: len(tolerance)] * area.point.voltage[injections.nodes]
    by_parts = split(np.kron([1, 1j], effects / tolerance[:, None]))
    left, sizes, right = np.linalg.svd(by_parts @ split(errors), full_matrices=False)
    kept = sizes > 1
    return errors @ right[kept].T, (left[:, kept] / sizes[kept]).T @ by_parts


def _state_slopes(model: UncertainModel, flows: FlowSlopes, to_loads: Array) -> Array:
    """Differentiate the state at rest by each error of the power flow: (state, error)."""
    machines = model.machines
    slopes = np.zeros((len(model.equilibrium), len(flows.causes)))
    slopes[model.rows["machine"]] = _machine_slopes(model, flows)
    slopes[model.rows["source"]] = split(flows.sources)
    slopes[model.rows["load"]] = to_loads @ split(flows.admittances)
    # A generic exciter rests where the rise of the voltage and that of its set point cancel.
    rise = _sensed_rise(model, flows)[machines.state_machines[model.regulated]]
    gains = machines.regulators.gain * (machines.state_types[model.regulated] == "efd")
    slopes[model.rows["set_point"]] = slopes[model.regulated] + gains[:, None] * rise
    if len(model.inverters):
        slopes[model.inverter_rows] = _inverter_slopes(model, slopes)
    return slopes


def _inverter_slopes(model: UncertainModel, others: Array) -> Array:
    """Keep the inverters at rest in the phasors that the `others` states' slopes lead to."""
    rest = model.equilibrium[:, None]
    phasors = model.sensed(rest)
    changes = (model.sensed(rest + _NUDGE * others) - phasors) / _NUDGE
    return model.inverters.rest_slopes(phasors, changes)


def _machine_slopes(model: UncertainModel, flows: FlowSlopes) -> Array:
    """Apply the chain rule: a machine's rest depends on its terminal voltage and current alone."""
    machines = model.machines
    voltage, current = model.point.terminal_phasors()
    rest = machines.at_rest(voltage, current)
    nudged = [
        (machines.at_rest(voltage + _NUDGE, current), flows.voltage.real),
        (machines.at_rest(voltage + 1j * _NUDGE, current), flows.voltage.imag),
        (machines.at_rest(voltage, current + _NUDGE), flows.current.real),
        (machines.at_rest(voltage, current + 1j * _NUDGE), flows.current.imag),
    ]
    slopes = np.zeros((len(rest), len(flows.causes)))
    for moved, by_errors in nudged:
        slopes += ((moved - rest) / _NUDGE)[:, None] * by_errors[machines.state_machines]
    return slopes


def _sensed_rise(model: UncertainModel, flows: FlowSlopes) -> Array:
    """Return (machine, error): the slope of the voltage's size at each machine's own terminals."""
    point, constants = model.point, model.point.constants
    voltage, current = point.terminal_phasors()
    impedance = (constants.step_up_r + 1j * constants.step_up_x) / point.bases
    inner = voltage + impedance * current
    change = flows.voltage + impedance[:, None] * flows.current
    return np.asarray((change * (constants.per_tap * abs(inner) / inner)[:, None]).real)


def variance_from_parameters(model: UncertainModel, spread: float, fidelity: Fidelity) -> Array:
    """Return how far wrong parameters would put each state at rest, with the same terminal phasors.

    That is the sum over a machine's parameters p of (spread dx / d log p)^2. No fit shows it, so
    it belongs in the bands and in no gain.
    """
    point = model.point
    variance = np.zeros(len(model.equilibrium))
    if not spread:
        return variance
    voltage, current = point.terminal_phasors()
    for steps in np.eye(len(UNCERTAIN)):
        others = [nearby_machine(machine, steps, spread) for machine in point.case.machines]
        constants = fidelity.constants(others, point.case.frequency)
        moved = constants.at_rest(voltage, current / point.bases)
        for kind in ("delta", "eq_prime", "ed_prime", "efd"):
            change = wrapped_angle(getattr(moved, kind) - getattr(point.rest, kind))
            rows = model.machines.rows_of(kind)
            variance[rows[rows >= 0]] += (change[rows >= 0] * spread / SLOPE_STEP) ** 2
    return variance
