"""The detailed machines: at rest, linearised, and against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from models import initialise, load_case
from models.dynamics.detailed import DetailedModel, Regulators
from models.dynamics.detailed_point import detailed_point


def model_of(name, regulators=None, branch=None):
    point = detailed_point(initialise(load_case(name) if isinstance(name, str) else name))
    pmus = range(len(point.delta))
    return DetailedModel(point, point.admittance(branch), pmus, substeps=3, regulators=regulators)


@pytest.mark.parametrize("name", ["wscc", "kundur", "npcc", "wecc179"])
@pytest.mark.parametrize("regulators", [None, Regulators()])
def test_it_rests_at_the_power_flow(name, regulators):
    model = model_of(name, regulators)
    rest = model.equilibrium[:, None]
    np.testing.assert_allclose(model.transition(rest), rest, atol=1e-8)
    expected = initialise(load_case(name)).terminal_phasors()
    np.testing.assert_allclose(
        model.channels.to_phasors(model.measure(rest)[:, 0]), np.ravel(expected), atol=1e-7
    )


@pytest.mark.parametrize("overspeed", [0, 30])
def test_its_jacobians_are_its_slopes(overspeed):
    model, random = model_of("wecc179", Regulators(), 40), np.random.default_rng(0)
    state = model.equilibrium + 0.05 * random.standard_normal(len(model.equilibrium))
    state += overspeed * (model.state_types == "omega")
    nudges = 1e-6 * np.eye(len(state))
    for name in ("transition", "measure"):
        ahead, behind = (getattr(model, name)(state[:, None] + s * nudges).copy() for s in (1, -1))
        np.testing.assert_allclose(
            getattr(model, f"{name}_jacobian")(state), (ahead - behind) / 2e-6, atol=2e-6, rtol=1e-5
        )


@pytest.mark.parametrize(("voltage", "saturation"), [(1.0, 0.1), (1.2, 0.4)])
def test_at_no_load_the_field_voltage_follows_the_data_sheets_curve(voltage, saturation):
    case = load_case("kundur")
    saturated = tuple(replace(machine, s10=0.1, s12=0.4) for machine in case.machines)
    windings = detailed_point(initialise(replace(case, machines=saturated))).constants
    rest = windings.at_rest(np.full(4, voltage + 0j), np.zeros(4, complex))
    np.testing.assert_allclose(rest.efd, voltage * (1 + saturation), rtol=1e-9)


def test_without_saturation_the_rotor_lies_along_v_plus_j_xq_i():
    point = initialise(load_case("kundur"))
    voltage, current = point.terminal_phasors()
    np.testing.assert_allclose(detailed_point(point).delta, np.angle(voltage + 1.7j * current / 9))
