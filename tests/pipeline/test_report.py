import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from pipeline import report
from pipeline.report.formats import Table, as_csv
from pipeline.report.verdict import band_sentences
from tests.commands import SMALL, made_once, run

HOSTILE = "=<b>&$x^_{#}%|"


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """A sweep whose system, filter and description have names that mean something in markup."""
    return made_once(tmp_path_factory, "report", hostile_sweep) / "out"


def hostile_sweep(folder):
    (folder / "sweep").mkdir()
    (folder / "sweep/mine.yaml").write_text(f"""
sweep:
  description: <script>document.title = 1</script>
  systems: ['{HOSTILE}']
  filters: ['{HOSTILE}', ekf, ukf, rts]
  faults: {{count: 12, ends: both}}
systems:
  '{HOSTILE}': {{path: wscc}}
filters:
  '{HOSTILE}': {{method: sr_ukf}}
simulation: {{duration: 0.5}}
""")
    run("+sweep=mine", "--config-dir", folder, f"output={folder}/out", page=True)


def in_browser(output, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.fail("CI needs chromium") if os.environ.get("CI") else pytest.skip(
            "chromium is not on the PATH"
        )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --dump-dom"
    flags += " --disable-background-networking --disable-component-update --disable-sync"
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path}/profile",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    return subprocess.run(
        [*command, (output / "report.html").as_uri()],
        capture_output=True,
        text=True,
        check=True,
        timeout=120,
    ).stdout


@pytest.mark.slow
def test_the_page_is_self_contained_ordered_and_keeps_names_as_text(output, tmp_path):
    page = in_browser(output, tmp_path)
    assert re.findall(r"<h2[^>]*>(.*?)</h2>", page) == [
        "Verdict",
        "Tables",
        "Figures",
        "Reproduce it",
    ]
    assert [source[:22] for source in re.findall(r'src="([^"]*)', page)] == [
        "data:image/png;base64,"
    ] * 5
    assert all(link.startswith("#") for link in re.findall(r'href="([^"]*)', page))
    assert "<b>" not in page and "<script" not in page and "=&lt;b&gt;&amp;$x^_{#}%|" in page
    assert "rts (later data)" in page and "python -m pipeline +sweep=mine" in page
    assert pd.read_csv(output / "summary.csv")["filter"][0] == f"'{HOSTILE}"


def test_the_report_is_rebuilt_from_the_store_alone(output, tmp_path):
    shutil.copytree(output / "results.zarr", tmp_path / "results.zarr")
    run(tmp_path, module="pipeline.report")
    names = [
        path.relative_to(output)
        for pattern in ("*.csv", "*.html", "figures/*", "tables/*")
        for path in output.glob(pattern)
    ]
    assert len(names) == 3 + 10 + 14
    assert [
        name for name in names if (tmp_path / name).read_bytes() != (output / name).read_bytes()
    ] == []


@pytest.mark.slow
def test_a_sweep_in_which_everything_failed(tmp_path):
    text = run(*SMALL, "estimator.divergence_limit=1", f"output={tmp_path}/out", page=True)
    assert (
        "No filter always finished" in text
        and "Most accurate" not in text
        and "Warning" not in text
    )
    summary = pd.read_csv(tmp_path / "out/summary.csv")
    assert (summary["failed"] == 2).all() and summary["mean"].isna().all()
    page = in_browser(tmp_path / "out", tmp_path)
    assert "0.0250 (0.0136)" in page and "Unlike the paper's: simulation.duration" in page


def verdicts(output, errors, failed=()):
    """The verdicts for made-up angle errors, (fault, filter), with some (fault, filter) failed."""
    results = report.open_results(output).load()
    results["error_index"].values[:, :, 0, 0], results["status"].values[:] = errors, 1
    for place in failed:
        results["error_index"].values[place], results["status"].values[place] = np.nan, 2
    return report.compare_filters(results).set_index("filter")


def test_the_verdict_pairs_by_fault_and_counts_failures(output):
    hardness, wobble = np.geomspace(0.01, 1, 12), np.resize([0.002, -0.002], 12)
    errors = np.column_stack([hardness, hardness + 0.001, hardness + wobble + 1e-4, hardness / 2])
    table = verdicts(output, errors)
    assert table["verdict"].to_dict() == {
        HOSTILE: "best",
        "ukf": "indistinguishable",
        "ekf": "less accurate",
        "rts": "uses later data",
    }
    assert table.loc["ukf", "high"] - table.loc["ukf", "low"] == pytest.approx(
        2 * 1.96 * 0.002 / 12**0.5, rel=0.15
    )
    table = verdicts(output, errors, failed=[(11, 0)])
    assert table.loc[HOSTILE, "verdict"] == "fails more" and table.index[0] == "ukf"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "selection", [{"filter": "ekf"}, {"fault": "9-8", "seed": 0}, {"filter": ["ukf", "ekf"]}]
)
def test_tables_and_plots_take_any_selection(output, selection):
    results = report.open_results(output).sel(selection)
    mean = (
        results["error_index"]
        .sel(state_type="delta", **{} if selection.get("filter") == "ekf" else {"filter": "ekf"})
        .mean()
    )
    assert report.error_summary(results).query("filter == 'ekf'")["mean"].iloc[0] == pytest.approx(
        float(mean)
    )
    assert report.timing_summary(results)["frame_period"].iloc[0] == pytest.approx(1 / 60)
    assert "best" in list(report.compare_filters(results)["verdict"])
    for name in set(report.__all__) - {"plot_axis"}:
        if name.startswith("plot_"):
            assert any(axes.lines for axes in getattr(report, name)(results).axes)


def test_markup_in_names_is_escaped():
    table = Table("t", "50% off", ["Filter"], [["[a]_\\input{x}&$"], ["sr_ukf | *b*"]])
    assert (
        r"{[}a{]}\_\textbackslash{}input\{x\}\&\$ \\" in table.as_latex()
        and r"50\% off" in table.as_latex()
    )
    assert r"| sr_ukf \| \*b\* |" in table.as_markdown()
    assert (
        as_csv(pd.DataFrame({"name": ["@a", "b,c"], "value": [-1.5, 2]}))
        == 'name,value\n\'@a,-1.5\n"b,c",2.0\n'
    )


def test_bands_are_not_believed_for_low_coverage_or_for_a_few_runs_far_outside():
    rows = [("good", 0.95, 1.0), ("narrow", 0.5, 2.0), ("lost", 0.9, 500.0)]
    summary = pd.DataFrame(rows, columns=["filter", "coverage", "mean"]).assign(
        state_type="delta", band=1.0
    )
    lost, narrow, good = band_sentences(summary, [])
    assert lost.endswith(": lost.") and "narrow (50%" in narrow and good.endswith(": good.")
