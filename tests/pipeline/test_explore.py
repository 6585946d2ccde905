"""The explorer: in Chromium, by really picking and clicking; and what its server refuses."""

import http.client
import re
import shutil
import signal
import socket
import socketserver
import threading
import zipfile
from contextlib import contextmanager, suppress
from select import select
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest

from pipeline.explore.folder import open_view
from pipeline.explore.plots import thinned
from pipeline.explore.view import Curve, settled
from pipeline.store.folder import OutputFolder
from tests.commands import ROOT, SMALL, load, made_once, run, started, wait_for

HOSTILE = "<img src=x onerror=alert(1)>$$x$$"
SWEEP = "+sweep=mine", "simulation.duration=1"
MODEL = "Bokeh.documents[0].get_model_by_name"


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    def make(folder):
        (folder / "sweep").mkdir()
        (folder / "sweep/mine.yaml").write_text(
            f"sweep: {{name: '{HOSTILE}', systems: [wscc], seeds: 2, "
            f"filters: [ekf, sr_ukf, '{HOSTILE}']}}\n"
            f"filters: {{'{HOSTILE}': {{method: ukf}}}}\n"
        )
        run(*SWEEP, "--config-dir", folder, f"output={folder}/out")

    return made_once(tmp_path_factory, "explored", make)


@contextmanager
def served(folder, log, *settings):
    with started(folder, "port=0", *settings, log=log, module="pipeline.explore") as server:
        url = wait_for(lambda: server.poll() or re.search(r"http://\S+", log.read_text()))
        assert server.poll() is None, log.read_text()
        yield url[0]
        server.send_signal(signal.SIGINT)
        assert server.wait(30) == 0 and "Traceback" not in log.read_text()


def lines(tab, plot="upper"):
    """What a figure draws, by name."""
    found = tab.evaluate(
        f"() => {{ const d = window.Bokeh?.documents[0] && {MODEL}('{plot} lines').data; "
        "return d ? [...d.name].map((n, k) => [n, [...d.ys[k]]]) : [] }"
    )
    return {name: np.array(values, float) for name, values in found}


def shows(tab, expected):
    def is_drawn():
        drawn = lines(tab)
        return drawn.keys() == expected.keys() and all(
            np.array_equal(drawn[name], expected[name], equal_nan=True) for name in drawn
        )

    wait_for(is_drawn, 60)


def on_screen(tab, plot, x, y):
    """Where a point of a figure's data is."""
    tab.wait_for_function("() => window.Bokeh?.documents[0]?.is_idle")
    return tab.evaluate(
        f"([x, y]) => {{ const view = Bokeh.index.find_one({MODEL}('{plot}')), "
        "box = view.el.getBoundingClientRect(), frame = view.frame; "
        "return [box.x + frame.x_scale.compute(x), box.y + frame.y_scale.compute(y)] }",
        [x, y],
    )


def test_a_run_is_picked_clicked_and_zoomed(tab, swept, tmp_path):
    results, dialogs = load(swept / "out"), []
    before = {path: path.stat().st_mtime_ns for path in (swept / "out").rglob("*")}
    first, second, third = results["fault"].values.tolist()

    def expected(fault, seed, state, *filters):
        own = results.sel(fault=fault, seed=seed, state=state)
        return {name: own["estimate"].sel(filter=name).values for name in filters} | {
            "truth": own["truth"].values
        }

    tab.on("dialog", dialogs.append)
    with served(swept / "out", tmp_path / "log") as url:
        tab.goto(url)
        shows(tab, expected(first, 0, "delta_1", "ekf", "sr_ukf"))
        for menu, entry in (
            ("Fault", second),
            ("Seed", "1"),
            ("Machine", "3, at bus 3"),
            ("State", "Speed (rad/s)"),
        ):
            tab.get_by_label(menu).select_option(entry)
        tab.get_by_role("checkbox").first.click()
        shows(tab, expected(second, 1, "omega_3", "sr_ukf"))
        band = np.array(tab.evaluate(f"[...{MODEL}('lower bands').data.ys[0]]"))
        variance = results["variance"].sel(fault=second, seed=1, state="omega_3", filter="sr_ukf")
        np.testing.assert_allclose(band[:60:-1] - band[:61], 2 * 1.96 * variance**0.5)

        tab.mouse.click(*on_screen(tab, "map", third, HOSTILE))
        shows(tab, expected(third, 1, "omega_3", HOSTILE))
        assert tab.get_by_label("Fault").input_value() == third
        assert tab.get_by_text(HOSTILE, exact=True).count() >= 2 and not dialogs

        low, high = np.percentile(lines(tab)["truth"], [20, 80])
        tab.mouse.move(*on_screen(tab, "upper", 0.2, low))
        tab.mouse.down()
        tab.mouse.move(*on_screen(tab, "upper", 0.5, high), steps=5)
        tab.mouse.up()
        tab.wait_for_function(f"() => Math.abs({MODEL}('lower').x_range.end - 0.5) < 0.02")
        tab.get_by_label("State").select_option("Angle (rad)")
        tab.wait_for_function(f"() => {MODEL}('lower').x_range.end > 0.99")
    assert before == {path: path.stat().st_mtime_ns for path in (swept / "out").rglob("*")}


def test_a_sweep_is_followed_as_it_grows(tab, tmp_path):
    arguments = *SMALL, "sweep.filters=[ekf]", f"output={tmp_path}/out"
    run(*arguments)
    with served(tmp_path / "out", tmp_path / "log") as url:
        tab.goto(url)
        wait_for(lambda: lines(tab))
        run(*arguments, "sweep.faults.count=4", "sweep.filters=[ekf,ukf]")
        errors = load(tmp_path / "out")["error_index"].sel(state_type="delta").values.ravel()
        wait_for(lambda: tab.evaluate(f"[...{MODEL}('cells').data.error]") == errors.tolist(), 60)


def test_a_live_run_is_followed_until_its_store_is_written(tab, tmp_path):
    recording, out = ROOT / "examples/kundur.csv", tmp_path / "out"
    with started(recording, "port=0", "loop=true", log=tmp_path / "a", module="pipeline.replay"):
        source = wait_for(lambda: re.search(r"tcp://[\d.:]+", (tmp_path / "a").read_text()))[0]
        arguments = (
            f"source={source}",
            "filter=local",
            "system=kundur",
            f"output={out}",
            "report=false",
        )
        with started(*arguments, log=tmp_path / "b", module="pipeline.live") as live:
            wait_for((out / ".gridsweep").exists)
            with served(out, tmp_path / "log") as url:
                tab.goto(url)
                tab.get_by_label("Machine").select_option("2")
                seen = len(wait_for(lambda: lines(tab))["estimate"])
                wait_for(lambda: len(lines(tab)["estimate"]) > seen + 60)
                live.send_signal(signal.SIGINT)
                assert live.wait(60) == 0
                wait_for(lambda: "local" in lines(tab))
                tab.get_by_label("Machine").select_option("3, at bus 3")
                shows(tab, {"local": load(out, "kundur")["estimate"].sel(state="delta_3").values})


def test_only_the_pages_own_requests_are_answered(swept, tmp_path):
    with served(swept / "out", tmp_path / "log") as url:
        port = int(url.rpartition(":")[2].strip("/"))
        assert url.startswith("http://127.0.0.1:")

        def status(path, method="GET", **headers):
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
            connection.request(
                method, path, headers={k.replace("_", "-"): v for k, v in headers.items()}
            )
            return connection.getresponse().status

        assert status("/") == status("/", Host="localhost:8000") == 200  # as through a tunnel
        assert status("/static/js/bokeh.min.js", Sec_Fetch_Site="same-origin") == 200
        upgrade = {"Upgrade": "websocket", "Connection": "Upgrade"}
        assert status("/ws", Origin="http://localhost:1", **upgrade) == 403
        assert status("/", Host=f"other.example:{port}") == 403
        assert status("/", Sec_Fetch_Site="cross-site") == status("/", Origin="null") == 403
        for path in ("/results.zarr/zarr.json", "/static/../../x", "/metadata", "/autoload.js"):
            assert status(path) == 404
        assert status("/", "POST") == 405


@pytest.mark.slow
def test_the_host_name_that_it_prints_is_answered(swept, tmp_path):
    with served(swept / "out", tmp_path / "log", "host=127.1") as url:  # a name for the loopback
        assert url.startswith("http://127.1:")
        connection = http.client.HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=60)
        connection.request("GET", "/", headers={"Host": urlsplit(url).netloc})
        assert connection.getresponse().status == 200


@contextmanager
def proxied(port, prefix):
    """Show a port under a prefix, which is taken off, as JupyterHub's proxy does."""

    class Forward(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as server, suppress(OSError):
                while data := (ready := select([self.request, server], [], [])[0][0]).recv(2**16):
                    if ready is server:
                        self.request.sendall(data)
                    elif data.startswith(b"GET ") and not data.startswith(b"GET " + prefix):
                        return
                    else:
                        server.sendall(data.replace(b"GET " + prefix, b"GET /"))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forward) as proxy:
        proxy.daemon_threads = True
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{proxy.server_address[1]}{prefix.decode()}"
        proxy.shutdown()


def test_the_page_draws_behind_a_proxys_prefix(tab, swept, tmp_path):
    with (
        served(swept / "out", tmp_path / "log") as url,
        proxied(urlsplit(url).port, b"/user/me/proxy/5006/") as outside,
    ):
        tab.goto(outside)
        assert wait_for(lambda: lines(tab), 60)


@pytest.mark.slow
def test_a_proxys_own_name_is_answered_once_it_is_given(swept, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = f"port={port}", "proxy=http://hub.example/user/me/"
    with served(swept / "out", tmp_path / "log", *settings) as url:
        assert url == "http://hub.example/user/me/"
        for host, path, status in (
            ("hub.example", "/", 200),
            ("hub.example", "/user/me/static/js/bokeh.min.js", 200),
            ("other.example", "/", 403),
        ):
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
            connection.request("GET", path, headers={"Host": host, "Origin": f"http://{host}"})
            assert connection.getresponse().status == status


def first_picture(folder):
    view = open_view(OutputFolder(folder))
    chosen = {name: settled({}, name, entries) for name, entries in view.menus({}).items()}
    return view.run_map(chosen), view.picture(chosen, view.filters(chosen))


@pytest.mark.parametrize("name", ["1", "2", "3", "4", "4_calibration", "5"])
def test_a_store_of_any_format_has_a_view(tmp_path, name):
    zipfile.ZipFile(ROOT / f"tests/data/format_{name}.zip").extractall(tmp_path)
    runs, picture = first_picture(next(tmp_path.rglob("results.zarr")).parent)
    curves = picture.panels[0].curves
    assert sum(np.isfinite(curve.values).any() for curve in curves) > 1  # local has only its PMUs
    assert (runs is None) == ("calibration" in name)


def test_a_live_runs_last_line_may_be_cut(tmp_path):
    (tmp_path / ".gridsweep").mkdir()
    assert "no results here yet" in first_picture(tmp_path)[1].remarks[0]
    rows = pd.DataFrame({"time": [0, 1, 2], "delta_1": [0.5, None, 0.7], "omega_1": 377})
    for name, end in (("estimates.csv", "3,0.8"), ("bands.csv", "")):
        (tmp_path / name).write_text(rows.to_csv(index=False) + end)
    (curve,) = first_picture(tmp_path)[1].panels[0].curves
    np.testing.assert_array_equal([curve.values, curve.deviation], [rows["delta_1"]] * 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_curve_keeps_its_extremes_and_all_that_is_zoomed_in_on(seed):
    time, values = np.arange(200_000) / 60, np.random.default_rng(seed).standard_normal(200_000)
    at, shown, _, _ = thinned(Curve("", "", time, values), (100, 110))
    assert len(at) < 5000 and (shown.min(), shown.max()) == (values.min(), values.max())
    assert {*values[6000:6599]} <= {*shown}


def test_what_is_no_store_or_leads_out_of_one_is_refused(swept, tmp_path):
    assert "does not exist" in run(tmp_path, module="pipeline.explore", status=2)
    assert "port" in run(swept / "out", "port=x", module="pipeline.explore", status=2)
    shutil.copytree(swept / "out/results.zarr", store := tmp_path / "results.zarr")
    shutil.rmtree(store / "wscc/truth")
    (store / "wscc/truth").symlink_to(swept / "out/results.zarr/wscc/truth")
    assert "leads out of the store" in run(tmp_path, module="pipeline.explore", status=2)
