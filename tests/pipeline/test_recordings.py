import datetime
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridsweep.recordings.options import RecordingFile
from gridsweep.recordings.reading import read_file
from models import InputError, initialise, load_case
from tests.commands import ROOT, load, run

CLEAN = pd.read_csv(ROOT / "examples/event.csv")[:121]
NAMES = list(CLEAN)[1:]
START = datetime.datetime(2024, 3, 4, 23, 59, 59, tzinfo=datetime.UTC)  # it crosses midnight
AMPERES = 100e3 / (3**0.5 * 13.8)
PHYSICAL = "base_kv: {3: 13.8}\nvoltage_basis: line_to_neutral\n"
VOLTS = CLEAN[NAMES] * [13.8e3 / 3**0.5, 1, AMPERES, 1]


def read(tmp_path, text, mapping=None, encoding="utf-8", **settings):
    (tmp_path / "in.csv").write_bytes(
        (text if isinstance(text, str) else text.to_csv(index=False)).encode(encoding)
    )
    (tmp_path / "map.yaml").write_text(mapping or "")
    given = {"path": str(tmp_path / "in.csv"), "channels": mapping and str(tmp_path / "map.yaml")}
    settings = dict.fromkeys(["cleared_at", "start", "stop", "frame_rate"]) | given | settings
    return read_file(RecordingFile(**settings), load_case("wscc"), has_event=True)


def assert_is_clean(recording, frames=slice(None)):
    expected = CLEAN[frames]
    assert recording.rate == 60
    np.testing.assert_allclose(recording.time, expected["time"], atol=1e-6)
    for found, name in ((recording.voltage, "3_v"), (recording.current, "3_i")):
        np.testing.assert_allclose(
            found[:, 0],
            expected[f"{name}m"] * np.exp(1j * np.radians(expected[f"{name}a"])),
            atol=1e-9,
        )


def channel_map(columns, extra=""):
    return (
        "channels:\n"
        + "".join(f"  {n}: '{c}'\n" for n, c in zip(NAMES, columns, strict=True))
        + extra
    )


def dated(form):
    return [(START + datetime.timedelta(seconds=t)).strftime(form) for t in CLEAN["time"]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_spreadsheets_export_reads_as_the_clean_file(tmp_path, encoding):
    body = CLEAN.rename(columns=str.upper).to_csv(
        index=False, sep=";", decimal=",", lineterminator="\r\n"
    )
    assert_is_clean(
        read(tmp_path, f"Événement, poste 3;;;;\r\n\r\n{body};;;;\r\n", encoding=encoding)
    )


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%f+00:00",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d-Mär-%y %H:%M:%S.%f",
    ],
)
def test_open_historian(tmp_path, form):
    columns = [f"[{k}] SUB3:{name}" for k, name in enumerate(NAMES)]
    table = VOLTS.set_axis(columns, axis=1).assign(Timestamp=dated(form), Frequency=60)
    mapping = channel_map(columns, PHYSICAL + "units: {voltage: V, current: A}")
    assert_is_clean(read(tmp_path, table, mapping))
    later = read(
        tmp_path, table, mapping, cleared_at="2024-03-05 01:00:00+01:00", start=0.25, stop=0.5
    )
    assert_is_clean(type(later)(**vars(later) | {"time": later.time + 1}), slice(75, 91))


def test_ping_things_with_rectangular_phasors_into_the_machine(tmp_path):
    table = {"time": [int(START.timestamp()) * 10**9 + round(k * 1e9 / 60) for k in CLEAN.index]}
    for name, sign in (("v", 1), ("i", -1)):
        phasor = (
            sign
            * CLEAN[f"3_{name}m"].to_numpy()
            * np.exp(1j * np.radians(CLEAN[f"3_{name}a"].to_numpy()))
        )
        table |= {f"sub/{name}r": phasor.real, f"sub/{name}i": phasor.imag}
    mapping = "channels: {3_vr: sub/vr, 3_vi: sub/vi, 3_ir: sub/ir, 3_ii: sub/ii}\n"
    assert_is_clean(read(tmp_path, pd.DataFrame(table), mapping + "current_direction: in"))
    with pytest.raises(InputError, match="draws power throughout"):
        read(tmp_path, pd.DataFrame(table), mapping)


def test_jsis_brings_its_own_units(tmp_path):
    header = "Time,a,b,c,d\nT,VPM,VPA,IPM,IPA\nsec,kV,DEG,A,rad\n"
    header += "Time,Voltage,Its angle,Current,Its angle\n"
    body = (VOLTS * [1e-3, 1, 1, np.pi / 180]).set_axis(CLEAN["time"] + 7).to_csv(header=False)
    assert_is_clean(read(tmp_path, header + body, channel_map("abcd", PHYSICAL), cleared_at="7"))
    with pytest.raises(InputError, match="the file says kv and the channel map says V"):
        read(tmp_path, header + body, channel_map("abcd", PHYSICAL + "units: {voltage: V}"))


@pytest.mark.parametrize("marks", [",.", ".,", " ,"])
def test_grouped_thousands(tmp_path, marks):
    cells = VOLTS.map(lambda value: f"{value:,.9f}".translate(str.maketrans(",.", marks)))
    text = cells.assign(time=dated("%H:%M:%S.%f")).iloc[:60].to_csv(index=False, sep=";")
    mapping = channel_map(NAMES, PHYSICAL + "units: {voltage: V, current: A}")
    assert_is_clean(read(tmp_path, text, mapping), slice(60))


def test_a_long_table_whose_tags_times_differ_a_little_or_have_lost_their_fractions(tmp_path):
    table = CLEAN.melt("time", var_name="tag")
    jitter = np.random.default_rng(0).uniform(-1e-3, 1e-3, len(table))
    recording = read(tmp_path, table.assign(time=(table["time"] + jitter).round(4)))
    assert_is_clean(recording)
    assert "to join the other tags'" in " ".join(recording.findings)
    with pytest.raises(InputError, match="drop the fractions of a second"):
        read(tmp_path, table.assign(time=table["time"] // 1))


def test_clock_times_that_pass_midnight_with_milliseconds_after_a_colon(tmp_path):
    clock = pd.Timestamp("2024-03-05 23:59:59") + pd.to_timedelta(CLEAN["time"], unit="s")
    assert_is_clean(read(tmp_path, CLEAN.assign(time=clock.dt.strftime("%H:%M:%S:%f").str[:-3])))


def test_a_historians_code_for_no_value_is_no_magnitude(tmp_path):
    table = CLEAN.copy()
    table.loc[7, ["3_vm", "3_va"]], table.loc[9, "3_im"] = -9999, -32768
    recording = read(tmp_path, table)
    assert np.flatnonzero(np.isnan(recording.voltage + recording.current)).tolist() == [7, 9]


def test_a_noisy_angle_near_zero_is_not_taken_for_radians(tmp_path):
    degrees = np.random.default_rng(0).uniform(-4, 4, 121)
    degrees[50:52] = 3.14, -3.14
    recording = read(tmp_path, CLEAN.assign(**{"3_ia": degrees}))
    np.testing.assert_allclose(np.angle(recording.current[:, 0], deg=True), degrees, atol=1e-6)


def test_jitter_gaps_and_duplicates_are_mended_and_reported(tmp_path):
    table = CLEAN.assign(
        time=(CLEAN["time"] + np.random.default_rng(0).uniform(-1e-3, 1e-3, 121)).round(3)
    )
    table.loc[70, "3_im"] = np.nan
    recording = read(tmp_path, table.iloc[[*range(40), *range(45, 121), 9, 10]])
    assert recording.rate == 60 and len(recording.time) == 121
    assert np.flatnonzero(np.isnan(recording.current)).tolist() == [40, 41, 42, 43, 44, 70]
    np.testing.assert_allclose(abs(recording.voltage[45:, 0]), CLEAN["3_vm"][45:])
    text = "\n".join(recording.findings)
    assert all(
        part in text
        for part in (
            "missing frames: 5",
            "duplicate rows dropped: 2",
            "jitter",
            "samples of 3_i: 1",
        )
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            CLEAN.assign(**{"3_vm": 199000.0}),
            "column '3_vm': a voltage of 199,000 pu cannot be right",
        ),
        (CLEAN.assign(**{"3_vm": 0.58}), "line to line or line to neutral"),
        (CLEAN.assign(**{"3_im": 4000.0}), "column '3_im': a current of 4,000 pu"),
        (CLEAN.assign(**{"3_va": np.angle(np.exp(0.1j * CLEAN.index))}), "wraps as radians do"),
        (CLEAN.rename(columns={"3_im": "5_im"}), "column '5_im': no machine at bus '5'"),
        (CLEAN.rename(columns={"3_vm": "55_vm"}), "column '55_vm': no machine at bus '55'"),
        (CLEAN.rename(columns={"3_im": "5-7_im"}), "column '5-7_im': unknown branch '5-7'"),
        (CLEAN.rename(columns={"3_vm": "5-6_vm"}), "a voltage is a bus's"),
        (CLEAN.assign(**{"5-6_p": 1.0, "5-6_q": 0.1}), "power needs the voltage of bus 5"),
        (CLEAN.drop(columns="3_ia"), "a phasor needs just 3_im and 3_ia"),
        (CLEAN.drop(columns="time"), "in.csv:1: there is no 'time' column"),
        (CLEAN.assign(time=dated("%Y-%m-%d %H:%M:%S")), "drop the fractions of a second"),
        (CLEAN.assign(time=dated("%M:%S.0")), "in.csv:2: '59:59.0' is not a time"),
        (CLEAN.assign(time=1000 * CLEAN["time"]), "are they in seconds"),
        (CLEAN.to_csv(index=False)[:-25], "in.csv:122: .* cut short"),
        (
            CLEAN.to_csv(index=False).replace("1.024579", "1.02x"),
            "in.csv:3: column '3_vm': expected a number",
        ),
        ("a,b\n1,2\n", "give recording.channels"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_right_is_named(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, table)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("part", ["recording", "map"])
def test_any_mutation_gives_a_recording_or_our_own_error(mutations, tmp_path, part):
    files = {
        "recording": CLEAN.assign(time=dated("%d/%m/%Y %H:%M:%S.%f"))[:12].to_csv(index=False),
        "map": channel_map(NAMES, "units: {angle: deg}"),
    }
    accepted = 0
    for text in mutations(files[part], 300):
        with suppress(InputError):
            accepted += read(tmp_path, *(files | {part: text}).values()).rate > 0
    assert mutations.are_mixed(accepted)


EXACT_CASE = ["estimator.load_uncertainty=0", "estimator.calibration_uncertainty=0"]


def estimate(output, *arguments, status=0):
    text = run(*arguments, f"output={output}", module="pipeline.estimate", status=status)
    return pd.read_csv(output / "estimates.csv"), text


@pytest.mark.slow
def test_an_exported_scenario_is_estimated_in_any_angle_reference(tmp_path):
    run(
        "+sweep=wscc_faults",
        "sweep.faults.branches=[5-6]",
        "sweep.filters=[ekf]",
        f"output={tmp_path}/sweep",
    )
    run(tmp_path / "sweep", tmp_path / "event.csv", module="pipeline.export")
    table = pd.read_csv(tmp_path / "event.csv")
    pd.testing.assert_frame_equal(table, pd.read_csv(ROOT / "examples/event.csv"), atol=1e-4)
    command = ["system=wscc", "event.branch=5-6"]
    found, text = estimate(tmp_path / "a", *command, f"recording.path={tmp_path}/event.csv")
    assert list(found) == [
        "time",
        *(f"{kind}_{k}" for kind in ("delta", "omega", "tm") for k in "123"),
    ]
    assert "fit is poor" not in text and "are void" not in text
    truth = load(tmp_path / "sweep")["truth"].values[0, 0]
    variance = xr.open_zarr(tmp_path / "a/results.zarr", group="wscc")["variance"].values
    assert np.mean((found.values[:, 1:7] - truth) ** 2 < 1.96**2 * variance[:, :6]) > 0.9

    # The defaults are for real machines. This event has the paper's model and process noise.
    papers = ["estimator.unknown_inputs=false", "drift.swing=0.1", *EXACT_CASE]
    matched, _ = estimate(tmp_path / "c", *command, *papers, f"recording.path={tmp_path}/event.csv")
    error = matched.values[:, 1:] - truth
    assert (
        np.sqrt(np.mean(error**2, axis=0)) < [0.02] * 3 + [0.2] * 3
    ).all() and "Suspect channels: none" in text
    assert xr.open_zarr(tmp_path / "a/results.zarr", group="wscc")["variance"].shape == (601, 9)

    table[["3_va", "3_ia"]] = (table[["3_va", "3_ia"]] + 140 + 180) % 360 - 180
    table.to_csv(tmp_path / "turned.csv", index=False)
    # The outlier test takes a phasor's two parts one by one, and so does depend on the axes.
    found, turned = (
        estimate(
            tmp_path / name,
            *command,
            "filter.outlier_threshold=null",
            f"recording.path={tmp_path}/{name}.csv",
        )[0]
        for name in ("event", "turned")
    )
    np.testing.assert_allclose(
        (turned - found).values, [[0] + [np.radians(140)] * 3 + [0] * 6] * 601, atol=1e-4
    )
    assert "holds other results" in run(
        *command,
        "recording.path=other.csv",
        f"output={tmp_path}/a",
        module="pipeline.estimate",
        status=2,
    )
    failed, text = estimate(
        tmp_path / "a",
        *command,
        f"recording.path={tmp_path}/event.csv",
        "estimator.divergence_limit=385",
        "overwrite=true",
        status=1,
    )
    assert "diverged at frame" in text and failed["delta_1"].isna().tolist()[::600] == [False, True]


@pytest.mark.slow
def test_a_recording_of_andes_full_models_with_and_without_unknown_inputs(andes_cases, tmp_path):
    from tests.andes_runs import kundur_recording

    truth, errors = kundur_recording(andes_cases, tmp_path / "kundur.csv"), {}
    command = ["system=kundur", "event.branch=7-8:1", f"recording.path={tmp_path}/kundur.csv"]
    for inputs in ("false", "true"):
        found, _ = estimate(tmp_path / inputs, *command, f"estimator.unknown_inputs={inputs}")
        columns = {kind: found.filter(regex=f"^{kind}_").values for kind in truth}
        errors[inputs] = {
            k: float(np.sqrt(np.mean((v - truth[k]) ** 2))) for k, v in columns.items() if v.size
        }
    print(errors)  # the figures in docs/recordings.md
    assert errors["false"]["delta"] < 0.01 and errors["true"]["delta"] < 0.01
    assert errors["true"]["omega"] < 0.8 * errors["false"]["omega"]
    assert errors["true"]["efd"] < np.sqrt(
        np.mean((truth["efd"] - initialise(load_case("kundur")).field_voltage) ** 2)
    )

    table = pd.read_csv(tmp_path / "kundur.csv")
    table.loc[300:, "2_vm"] *= 1.1
    table.to_csv(tmp_path / "kundur.csv", index=False)
    command += ["recording.start=2", "filter=rts", "filter.outlier_threshold=4"]

    def suspects(name, *settings):
        lines = estimate(tmp_path / name, *command, *settings)[1].splitlines()
        return [line.split()[0] for line in lines if line[:2] in ("e_", "i_")]

    assert set(suspects("exact", *EXACT_CASE)) == {"e_r_2", "e_i_2"}
    # Where the loads are estimated, they pass some of the error on to a neighbour.
    assert suspects("default")[0] == "e_r_2"


def test_a_users_filter_is_given_what_ours_are(tmp_path):
    command = [
        "system=wscc",
        "event.branch=5-6",
        f"recording.path={ROOT}/examples/event.csv",
        "recording.stop=2",
    ]
    ours, theirs = (
        estimate(tmp_path / name, *command, f"filter={name}", f"--config-dir={ROOT}/examples/conf")[
            0
        ]
        for name in ("ukf_gps", "paper_gps")
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=0, atol=1e-6)
