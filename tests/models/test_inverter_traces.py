"""The inverters' models beside PSS/E's and OpenIPSL's results."""

import numpy as np
import pandas as pd
import pytest

from models import initialise, load_case
from models.case import Branch, Bus, Case, Machine
from models.inverters import unit
from models.simulation.plants import PlantSimulation
from tests.inverters import inverter

STEP = 1 / 960  # as in truth=detailed


def power_and_voltage(course, bus):
    voltage = course.buses[:, bus]
    current = course.of_inverters(unit.CURRENT) + 1j * course.of_inverters(unit.CURRENT + 1)
    return voltage * current[:, 0].conj(), voltage


def three_buses(folder, flags, times):
    """Line 101-103 trips at time 0."""
    case = load_case(folder / "ThreeBusRenewable.raw", folder / f"ThreeBus_REN_A_{flags}.dyr")
    grid = PlantSimulation(initialise(case), STEP, "impedance")
    tripped = grid.point.network.without(case.find_branch("101-103", "")[0])
    return power_and_voltage(grid.advance(tripped, np.r_[np.diff(times), 0]), 2)


def psse(folder, name):
    """The rows from the trip on, with their times from it."""
    rows = np.genfromtxt(folder / f"TEST_RENA_{name}.csv", delimiter=",")
    rows = rows[np.flatnonzero(rows[:, -1] > 1.02)[0] :]
    return rows[:, 0] - rows[0, 0], rows[:, 1:]


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("DEFAULT_FLAGS", "DEFAULT_FLAG"),
        ("FREQ_FLAG", "FREQ_FLAG"),
        ("NOFREQ_REF_FLAG", "NOFREQFLAG_with_REF_FLAG"),
        ("NOFREQ_REF_FLAG_Q_FLAG", "NOFREQFLAG_with_REF_FLAG_Q_FLAG"),
    ],
)
def test_psses_plant_through_the_trip_of_a_line(shared, name, flags):
    folder = shared / "traces/inverters/psse"
    times, theirs = psse(folder, name)
    power, voltage = three_buses(folder, flags, times)
    assert abs(abs(voltage) - theirs[:, -1]).max() < 0.002
    if theirs.shape[1] == 3:
        errors = abs(np.column_stack([power.real, power.imag]) - theirs[:, :2])
        shares = errors / np.ptp(theirs[:, :2], axis=0)
        # No current can leap, yet PSS/E's power takes only half of the voltage's leap at first.
        assert theirs[0, 0] - 0.4 == pytest.approx((power[0].real - 0.4) / 2, rel=0.01)
        assert shares[times > 0.024].max() < 0.04
        assert shares[times > 0.099].max() < 0.01


def one_bus_plant(models, times, step):
    """OpenIPSL's SMIBRenewable, with its fault from 2 to 2.15 s."""
    lines = [Branch(from_bus=2, to_bus=3, circuit=c, r=0.025, x=0.025, b=0.05) for c in "12"]
    case = Case(
        frequency=50.0,
        buses=(
            Bus(number=1, p_gen=0.015, q_gen=-0.056658),
            Bus(number=2),
            Bus(number=3, kind="slack"),
        ),
        branches=(Branch(from_bus=1, to_bus=2, r=0.0025, x=0.0025), *lines),
        machines=(Machine(number=1, bus=3, mva=100.0, h=1e9, xd_prime=0.2),),
        inverters=(inverter(models, p=0.015, q=-0.056658),),
    )
    grid = PlantSimulation(initialise(case), step, "impedance")
    during = times < 2.15
    first = grid.advance(grid.with_shunt(2, 0.5 + 0.5j), np.diff(np.r_[2, times[during], 2.15]))
    second = grid.advance(grid.point.network, np.diff(np.r_[2.15, times[~during], times[-1]]))
    course = first._make(np.concatenate([a[1:], b[1:]]) for a, b in zip(first, second, strict=True))
    power, voltage = power_and_voltage(course, 0)
    commands = (course.of_inverters(row)[:, 0] for row in (unit.I_P, unit.I_Q))
    return dict(zip(SIGNALS, (abs(voltage), power.real, power.imag, *commands), strict=True))


def openipsl(path):
    """Without the samples at the two switchings, which are there twice."""
    table = pd.read_csv(path).query("time > 2.001 and abs(time - 2.15) > 0.001")
    columns = {name.partition("RenewableController.")[2]: name for name in table}
    return table["time"].values, {name: table[columns[name]].values for name in SIGNALS}


SIGNALS = "Vt", "Pe", "Qgen", "Ipcmd", "Iqcmd"
# From OpenIPSL's Tests/Renewable/PSSE, and its models' defaults.
CONVERTER = {"RRPWR": 10, "ZEROX": 0.5, "IQRMAX": 9999, "IQRMIN": -9999}
PLANT = {"REFFLAG": 0, "FFLAG": 0, "TFLTR": 0.02, "KP": 18, "KI": 5, "TFV": 0.075, "VFRZ": 0}
PLANT |= {"QMAX": 0.436, "QMIN": -0.436}
CONTROL = {"VDIP": -99, "VUP": 99, "TRV": 0, "KQV": 0, "TIQ": 0.02, "TPORD": 0.02}
WIND = {"TRV": 0.01, "TIQ": 0.01, "TPORD": 0.3, "IMAX": 1.2}
BATTERY = {"TRV": 0.01, "TIQ": 0.017, "KQV": 15, "IQH1": 0.75, "IQL1": -0.75, "IMAX": 0.75}
OPENIPSL = {
    "PV": {"REGCA1": CONVERTER, "REECB1": CONTROL | {"IMAX": 1.82}},
    "WT4B": {"REGCA1": CONVERTER | {"TG": 0.01, "LVPNT1": 0.6}, "REECA1": CONTROL | WIND},
    # Its REECC1 acts as a REECB1 while it does not charge. IMAX stands for its limit on I_q.
    "BESS": {"REGCA1": CONVERTER | {"TG": 0.017, "LVPNT1": 0.6}, "REECB1": CONTROL | BATTERY},
}


@pytest.mark.parametrize("plant", OPENIPSL)
def test_openipsls_plants_through_a_fault_and_the_limit_cycle_after_it(shared, plant):
    times, theirs = openipsl(shared / f"traces/inverters/openipsl/{plant}.csv.gz")
    ours = one_bus_plant(OPENIPSL[plant] | {"REPCA1": PLANT}, times, step=1e-4)
    assert abs(ours["Vt"] - theirs["Vt"]).max() < 0.002
    for name in SIGNALS[1:]:
        assert abs(ours[name] - theirs[name]).max() < 0.01 * np.ptp(theirs[name]), name


# PSS/E 36.4's P, Q and V, by its steps of 4.2 ms, in the first of PNNL's validation cases for
# REGFM_A1 (release V1 of its PSCAD and PSS/E models, BSD-3, as OpenIPSL has it).
PNNL_STEP_DOWN = {
    0: (0.61716, 0.24230, 0.95700),
    5: (0.61605, 0.25626, 0.95736),
    20: (0.61245, 0.31257, 0.95881),
    45: (0.60894, 0.38938, 0.96079),
    60: (0.60745, 0.42635, 0.96174),
    80: (0.60109, 0.44299, 0.96216),
    100: (0.59989, 0.44181, 0.96213),
}


def test_pnnls_inverter_that_forms_the_grid_through_a_step_to_its_limit_of_q():
    output = {"p": 0.6, "q": -0.025489}
    case = Case(
        buses=(Bus(number=1, p_gen=output["p"], q_gen=output["q"]), Bus(number=2, kind="slack")),
        branches=(Branch(from_bus=1, to_bus=2, r=0.001248, x=0.02497),),
        machines=(Machine(number=1, bus=2, mva=100.0, h=1e9, xd_prime=1e-5),),
        inverters=(inverter({"REGFMA1": {}}, r=0.03, **output),),
    )
    grid = PlantSimulation(initialise(case), STEP, "impedance")
    lowered = grid.with_shunt(2, 19e-5j)  # which divides the source's voltage to 0.95
    power, voltage = power_and_voltage(grid.advance(lowered, np.full(101, 0.0042)), 0)
    ours = np.column_stack([power.real, power.imag, abs(voltage)])[[*PNNL_STEP_DOWN]]
    assert (abs(ours - [*PNNL_STEP_DOWN.values()]).max(axis=0) < [0.0005, 0.002, 0.0001]).all()
