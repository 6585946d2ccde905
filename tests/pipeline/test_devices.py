"""Files and streams as devices write them: their frequency, their clocks, and their habits."""

import shutil
import socket
import struct
import sys
import threading
from dataclasses import replace

import dpkt
import numpy as np
import pandas as pd
import pytest

from gridsweep.recordings.c37118.framing import Command, Kind, Splitter
from gridsweep.recordings.options import RecordingFile
from gridsweep.recordings.reading import read_file
from models import InputError, load_case, load_machines
from pipeline.config.tools import Replay, read_tool
from pipeline.estimate.live.replay import Stream
from tests.commands import ROOT, free_port, load, run
from tests.pipeline.test_live import LOCAL, SECOND, beside, estimates, live
from tests.pipeline.test_made_recordings import MADE

DEVICES = ROOT / "tests/data/recordings/devices"
WSCC, PLANT = load_case("wscc"), load_machines(DEVICES / "machines.csv")
NEW_YEAR_2017 = 1_483_228_800  # which followed a leap second


def read(path, channels=None, case=WSCC, **settings):
    settings = RecordingFile.of(path, channels=channels and str(channels), **settings)
    return read_file(settings, case, has_event=False)


def comtrade(name, folder=DEVICES):
    return read(folder / name, DEVICES / "ct.yaml", PLANT)


def capture(name):
    return read(DEVICES / name, DEVICES / "g3.yaml")


def assert_same_phasors(found, expected, atol=1e-5):
    np.testing.assert_allclose(found.time, expected.time, atol=1e-9)
    np.testing.assert_allclose(found.phasors, expected.phasors, atol=atol)


def estimate(output, *settings, status=0):
    return run(*settings, f"output={output}", module="pipeline.estimate", status=status)


@pytest.mark.parametrize(
    ("name", "missing"),
    [("gap", range(30, 42)), ("sync", range(30, 60)), ("rads", []), ("nofrac", []), ("comma", [])],
)
def test_a_comtrade_file_has_the_frames_that_it_was_made_from(name, missing):
    expected = read(DEVICES / "own.csv", case=PLANT)
    expected.voltage[missing] = expected.current[missing] = complex(np.nan, np.nan)
    assert_same_phasors(comtrade(f"ct_{name}.cfg"), expected, atol=1e-3)


def test_a_blank_in_comtrade_is_missing():
    found = read(DEVICES / "blank.cfg")
    assert len(found.time) == 240 and np.flatnonzero(np.isnan(found.voltage)).tolist() == [100]


@pytest.mark.parametrize(
    ("suffix", "old", "new", "place"),
    [
        (".cfg", "G1:I1-PM2", "G1, I1", r"a\.cfg:5: .*comma"),
        (".cfg", "60,120", "60;120", r"a\.cfg:25: "),
        (".dat", "\n30,483333,", "\n30,483333,x", r"a\.dat:30: 'x"),
    ],
)
def test_an_error_in_comtrade_names_its_line(tmp_path, suffix, old, new, place):
    for end in (".cfg", ".dat"):
        text = (DEVICES / f"ct_sync{end}").read_text()
        (tmp_path / f"a{end}").write_text(text.replace(old, new) if end == suffix else text)
    with pytest.raises(InputError, match=place):
        comtrade("a.cfg", tmp_path)


def test_the_nominal_frequency_of_a_file_is_used_or_contradicts_the_case(tmp_path):
    settings = ["filter=local", f"system.dynamics={DEVICES}/machines.csv"]
    settings += [f"recording.channels={DEVICES}/ct.yaml", f"recording.path={DEVICES}/ct_50hz.cfg"]
    estimate(tmp_path / "a", *settings)
    estimate(tmp_path / "told", *settings, "system.frequency=50")
    pd.testing.assert_frame_equal(estimates(tmp_path / "a"), estimates(tmp_path / "told"))
    assert estimates(tmp_path / "a")["omega_1"][0] == pytest.approx(100 * np.pi)
    text = estimate(tmp_path / "b", *settings, "system.frequency=60", status=2)
    assert "50 Hz" in text and "60 Hz" in text


def test_captures_with_a_bad_clock_two_routes_or_two_interfaces():
    half = capture("tq_f.bin").voltage[:, 0]
    assert np.isfinite(half).tolist() == [k < len(half) / 2 for k in range(len(half))]
    assert_same_phasors(capture("tcp_udp.pcap"), capture("tcp_only.pcap"), atol=0)
    assert np.isfinite(capture("two_if.pcapng").voltage).sum() == 60


def test_iso_nes_four_header_rows_by_way_of_the_drafted_map(tmp_path):
    run(DEVICES / "isone.csv", f"map={tmp_path}/map.yaml", module="pipeline.inspect")
    assert "Sub:1:Gen:1:IA" in (tmp_path / "map.yaml").read_text()
    columns = ", ".join(
        f"1_{part}: 'Sub:1:Gen:1:{part.upper()}'" for part in ("vm", "va", "im", "ia")
    )
    rest = "voltage_basis: line_to_neutral\nbase_kv: {1: 20}"
    (tmp_path / "map.yaml").write_text(f"channels: {{{columns}}}\n{rest}")
    found = read(DEVICES / "isone.csv", tmp_path / "map.yaml", PLANT)
    assert_same_phasors(found, read(DEVICES / "own.csv", case=PLANT), atol=1e-4)


def test_a_machine_tables_row_of_units_is_passed_over():
    assert [m.h for m in load_machines(DEVICES / "machines_units_row.csv").machines] == [6.5, 6.175]


def test_lbnls_unnamed_first_column_is_the_time(shared, tmp_path):
    path = shared / "recordings/lbnl/B90_raw_data.csv"
    text = run(path, f"map={tmp_path}/map.yaml", module="pipeline.inspect")
    assert "at 120 a second" in text and "L2-Mag" in (tmp_path / "map.yaml").read_text()


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize("times", ["named", "unnamed", "dates"])
def test_a_table_in_any_form(tmp_path, suffix, times):
    table = pd.read_csv(MADE / "base.csv", index_col="time")
    if times == "dates":
        table.index = pd.Timestamp("2024-03-05 14:30:02") + pd.to_timedelta(table.index, "s")
    table.index.name = "time" if times == "named" else None
    getattr(table, f"to_{suffix.replace('xlsx', 'excel')}")(path := tmp_path / f"a.{suffix}")
    assert_same_phasors(read(path), read(MADE / "base.csv"), atol=1e-12)


def test_row_numbers_are_no_times_and_a_missing_library_is_named(tmp_path, monkeypatch):
    pd.read_csv(MADE / "base.csv").drop(columns="time").to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match="no 'time' column"):
        read(tmp_path / "a.csv")
    for suffix, library in ((".parquet", "pyarrow"), (".xlsx", "openpyxl")):
        path = shutil.copy(MADE / "base.csv", tmp_path / f"a{suffix}")
        with pytest.raises(InputError, match="that can be read"):
            read(path)
        for module in (library, f"{library}.parquet"):
            monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"{library}: pip install 'gridsweep\[tables\]'"):
            read(path)


@pytest.mark.parametrize("form", ["dates", "epoch"])
def test_a_leap_second_in_a_table(tmp_path, form):
    table = pd.read_csv(MADE / "base.csv")
    clock = ["2016-12-31 23:59:58", "2016-12-31 23:59:59", "2016-12-31 23:59:60"]
    clock += [f"2017-01-01 00:00:0{second}" for second in range(3)]
    epoch = [NEW_YEAR_2017 + k for k in (-2, -1, -1, 0, 1, 2)]
    seconds = clock if form == "dates" else epoch
    table["time"] = [f"{seconds[k // 60]}.{k % 60 * 10**6 // 60:06}" for k in range(len(table))]
    table.to_csv(tmp_path / "a.csv", index=False)
    assert_same_phasors(read(tmp_path / "a.csv"), read(MADE / "base.csv"))


def stream(recording=None, case=WSCC):
    return Stream(recording or read(MADE / "base.csv"), case, read_tool(Replay, []))


def frames_of(source, first_second=SECOND):
    data = b"".join(source.data(k, first_second) for k in range(len(source.bodies)))
    return list(Splitter().feed(source.answer(Command.send_config_2)[0] + data))


def stamped(frame, seconds=0, flags=0):
    return frame._replace(seconds=frame.seconds + seconds, fraction=frame.fraction | flags << 24)


def from_a_capture_and_live(tmp_path, frames, *settings, status=0):
    """Both commands' output, once they have given the same estimates."""
    data = b"".join(frame.encode() for frame in frames)
    (tmp_path / "a.bin").write_bytes(data)

    def serve(_):
        with listener.accept()[0] as connection:
            connection.sendall(data)
            connection.shutdown(socket.SHUT_WR)
            while connection.recv(4096):
                pass
        listener.close()

    with socket.create_server(("127.0.0.1", 0)) as listener, beside(serve):
        source = f"source=tcp://127.0.0.1:{listener.getsockname()[1]}"
        ending = "recording.stop=null", "live.give_up_after=0.5"
        text = live(tmp_path / "live", source, *ending, *LOCAL, *settings, status=status)
    if not status:
        text += estimate(tmp_path / "file", f"recording.path={tmp_path}/a.bin", *LOCAL, *settings)
        found = (estimates(tmp_path / name) for name in ("live", "file"))
        pd.testing.assert_frame_equal(*found, rtol=0, atol=1e-6)
    return text


@pytest.mark.first_case_quick
@pytest.mark.parametrize("kind", ["added", "added with no flags", "deleted"])
def test_a_leap_second_loses_no_frame(tmp_path, kind):
    configuration, *data = frames_of(
        stream(), SECOND if "no flags" not in kind else NEW_YEAR_2017 - 3
    )
    step, direction = (1, 0x40) if kind == "deleted" else (-1, 0)
    before, after = (0, 0) if "no flags" in kind else (0x10 | direction, 0x20 | direction)
    data = [stamped(f, *((0, before) if k < 180 else (step, after))) for k, f in enumerate(data)]
    assert "leap second" in from_a_capture_and_live(tmp_path, [configuration, *data])
    assert_same_phasors(read(tmp_path / "a.bin"), read(MADE / "base.csv"))


def test_time_starts_from_the_first_good_clock_and_a_bad_one_is_missing(tmp_path):
    configuration, *data = frames_of(stream())
    data[:60] = [stamped(frame, -SECOND, 0xF) for frame in data[:60]]
    data[120:130] = [stamped(frame, 0, 0xB) for frame in data[120:130]]
    from_a_capture_and_live(tmp_path, [configuration, *data])
    found, expected = read(tmp_path / "a.bin"), read(MADE / "base.csv").voltage[60:]
    expected[60:70] = np.nan
    np.testing.assert_allclose(found.voltage, expected, atol=1e-5)


def test_a_stream_from_which_nothing_was_estimated(tmp_path):
    configuration, *data = frames_of(stream())
    flagged = [frame._replace(body=b"\x80" + frame.body[1:]) for frame in data]
    text = from_a_capture_and_live(tmp_path, [configuration, *flagged], status=1)
    assert "nothing was estimated" in text and load(tmp_path / "live")["status"] == 2


def test_a_stream_of_another_frequency_than_the_cases(tmp_path):
    frames = frames_of(stream(case=replace(WSCC, frequency=50.0)))
    assert "50 Hz" in from_a_capture_and_live(tmp_path, frames, status=2)


def test_it_waits_for_a_unit_to_be_excited(tmp_path):
    recording = read(MADE / "base.csv")
    recording.voltage[:200] *= np.linspace(0.002, 0.5, 200)[:, None]
    recording.current[:200] *= 1e-4
    assert "waiting for the unit at bus 3" in from_a_capture_and_live(
        tmp_path, frames_of(stream(recording))
    )
    assert estimates(tmp_path / "live")["delta_3"].first_valid_index() == 200


@pytest.mark.first_case_quick
@pytest.mark.parametrize("period", [2, 5, 49])
def test_a_stream_with_seconds_between_its_frames(tmp_path, period):
    whole = read(DEVICES / "own.csv", case=PLANT)
    slow = replace(
        whole, phasors=np.hstack([whole.voltage, whole.current / 9])[:20], rate=1 / period
    )
    frames = frames_of(stream(replace(slow, time=period * np.arange(20.0))))
    from_a_capture_and_live(tmp_path, frames)
    found = estimates(tmp_path / "live")
    np.testing.assert_allclose(found["time"], period * np.arange(20))
    internal = slow.voltage + 0.0608j * slow.current
    np.testing.assert_allclose(found["delta_1"], np.angle(internal[:, 0]), atol=1e-5)


def two_streams():
    """With one IDCODE and the same names, and other phasors."""
    recording = read(MADE / "base.csv")
    turned = replace(recording, phasors=1j * recording.phasors)
    return frames_of(stream(recording)), frames_of(stream(turned))


def test_two_streams_of_one_host_and_idcode_in_a_capture(tmp_path):
    with open(tmp_path / "a.pcap", "wb") as file:
        writer, host = dpkt.pcap.Writer(file), bytes([127, 0, 0, 1])
        for pair in zip(*two_streams(), strict=True):
            for port, frame in enumerate(pair, 4713):
                udp = dpkt.udp.UDP(sport=port, dport=port, data=frame.encode())
                ip = dpkt.ip.IP(src=host, dst=host, p=17, data=udp)
                writer.writepkt(dpkt.ethernet.Ethernet(data=ip), ts=0)
    first = read(tmp_path / "a.pcap")
    assert_same_phasors(first, read(MADE / "base.csv"))
    columns = ", ".join(f"3_{part}: '3_{part} #2'" for part in ("vm", "va", "im", "ia"))
    (tmp_path / "map.yaml").write_text(f"channels: {{{columns}}}")
    second = read(tmp_path / "a.pcap", tmp_path / "map.yaml")
    np.testing.assert_allclose(second.voltage, 1j * first.voltage, atol=1e-5)


def test_two_senders_with_one_idcode_are_not_mixed_live(tmp_path):
    port, streams, pause = free_port(), two_streams(), threading.Event()

    def send(stop):
        with socket.socket(type=socket.SOCK_DGRAM) as a, socket.socket(type=socket.SOCK_DGRAM) as b:
            number = 0
            while not stop and not pause.wait(0.005):
                pairs = list(zip((a, b), streams, strict=True))
                for sender, (configuration, first, *_) in pairs[:: 1 if number % 2 else -1]:
                    seconds, count = divmod(number, 60)
                    data = first._replace(seconds=SECOND + seconds, fraction=count * base // 60)
                    for frame in [configuration] * (number % 30 == 0) + [data]:
                        sender.sendto(frame.encode(), ("127.0.0.1", port))
                number += 1

    assert streams[0][0].kind == Kind.config_2
    (base,) = struct.unpack_from(">I", streams[0][0].body)
    with beside(send):
        text = live(tmp_path, f"source=udp-listen://127.0.0.1:{port}", *LOCAL, "recording.stop=1")
    assert "second stream" in text and load(tmp_path)["measurement"].std("time").max() < 1e-6
