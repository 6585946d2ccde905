"""Live runs against `pipeline.replay`, and against a source that misbehaves; all on loopback."""

import signal
import socket
import threading
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from gridsweep.recordings.c37118.framing import Command, Splitter
from pipeline.config.tools import Replay, read_tool
from pipeline.estimate.live.replay import Server, load_stream
from tests.commands import free_port, run, started, wait_for
from tests.pipeline.test_made_recordings import MADE

LOCAL, GRID_WIDE = ["system=wscc", "filter=local"], ["system=wscc", "event.branch=5-6"]
SECOND = 1_700_000_000


def stream_of(*settings):
    return load_stream(MADE / "base.csv", read_tool(Replay, list(settings)))


@contextmanager
def beside(work):
    stop = []
    thread = threading.Thread(target=work, args=(stop,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.append(1)
        thread.join(30)


@contextmanager
def replaying(*settings):
    chosen = read_tool(Replay, ["port=0", *settings])
    server = Server(stream_of(*settings), chosen)
    with beside(server.serve):
        yield f"source={chosen.protocol}://127.0.0.1:{server.port}"


def live(folder, *arguments, status=0):
    ending = ["recording.stop=5", "live.give_up_after=20", f"output={folder}"]
    return run(*ending, *arguments, module="pipeline.live", status=status)


def estimates(folder):
    return pd.read_csv(folder / "estimates.csv")


def from_the_file(folder, *arguments):
    run(
        *arguments,
        f"recording.path={MADE}/base.csv",
        f"output={folder}",
        module="pipeline.estimate",
    )
    return estimates(folder)


@pytest.mark.parametrize(
    ("estimator", "served", "asked"),
    [
        (LOCAL, "protocol=tcp", "live.configuration=3"),
        (LOCAL, "protocol=udp version=2005 form=rectangular", "live.configuration=2"),
        (GRID_WIDE, "protocol=tcp version=2005", "live.configuration=3"),
    ],
)
def test_a_replayed_recording_gives_the_files_estimates(tmp_path, estimator, served, asked):
    expected = from_the_file(tmp_path / "file", *estimator)
    with replaying("speed=10", *served.split()) as source:
        text = live(tmp_path / "live", source, asked, *estimator)
    pd.testing.assert_frame_equal(estimates(tmp_path / "live"), expected, rtol=0, atol=2e-5)
    assert "frames: 301" in text and "lost frames" not in text


def test_it_outlasts_damage_repeats_a_new_configuration_and_a_drop(tmp_path):
    first, second = stream_of(), stream_of("numbers=integer", "form=rectangular")
    frames = [(first if k < 100 else second).data(k, SECOND) for k in range(301)]
    frames[20] = frames[20][:20] + b"\xff" + frames[20][21:]
    early = [*frames[:50], frames[49], frames[10], *frames[50:200]]

    def serve(_):
        for configurations, data in (([first, second], early), ([second], frames[210:])):
            with listener.accept()[0] as connection:
                splitter = Splitter()
                while configurations and (received := connection.recv(4096)):
                    for frame in splitter.feed(received):
                        if int.from_bytes(frame.body) == Command.send_config_2:
                            connection.sendall(
                                configurations.pop(0).answer(Command.send_config_2)[0]
                            )
                            connection.sendall(b"".join(data))
                            data = []
                connection.shutdown(socket.SHUT_WR)
                while connection.recv(4096):
                    pass

    with socket.create_server(("127.0.0.1", 0)) as listener, beside(serve):
        text = live(
            tmp_path / "live", f"source=tcp://127.0.0.1:{listener.getsockname()[1]}", *LOCAL
        )
    counts = ["bad checksums: 1", "late or repeated frames: 2", "lost frames: 11", "connections: 2"]
    assert [count for count in [*counts, "changes of configuration: 1"] if count not in text] == []
    gaps = (estimates(tmp_path / "live") - from_the_file(tmp_path / "file", *LOCAL))["delta_3"]
    assert len(gaps) == 301 and np.median(abs(gaps)) < 0.01 and abs(gaps.iloc[-1]) < 0.05


def test_a_device_that_sends_unasked(tmp_path):
    port, stream, pause = free_port(), stream_of(), threading.Event()

    def send(stop):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            number = 0
            while not stop and not pause.wait(0.005):
                for data in [
                    *stream.answer(Command.send_config_2) * (number % 30 == 0),
                    stream.data(number, SECOND),
                ]:
                    sender.sendto(data, ("127.0.0.1", port))
                number += 1

    with beside(send):
        live(tmp_path, f"source=udp-listen://127.0.0.1:{port}", *LOCAL, "recording.stop=1")
    assert len(estimates(tmp_path)) == 61


def test_a_source_that_is_missing_or_absent(tmp_path):
    assert "source" in run(*LOCAL, f"output={tmp_path}", module="pipeline.live", status=2)
    text = live(
        tmp_path,
        f"source=tcp://127.0.0.1:{free_port()}",
        *LOCAL,
        "live.give_up_after=0.5",
        status=1,
    )
    assert "Connection refused" in text and "no frame came" in text


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_ctrl_c_ends_with_the_page_and_a_kill_leaves_the_estimates(tmp_path, number):
    output, log = tmp_path / "out", tmp_path / "log"
    with (
        replaying("loop=true") as source,
        started(source, *LOCAL, f"output={output}", log=log, module="pipeline.live") as process,
    ):
        table = output / "estimates.csv"
        wait_for(lambda: process.poll() or (table.exists() and table.read_text().count("\n") > 60))
        process.send_signal(number)
        assert process.wait(120) == (0 if number == signal.SIGINT else -9), log.read_text()
    assert len(estimates(output).dropna()) >= 60
    assert (output / "report.html").exists() == (number == signal.SIGINT)
