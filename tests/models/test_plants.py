"""Which plants some channels measure, and their units' terminals, against a simulation."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.plant_grid import HIGH_SIDES, plant_case
from models.network.operating_point import initialise
from models.plants.dispatch import shift_spreads, unit_terminals
from models.plants.finding import measured_plants
from models.pmus.channels import Channel, Channels, phasors_at_rest

CASE = plant_case()
FROM_HIGH_SIDES = [f"{bus}_v" for bus in (5, 6, 8, 9, 10)]
FROM_HIGH_SIDES += [f"{high}-{low}_i" for low, high in HIGH_SIDES.items()]


def found(names, case=CASE):
    channels = Channels(tuple(Channel.named(case, name) for name in names))
    return measured_plants(case, channels), channels


def numbers(plants):
    return {plant.site: [unit.number for unit in plant.layout.units] for plant in plants}


def test_each_plant_is_found_from_its_high_side_with_its_largest_machine_first():
    expected = {"1": [1], "2": [2, 9, 10], "3": [3, 8], "4": [4, 6], "11": [5], "12": [7]}
    assert numbers(found(FROM_HIGH_SIDES)[0]) == expected


@pytest.mark.parametrize("names", [FROM_HIGH_SIDES, ["2_v", "2-6_i", "3_v", "3-9_i"]])
def test_from_either_side_each_unit_gets_the_power_flows_voltage_and_output(names):
    plants, channels = found(names)
    point = initialise(CASE)
    assert len(plants) >= 2
    for plant in plants:
        voltage, current = plant.terminals(phasors_at_rest(point, channels)[None])
        power = voltage * current.conj() * CASE.base_mva / plant.layout.mva
        shifts = np.zeros((len(shift_spreads(plant.layout)), 1))
        at_units = unit_terminals(plant.layout, voltage, power, shifts)
        for unit, v, i in zip(plant.layout.units, at_units.voltage, at_units.current, strict=True):
            assert v == pytest.approx(point.voltage[CASE.bus_index[unit.bus]], abs=1e-6)
            output = v * i.conj() * unit.mva / CASE.base_mva
            assert output == pytest.approx(complex(unit.p, unit.q), abs=1e-5)


def test_shifts_of_the_shares_leave_the_plants_output_as_it_is():
    (plant,), _ = found(["3_v", "3-9_i"])
    shifts = 0.2 * np.random.default_rng(0).standard_normal((4, 5))
    at_units = unit_terminals(plant.layout, np.full(5, 1.02 + 0j), np.full(5, 0.4 + 0.1j), shifts)
    powers = at_units.voltage * at_units.current.conj()
    np.testing.assert_allclose(plant.layout.weights @ powers, 0.4 + 0.1j)
    assert np.ptp(powers[0].real) > 0.05


def test_a_units_own_pmu_takes_it_out_of_its_plant():
    plants, channels = found(["3_v", "3_i", "3-9_i"])
    assert numbers(plants) == {"3": [3], "3:2": [8]}
    voltage, current = plants[1].terminals(phasors_at_rest(initialise(CASE), channels))
    machine = CASE.machines[4]
    assert voltage * current.conj() == pytest.approx(complex(machine.p, machine.q), abs=1e-5)


@pytest.mark.parametrize(
    "names",
    [["9_v"], ["9-3_i"], ["8_v", "9-3_i"], ["6_v", "6-5:1_i"], ["7_v", "7-6:1_i", "7-6:2_i"]],
)
def test_a_branch_must_carry_all_of_an_output_and_have_its_voltage(names):
    plants = found(names)[0]
    if len(names) == 3:  # both circuits, and behind them there is no load
        assert [sorted(units) for units in numbers(plants).values()] == [[1, 2, 5, 9, 10]]
    else:
        assert plants == []


def test_a_load_behind_the_pmu_makes_it_no_plant():
    buses = [replace(bus, p_load=0.3) if bus.number == 3 else bus for bus in CASE.buses]
    assert found(["9_v", "9-3_i"], replace(CASE, buses=tuple(buses)))[0] == []


def test_a_generator_without_a_model_is_named():
    (plant,), _ = found(["10_v", "10-4_i"], replace(CASE, inverters=()))
    assert plant.layout.lacking == ("a generator at bus 4 has no model here",)
