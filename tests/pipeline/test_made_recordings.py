"""Small recordings, each with one trait of real exports."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gridsweep.recordings.options import RecordingFile
from gridsweep.recordings.reading import read_file
from models import InputError, format_case, load_case
from tests.commands import ROOT, run

MADE = ROOT / "tests/data/recordings"
BASE = pd.read_csv(MADE / "base.csv")
PHASES = "channels:\n" + "".join(
    f"  3_{part.lower()}: {[part[0] + phase + part[1] for phase in 'ABC']}\n"
    for part in ("VM", "VA", "IM", "IA")
)


def read(path, mapping=None):
    settings = dict.fromkeys(["cleared_at", "start", "stop", "frame_rate"])
    given = RecordingFile(path=str(MADE / path), channels=mapping and str(mapping), **settings)
    return read_file(given, load_case("wscc"), has_event=True)


def assert_same(found, expected, atol=3e-6):
    assert found.rate == 60
    for name in ("time", "voltage", "current"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=atol)


def saved(tmp_path, table):
    table.to_csv(tmp_path / "in.csv", index=False)
    return tmp_path / "in.csv"


def estimate(tmp_path, path, *more):
    command = ["system=wscc", "event.branch=5-6", f"recording.path={MADE / path}", *more]
    return run(*command, f"output={tmp_path}/out", "overwrite=true", module="pipeline.estimate")


@pytest.mark.parametrize(
    "name", ["v_p_q.csv", "three_phase.csv", "soc_fracsec.csv", "long_format.csv"]
)
def test_these_are_the_base_and_inspect_drafts_their_maps(name, tmp_path):
    (tmp_path / "map.yaml").write_text(PHASES)
    assert_same(read(name, tmp_path / "map.yaml" if "phase" in name else None), read("base.csv"))
    text = run(MADE / name, f"map={tmp_path}/draft.yaml", module="pipeline.inspect")
    assert f"{len(BASE)} frames" in text and "channels:" in (tmp_path / "draft.yaml").read_text()
    assert "overwrite=true" in run(
        MADE / name, f"map={tmp_path}/draft.yaml", module="pipeline.inspect"
    )


def test_the_negative_sequence_is_left_out(tmp_path):
    table = pd.read_csv(MADE / "three_phase.csv")
    for turn, phase in enumerate("ABC"):
        phasor = table[f"V{phase}M"] * np.exp(1j * np.radians(table[f"V{phase}A"]))
        phasor = phasor.to_numpy() + 0.05 * np.exp(2j * np.pi * turn / 3)
        table[f"V{phase}M"], table[f"V{phase}A"] = abs(phasor), np.angle(phasor, deg=True)
    (tmp_path / "map.yaml").write_text(PHASES)
    assert_same(read(saved(tmp_path, table), tmp_path / "map.yaml"), read("base.csv"))


def test_flagged_and_frozen_frames_are_missing(tmp_path):
    blank, held = read("flagged_as_blank.csv"), pd.read_csv(MADE / "flagged_held_values.csv")
    assert_same(read("flagged_held_values.csv"), blank)
    quality = held.assign(Quality=np.where(held.pop("STAT"), "Bad", "Good"))
    assert_same(read(saved(tmp_path, quality)), blank)
    unflagged = read(saved(tmp_path, held))
    assert abs(np.isnan(unflagged.voltage).sum() - np.isnan(blank.voltage).sum()) <= 1
    assert any("repeat" in finding for finding in unflagged.findings)


def test_missing_values_and_stray_times_are_counted(tmp_path):
    assert np.isnan(read("italian_nan.csv").voltage).sum() == 5
    stray = read("one_stray_time.csv")
    assert np.isnan(stray.voltage).sum() == 1 and len(stray.time) == len(BASE)
    assert any("dropped" in finding and "1" in finding for finding in stray.findings)
    for word in ("n. def.", "NeuN", "Non Numérique", "не число", "非數值"):
        table = BASE.astype(str)
        table.loc[9, "3_vm"] = word
        assert np.flatnonzero(np.isnan(read(saved(tmp_path, table)).voltage)).tolist() == [9]


def test_dotnet_ticks(tmp_path):
    start = (datetime.date(2024, 5, 7).toordinal() - 1) * 864_000_000_000
    table = BASE.assign(time=[start + round(k * 1e7 / 60) for k in BASE.index])
    assert_same(read(saved(tmp_path, table)), read("base.csv"))


def test_each_mistake_is_named_for_what_it_is(tmp_path):
    with pytest.raises(InputError, match="bunch"):
        read("squashed_times.csv")
    with pytest.raises(InputError, match="120") as refusal:
        read("voltage_is_phase_b.csv")
    assert "current_direction" not in str(refusal.value)
    with pytest.raises(InputError, match="current_direction"):
        read(saved(tmp_path, BASE.assign(**{"3_ia": BASE["3_ia"] - 180})))


def comtrade(folder, rate):
    units = dict(zip(list(BASE)[1:], ["pu", "deg"] * 2, strict=True))
    channels = [
        f"{k},{name},,,{unit},1e-6,0,0,-2147483647,2147483647,1,1,P"
        for k, (name, unit) in enumerate(units.items(), 1)
    ]
    start = "05/07/2024,09:12:40.000000"
    lines = [
        "SUB,PMU,2013",
        "4,4A,0D",
        *channels,
        "60",
        "1",
        f"{rate},{len(BASE)}",
        start,
        start,
        "BINARY32",
        "1",
        "0,0",
        "0,0",
    ]
    (folder / "a.cfg").write_text("\n".join(lines))
    counts = np.column_stack([BASE.index + 1, BASE.index * 1e6 / rate, BASE[list(units)] * 1e6])
    (folder / "a.dat").write_bytes(counts.round().astype("<i4").tobytes())
    return folder / "a.cfg"


def test_comtrade(tmp_path):
    assert_same(read(comtrade(tmp_path, 60)), read("base.csv"))
    (tmp_path / "a.dat").write_bytes((tmp_path / "a.dat").read_bytes()[:-240])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "a.cfg")
    with pytest.raises(InputError, match="waveform"):
        read(comtrade(tmp_path, 4800))


def test_the_page_says_what_voids_its_bands(tmp_path):
    assert "are void" not in (text := estimate(tmp_path, "base.csv")) and "far from" not in text
    assert "far from" in estimate(tmp_path, "base.csv", "pmu.noise_std=0.001")
    faulted = BASE.copy()
    faulted.loc[150:156, "3_vm"] *= 0.5
    text = estimate(tmp_path, saved(tmp_path, faulted))
    assert "At 2.5" in text and "are void" in text and "filter=local" in text


def test_psses_generator_trip_and_line_trip_are_found_or_else_noticed(shared, tmp_path):
    folder = shared / "recordings/psse"
    system = [
        f"system.path={folder}/FourBusMulti.raw",
        f"system.dynamics={folder}/FourBus_multigen.dyr",
    ]
    exact = "estimator.load_uncertainty=0", "estimator.calibration_uncertainty=0"
    # The inverters at that bus would take the blame, so the exact case has none.
    case = load_case(folder / "FourBusMulti.raw", folder / "FourBus_multigen.dyr")
    (tmp_path / "a.case").write_text(format_case(replace(case, inverters=())))
    no_inverters = [f"system.path={tmp_path}/a.case"]
    for name, settings, said in (
        ("gen_trip", [], "Before the first frame: the load or generation at bus 102 stepped"),
        ("line_trip", [], "Before the first frame: branch 101-103 tripped"),
        ("gen_trip", ["event.branch=none", *exact], "are void"),
    ):
        event = f"recording.path={folder}/{name}_pmu.csv", "recording.stop=4", *settings
        text = run(
            *(no_inverters if settings else system),
            *event,
            f"output={tmp_path}/out",
            "overwrite=true",
            module="pipeline.estimate",
        )
        assert said in text and ("void" in text) == bool(settings)
