"""The machines' and controllers' models, beside PSS/E's and OpenIPSL's results."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from models import InputError, format_case, initialise, load_case
from models.case import Controller
from models.controllers.blocks import Blocks, Signals
from models.controllers.families import FAMILIES, Lookup
from models.controllers.filter_states import state_rows
from models.controllers.rest import _solve
from models.dynamics.detailed import DetailedModel, Regulators
from models.dynamics.detailed_point import controllers_of, detailed_point
from models.simulation import plant_kernel as rows
from models.simulation.plants import PlantSimulation
from tests.controllers import SAMPLES, record, with_controllers

MACHINES = "GENROU GENROU_NO_SAT GENROU_HIGH_SAT GENROE GENROE_HIGH_SAT GENSAL GENSAE"
# The folder, its DYR file and trace, and the trace's columns for the second machine.
PSSE = [
    *((name[:6], f"ThreeBus_{name}", f"TEST_{name}", {"angle": 1}) for name in MACHINES.split()),
    ("AC1A", "ThreeBus_ESAC1A", "TEST_ESAC1A", {"angle": 1, "voltage": 2}),
    ("AC1A", "ThreeBus_ESAC1A_SAT", "TEST_ESAC1A_SAT", {"angle": 1, "voltage": 2}),
    ("GAST", "ThreeBus_GAST", "GAST_TEST", {"angle": 1}),
    ("TGOV1", "ThreeBus_TGOV1", "TEST_TGOV1", {"angle": 1}),
    ("HYGOV", "ThreeBus_HYGOV", "HYGOV_RESULTS", {"voltage": 1, "angle": 2}),
    ("SEXS", "ThreeBus_SEXS", "SEXS_RESULTS", {"voltage": 1, "efd": 6}),
    ("SEXS", "ThreeBus_SEXS_noTE", "SEXS_RESULTS_NoTE", {"voltage": 1, "efd": 6}),
    ("IEEEST", "ThreeBus_IEEEST", "IEEEST_SEXS_RESULTS_NOFILT", {"efd": 1, "voltage": 2}),
    ("IEEEST", "ThreeBus_IEEEST_with_filter", "IEEEST_SEXS_RESULTS_FILT", {"efd": 1, "voltage": 2}),
    ("EXST1", "TVC_System", "results_PSSe", {"voltage": 2, "efd": 6}),
    ("EXAC1", "TVC_System", "results_PSSe", {"voltage": 2}),
    ("ESST1A", "../EXST1/TVC_System", "results_PSSe", {"voltage": 1, "efd": 4}),
]
# The figures are those of the tests of PowerSimulationsDynamics.jl and PowerDynamics.jl.
ESST1A = "1 1 0.01 5 -5 14.14213562 20 14.14213562 20 200 0.1 6.3 2.1 6 0 0.5 0.01 0.01 0.01 2.8"
# A model, its trace's machine and column, and its figures.
PLAYED = {
    "GGOV1": (
        "gENROU",
        "gGOV1.PMECH",
        "0 0 0 1 0.05 -0.05 10 2 0 1 1 0.15 0.5 1.5 0.2 0.1 0 0 3 2 0.67 1 0 0.1 -0.1 0 0.1 10 0.1 "
        "0 0 4 5 99 -99",
    ),
    "HYGOV": ("gENSAL", "hYGOV.PMECH", "0.05 0.3 5 0.05 0.5 0.02 0.415 0 1.25 1.2 0.2 0.08"),
    "IEEEG1": (
        "gENROU",
        "iEEEG1.PMECH_HP",
        "0 0 20 0.15 0 0.2 0.1 -0.1 0.903 0 0.25 0.25 0 7.5 0.25 0 0.4 0.5 0 9999 0 0",
    ),
    "IEEEST": (
        "gENROE",
        "iEEEST.VOTHSG",
        "3 0 48.7435 4.7488 0 0 -85.7761 0.0459 0.7361 1.5868 0 0.02 13.8921 0.1057 0.0099 0.1 "
        "-0.1 0 0",
    ),
    "IEEET1": ("gENROU", "iEEET1.EFD", "0.06 200 0.001 2 -2 0.1 0.55 0.06 1 0 2.85 0.3 3.8 0.6"),
    "SCRX": ("gENSAL", "sCRX.EFD", "0.1 10 100 0.05 0 5 0 0"),
}
TRACE_OF = {"IEEET1": "IEEEG1", "SCRX": "HYGOV"}


def gaps_from_psse(shared, folder, dynamics, trace, columns):
    """The largest over ten seconds after the line trips: in rad, in pu, and of E_fd's range."""
    folder = shared / "traces/psse" / folder
    (raw,), theirs = folder.glob("*.raw"), np.loadtxt(folder / f"{trace}.csv", delimiter=",")
    case = load_case(raw, folder / f"{dynamics}.dyr")
    if folder.name == "ESST1A":
        case = replace(case, controllers=(record("ESST1A", ESST1A), *case.controllers[1:]))
    plants = PlantSimulation(initialise(case), 1 / 960, "impedance")
    branch = case.find_branch("1-4:1" if raw.name.startswith("TVC") else "101-102", "")[0]
    course = plants.advance(plants.point.network.without(branch), np.full(1000, 0.01))
    ours = {
        "angle": course.states[:, rows.DELTA, 1],
        "voltage": abs(course.voltage[:, 1]),
        "efd": course.states[:, rows.EFD, 1],
    }
    gaps, times = {}, 1 + np.arange(1000) * 0.01
    for name, column in columns.items():
        wanted = np.interp(times, theirs[:, 0], theirs[:, column])
        wanted = np.radians(wanted) if name == "angle" else wanted
        scale = np.ptp(theirs[:, column]) if name == "efd" else 1
        gaps[name] = abs(ours[name] - wanted)[2:].max() / scale  # its samples straddle the trip
    return gaps


class Played:
    """One controller in NumPy, from rest."""

    def __init__(self, model, figures, output, signals):
        (self.layout,) = (f.by_name[model] for f in FAMILIES if model in f.by_name)
        stated = dict(record(model, figures).figures)
        stated |= self.layout.model.derived(stated, output or 0.0, 100.0)
        self.parameters = Lookup(stated.__getitem__)
        arrays = {name: np.array([value]) for name, value in stated.items()}
        wanted = None if output is None else np.array([output])
        start, rests, _ = _solve(self.layout, arrays, Signals(*np.array(signals)[:, None]), wanted)
        assert rests.all()
        *states, self.reference = start[:, 0]
        self.states = dict(zip(self.layout.states, states, strict=True))

    def step(self, signals, step):
        blocks = Blocks(self.parameters, self.states, step)
        own = signals._replace(reference=self.reference)
        output, self.states = self.layout.model.output(blocks, self.parameters, own), blocks.new
        return float(output)


def sensing(v=1.0, slip=0.0, power=0.5, ifd=2.0):
    return Signals(v, v, slip, power, 0.5, ifd, 0.0, 0.0, v, 0.0, 0.5)


def played_in(shared, model):
    """The largest gap from OpenIPSL's output over its range, given its machine's signals."""
    machine, column, figures = PLAYED[model]
    trace = pd.read_csv(shared / f"traces/openipsl/{TRACE_OF.get(model, model)}.csv.gz")
    times, step = np.arange(1.9, 8, 0.002), 0.002
    v, slip, power = (
        np.interp(times, trace["time"], trace.get(f"{machine}.{name}", 0 * trace["time"]))
        for name in ("Vt", "w", "P")
    )
    first = None if model == "IEEEST" else trace[column][0]
    controller = Played(model, figures, first, sensing(v[0], slip[0], power[0]))
    ours = [
        controller.step(sensing(*signals), step) for signals in zip(v, slip, power, strict=True)
    ]
    at = trace[trace["time"].between(1.9, 7.9) & ~trace["time"].round(2).isin([2.0, 2.15])]
    return abs(np.interp(at["time"], times, ours) - at[column]).max() / np.ptp(trace[column])


@pytest.mark.parametrize("trace", PSSE, ids=lambda trace: f"{trace[0]}-{trace[2]}")
def test_the_simulation_follows_psse(shared, trace):
    bounds = {"angle": 0.002, "voltage": 0.002, "efd": 0.011}
    assert not {k: gap for k, gap in gaps_from_psse(shared, *trace).items() if gap > bounds[k]}


@pytest.mark.parametrize("model", PLAYED)
def test_a_controller_follows_openipsl(shared, model):
    assert played_in(shared, model) < 0.011


def test_pss2a_is_its_transfer_function():
    controller = Played("PSS2A", SAMPLES["PSS2A"], None, sensing())
    times = np.arange(0, 4, 0.0005)
    slip, power = 1e-3 * np.sin(6 * times), 0.02 * np.sin(4 * times)
    ours = [
        controller.step(sensing(1, w, 0.5 + p), 0.0005) for w, p in zip(slip, power, strict=True)
    ]

    def through(x, *stages):
        for above, below in stages:
            x = signal.lsim((above, below), x, times)[1]
        return x

    washout, lag = ([2, 0], [2, 1]), ([1], [0.1, 1])
    second = through(power, washout, ([0.2], [2, 1]))
    ramp = through(through(slip, washout, washout) + second, ([0.5, 1], [0.1, 1]), *[lag] * 4)
    expected = 10 * through(ramp - second, ([0.15, 1], [0.03, 1]), ([0.15, 1], [0.03, 1]))
    assert abs(ours - expected).max() < 0.01 * np.ptp(expected)


@pytest.mark.parametrize("model", [name for family in FAMILIES for name in family.by_name])
def test_each_model_rests_and_a_filter_has_all_of_it_with_its_jacobian(model):
    is_stabiliser = model in FAMILIES[0].by_name
    point = initialise(with_controllers(model, *["EXST1"] if is_stabiliser else []))
    plants = PlantSimulation(point, 1 / 240, "impedance")
    still = plants.advance(plants.point.network, np.ones(3)).states
    assert abs(still - still[0]).max() < 1e-6

    tables = controllers_of(detailed := detailed_point(point))
    given = {"regulators": Regulators(droop=1e12, gain=0), "substeps": 4}
    own = DetailedModel(
        detailed, detailed.admittance(4), controllers=(tables, state_rows(tables)), **given
    )
    state, tripped = own.equilibrium[:, None], plants.point.network.without(4)
    for _ in range(120):
        state = own.transition(state).copy()
    expected = plants.advance(tripped, np.array([2.0, 0])).states[1]
    assert not tables.notes and abs(expected - still[0])[[rows.TM, rows.EFD]].max() > 1e-5
    np.testing.assert_allclose(state[:4, 0], expected[rows.DELTA], atol=1e-6)
    nudges = 1e-8 * np.eye(len(state))
    slopes = own.transition(state + nudges) - own.transition(state - nudges)
    np.testing.assert_allclose(own.transition_jacobian(state[:, 0]), slopes / 2e-8, atol=1e-4)


def test_a_limit_holds_without_winding_up():
    controller = Played("SEXS", "1 0 100 0.1 0 3", 2.0, sensing())
    low = [controller.step(sensing(v=0.5), 0.01) for _ in range(100)]
    assert max(low) == low[-1] == 3 > controller.step(sensing(), 0.01)


@pytest.mark.parametrize(
    ("model", "change", "note"),
    [
        ("SEXS", {"EMAX": 1.5}, "SEXS starts beyond its EMAX, which is moved to there, at bus 2"),
        ("TGOV1", {"R": 0.0}, "generic governor stands in for TGOV1, since its figures allow no"),
        ("IEEEST", {"MODE": 2.0}, "IEEEST, since its input of kind 2 is not modelled: 24.8% of"),
        ("GGOV1", {"TENG": 0.2}, "GGOV1 lacks its engine's delay"),
    ],
)
def test_what_is_not_as_stated_is_named_and_still_rests(model, change, note):
    exciter = ["SEXS"] if model == "IEEEST" else []
    point = initialise(with_controllers(model, *exciter, **change))
    (found,) = controllers_of(detailed_point(point), with_generic=True).notes
    plants = PlantSimulation(point, 1 / 240, "current")
    states = plants.advance(plants.point.network, np.ones(3)).states
    assert note in found and np.ptp(states, axis=0).max() < 1e-6


def test_our_format_holds_controllers_and_names_a_mistake(tmp_path):
    case, path = with_controllers("PSS2A", "ESST4B", "GGOV1"), tmp_path / "a.case"
    case = replace(case, controllers=(*case.controllers, Controller(machine=1, model="EXAC2")))
    path.write_text(text := format_case(case))
    assert load_case(path).controllers == case.controllers
    for old, new, message in [
        ("KPR=", "KPRR=", "ESST4B has no 'KPRR'; did you mean 'KPR'"),
        (" THETAP=0", "", "ESST4B also needs THETAP"),
        ("1 EXAC2", "2 EXAC2", "machine 2 has a second exciter"),
        ("1 EXAC2", "9 EXAC2", "there is no machine 9"),
        ("1 EXAC2", "1 GENROU", "is no exciter, governor or stabiliser"),
    ]:
        path.write_text(text.replace(old, new))
        with pytest.raises(InputError, match=rf"a\.case:\d+: .*{message}"):
            load_case(path)


@pytest.mark.parametrize(
    ("saturation", "curve", "kis", "kw"),
    [
        ("gentpj", "scaled_quadratic", 0.1, 0.0),
        ("genqec", "exponential", 0.0, 0.2),
        ("genqec", "quadratic", 0.0, 0.2),
    ],
)
def test_air_gap_saturation_rests_as_its_phasor_diagram_has_it(saturation, curve, kis, kw):
    case = load_case("kundur")
    m = replace(
        case.machines[0], saturation=saturation, curve=curve, s10=0.1, s12=0.4, kis=kis, kw=kw
    )
    point = initialise(replace(case, machines=(m, *case.machines[1:])))
    plants, rest = PlantSimulation(point, 1 / 240, "impedance"), detailed_point(point).rest
    course = plants.advance(plants.point.network, np.ones(2))
    voltage, current = course.voltage[0, 0], course.current[0, 0] / 9
    air_gap = voltage + 1j * m.xl * current
    flux = abs(air_gap) + kis * abs(current)
    s = {
        "exponential": 0.1 * flux ** (np.log(4) / np.log(1.2)),
        "quadratic": np.interp(flux, [1, 1.2], np.sqrt([0.1, 0.4])) ** 2,
        "scaled_quadratic": np.interp(flux, [1, 1.2], np.sqrt([0.1, 0.48])) ** 2 / flux,
    }[curve]
    q_share = m.xq / m.xd if saturation == "gentpj" else 1
    delta = np.angle(air_gap + 1j * (m.xq - m.xl) / (1 + s * q_share) * current)
    i_d, psi_d = -(current * np.exp(-1j * delta)).imag, (air_gap * np.exp(-1j * delta)).real
    efd = (psi_d * (1 + s) + (m.xd - m.xl) * i_d) / (1 - kw * i_d)
    assert 1 < flux < 1.2 and np.ptp(course.states, axis=0).max() < 1e-7
    assert (rest.delta[0], rest.efd[0]) == pytest.approx((delta, efd))
