import errno
import re
import shutil

import numpy as np
import pandas as pd
import pytest

from pipeline import report
from pipeline.report.answer import sweep_answer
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


def in_browser(output, tab):
    tab.goto((output / "report.html").as_uri())
    return tab.content()


def test_the_first_screen_has_the_answer_and_the_rest_unfolds(output, tab):
    in_browser(output, tab)
    summary = pd.read_csv(output / "summary.csv").query("state_type == 'delta' and filter != 'rts'")
    best = summary.sort_values("mean").iloc[0]
    sentence = tab.locator(".sentence").inner_text()
    assert (
        f"{best['filter'].lstrip(chr(39))} is the most accurate" in sentence
        and f"{best['mean']:.2g} rad" in sentence
    )
    assert tab.locator("table:visible").count() == tab.locator("img:visible").count() == 1
    assert tab.locator("table:visible tbody tr").count() == 4
    for part in ("table:visible", "img:visible", ".caveats"):
        box = tab.locator(part).bounding_box()
        assert box["y"] + box["height"] < 800
    tab.get_by_role("heading", name="Figures").click()
    assert tab.locator("img:visible").count() == 6
    tab.set_viewport_size({"width": 380, "height": 800})
    assert tab.evaluate("document.documentElement.scrollWidth") <= 380
    tab.emulate_media(media="print")
    assert tab.locator("table:visible").count() > 5


def test_what_holds_at_every_value_of_an_axis_is_said_once(tmp_path):
    filters, axes = (
        "sweep.filters=[recommended,ukf]",
        "+sweep.axes={pmu.noise_std:[0.01,0.02,0.03]}",
    )
    said = run(*SMALL, filters, axes, f"output={tmp_path}")
    assert said.count("Most accurate in angle") == 1
    assert "no filter is more accurate than recommended at any value of pmu.noise_std." in said


@pytest.mark.slow
def test_medians_lead_where_a_few_runs_make_the_mean(output):
    results, details = report.open_results(output).load(), {"truths": []}
    results["status"].values[:], results["error_index"].values[:] = 1, 0.02
    assert "Angle error, mean (rad)" in sweep_answer("", results, details, {}).scorecard.header
    results["error_index"].values[0, 1], results["whole_turn_errors"].values[0, 1] = 6, 1
    card = sweep_answer("", results, details, {}).scorecard
    row = dict(zip(card.header, next(row for row in card.rows if row[0] == "ekf"), strict=True))
    assert (row["Angle error, median (rad)"], row["Mean (rad)"]) == ("0.020", "0.52")
    assert row["Failed runs"] == "0 of 12, 1 slip"


def test_the_page_is_self_contained_ordered_and_keeps_names_as_text(output, tab):
    page = in_browser(output, tab)
    assert re.findall(r"<h2[^>]*>(.*?)</h2>", page) == [
        "The verdict in full",
        "Tables",
        "Figures",
        "Reproduce it",
    ]
    assert [source[:22] for source in re.findall(r'src="([^"]*)', page)] == [
        "data:image/png;base64,"
    ] * 6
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
    assert len(names) == 3 + 12 + 16
    assert [
        name for name in names if (tmp_path / name).read_bytes() != (output / name).read_bytes()
    ] == []


def test_a_sweep_in_which_everything_failed(tmp_path, tab):
    text = run(*SMALL, "estimator.divergence_limit=1", f"output={tmp_path}/out", page=True)
    assert (
        "No filter always finished" in text
        and "Most accurate" not in text
        and "Warning" not in text
    )
    summary = pd.read_csv(tmp_path / "out/summary.csv")
    assert (summary["failed"] == 2).all() and summary["mean"].isna().all()
    page = in_browser(tmp_path / "out", tab)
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


@pytest.mark.first_case_quick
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


@pytest.mark.slow
def test_a_store_is_reported_into_another_folder_and_is_only_read(tmp_path, monkeypatch):
    from pipeline.report import files

    run(*SMALL, f"output={tmp_path}/store")
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "store").rglob("*")}
    run(tmp_path / "store", f"output={tmp_path}/page", module="pipeline.report")
    assert before == {path: path.stat().st_mtime_ns for path in (tmp_path / "store").rglob("*")}
    assert (tmp_path / "page/report.html").exists()
    summaries = (tmp_path / name / "summary.csv" for name in ("store", "page"))
    assert len({path.read_text() for path in summaries}) == 1

    def read_only(*_):  # permissions would not stop a test that runs as root
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(files, "publish_report", read_only)
    assert "add output=DIR" in run(tmp_path / "store", module="pipeline.report", status=2)
