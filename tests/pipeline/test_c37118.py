"""The C37.118 codec against Wireshark's, and under damage."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
import pytest

from gridsweep.recordings.c37118 import configuration as c37
from gridsweep.recordings.c37118.capture import read_stretches
from gridsweep.recordings.c37118.data import DataLayout
from gridsweep.recordings.c37118.framing import Command, Frame, Kind, Malformed, Splitter
from pipeline.config.tools import Replay, read_tool
from pipeline.estimate.live.replay import load_stream
from tests.pipeline.test_made_recordings import MADE, assert_same, read
from tests.wire import field, tshark_frames, values_of, write_pcap


def assert_agrees_with_tshark(path):
    """Returns how many data frames each stream has."""
    frames = tshark_frames(path)
    assert {field(frame, "checksum.status") for frame in frames} == {"1"}
    data = [frame for frame in frames if int(field(frame, "frtype"), 16) == Kind.data]
    stretches, findings = read_stretches(path)
    assert not findings and sum(len(stretch.frames) for stretch in stretches) == len(data)
    for stretch in stretches:
        own = [f for f in data if int(field(f, "idcode_stream_source")) == stretch.frames[0].idcode]
        times = [(int(field(f, "soc", "value"), 16), int(field(f, "fracsec_raw"))) for f in own]
        assert times == [(frame.seconds, frame.fraction & 0xFFFFFF) for frame in stretch.frames]
        is_angle = np.array(
            [stretch.layout.units.get(name) == "rad" for name in stretch.layout.names]
        )
        gaps = np.where(is_angle, np.degrees(stretch.rows()), stretch.rows()) - [
            *map(values_of, own)
        ]
        gaps[:, is_angle] = (gaps[:, is_angle] + 180) % 360 - 180
        assert abs(gaps).max() < 5.1e-4  # it prints three decimals
    return [len(stretch.frames) for stretch in stretches]


@pytest.mark.first_case_quick
@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("1PMU_TCP", [252]),
        ("1PMU_UDP", [356]),
        ("2PMUsInSync_TCP", [1501, 1501]),
        ("4in1PMU_TCP", [1342]),
    ],
)
def test_real_devices(shared, name, counts):
    assert assert_agrees_with_tshark(shared / f"recordings/captures/C37.118_{name}.pcap") == counts


def replayed(*settings, command=Command.send_config_2):
    stream = load_stream(MADE / "base.csv", read_tool(Replay, list(settings)))
    return stream.answer(command) + [stream.data(k, 1_700_000_000) for k in range(301)]


@pytest.mark.first_case_quick
@pytest.mark.parametrize(
    ("settings", "command"),
    [
        ("numbers=float form=polar", Command.send_config_3),
        ("numbers=float form=rectangular version=2005", Command.send_config_2),
        ("numbers=integer form=polar", Command.send_config_2),
        ("numbers=integer form=rectangular", Command.send_config_2),
    ],
)
def test_wireshark_reads_what_replay_sends(tmp_path, settings, command):
    path = write_pcap(tmp_path / "a.pcap", replayed(*settings.split(), command=command))
    assert assert_agrees_with_tshark(path) == [301]
    assert_same(read(path), read("base.csv"), atol=2e-4 if "integer" in settings else 1e-6)


def test_a_capture_is_put_back_together(tmp_path):
    data = b"".join(replayed())
    segments = [data[k : k + 97] for k in range(0, len(data), 97)]
    order = [0, 1, 3, 2, 2, 6, 5, 4, 1, *range(7, len(segments))]
    (tmp_path / "raw.bin").write_bytes(data)
    for path in (write_pcap(tmp_path / "a.pcap", segments, order), tmp_path / "raw.bin"):
        assert_same(read(path), read("base.csv"))


def any_configuration(random):
    def station(number):
        form = int(random.integers(16))
        scale = 1.0 if form & c37.FLOAT_PHASORS else 0.5
        phasors = tuple(
            c37.Phasor(f"P{k}", bool(k % 2), scale) for k in range(random.integers(1, 5))
        )
        analogs = tuple(c37.Analog(f"A{k}") for k in range(random.integers(3)))
        return c37.Station(
            f"S{number}", number, form, phasors, analogs, int(random.integers(3)), 50
        )

    stations = tuple(map(station, range(random.integers(1, 5))))
    return c37.Configuration(
        int(random.integers(1, 1 << 24)), stations, int(random.choice([-5, 25, 60]))
    )


@pytest.mark.parametrize("kind", [Kind.config_2, Kind.config_3])
def test_any_configuration_comes_back_and_any_damage_to_it_is_caught_or_harmless(kind):
    random, refused = np.random.default_rng(0), 0
    for _ in range(200):
        configuration = any_configuration(random)
        (body,) = c37.encode_configuration(configuration, kind)
        assert c37.ConfigurationParts().take(Frame(kind, 1, 0, 0, body)) == configuration
        damaged = bytearray(body[: len(body) - int(random.integers(2))])
        damaged[random.integers(min(len(damaged), 40))] = random.integers(256)
        refused += 1
        with suppress(Malformed):
            if found := c37.ConfigurationParts().take(Frame(kind, 1, 0, 0, bytes(damaged))):
                layout = DataLayout(found)
                assert not np.isinf(layout.decode(random.bytes(layout.size))).any()
            refused -= 1
    assert 0 < refused < 200


def test_damage_costs_only_the_frames_that_it_touches_however_the_bytes_are_cut():
    random = np.random.default_rng(0)
    for _ in range(100):
        frames = [Frame(Kind.data, 1, k, 0, random.bytes(30)) for k in range(20)]
        encoded, hit = [bytearray(frame.encode()) for frame in frames], int(random.integers(19))
        encoded[hit][random.integers(46)] ^= 1 << int(random.integers(8))
        data, splitter = b"".join(encoded), Splitter()
        cuts = [0, *sorted(random.integers(len(data), size=30)), len(data)]
        found = [frame for a, b in pairwise(cuts) for frame in splitter.feed(data[a:b])]
        assert found == frames[:hit] + frames[hit + 1 :] and splitter.bad_checksums == 1


def test_a_peer_cannot_make_it_hold_much():
    random, splitter = np.random.default_rng(0), Splitter()
    for _ in range(50):
        assert not list(splitter.feed(b"\xaa\x02\xff\xff" + random.bytes(20_000)))
        assert splitter.held < 1 << 16
    parts = c37.ConfigurationParts()
    with pytest.raises(Malformed, match="over 1,000,000 bytes"):
        for number in range(1, 20):
            parts.take(Frame(Kind.config_3, 1, 0, 0, number.to_bytes(2) + bytes(60_000)))
    with pytest.raises(Malformed, match="shorter than its counts"):
        c37.decode_configuration(Kind.config_2, b"\0\0\0\1" + b"\xff" * 60)
    crowded = c37.Station("S", 1, 15, (c37.Phasor("", False),) * 9000)
    with pytest.raises(Malformed, match="more than a data frame can hold"):
        DataLayout(c37.Configuration(1, (crowded,), 60))
