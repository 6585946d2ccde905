"""The paper's findings, and what `recommended` promises."""

import numpy as np
import pytest

from pipeline.report import error_summary, open_results
from tests.commands import load, run


def summary_of(output, *arguments):
    run(*arguments, f"output={output}")
    return error_summary(open_results(output)).set_index(["state_type", "filter"]).sort_index()


@pytest.mark.slow
def test_wscc_is_within_a_quarter_of_table_i(tmp_path):
    means = summary_of(tmp_path, "+sweep=wscc_faults").loc["delta"]["mean"]
    published = {
        "ekf_unsymmetrized": 0.0371,
        "ukf_schol": 0.0526,
        "ukf_kappa": 0.0267,
        "ukf_modified": 0.0277,
        "ukf_delta_q": 0.0464,
        "ukf_gps": 0.0526,
        "sr_ukf": 0.0250,
    }
    assert means[list(published)].to_dict() == pytest.approx(published, rel=0.25)


@pytest.mark.slow
def test_the_papers_npcc_experiment(shared, tmp_path):
    case = f"systems.npcc.path={shared}/cases/pst/datanp48.m"
    table = summary_of(
        tmp_path,
        "+sweep=npcc_faults",
        case,
        "sweep.filters=[ukf,ekf_unsymmetrized,ukf_modified,sr_ukf,recommended]",
    )
    angle = table.loc["delta"]
    assert angle["failed"].to_dict() == {
        "ukf": 50,
        "ekf_unsymmetrized": 50,
        "ukf_modified": 0,
        "sr_ukf": 0,
        "recommended": 0,
    }
    assert (
        0.012 < angle["mean"]["ukf_modified"] < 0.018 and 0.013 < angle["median"]["sr_ukf"] < 0.021
    )
    assert (
        angle["mean"]["recommended"] <= 0.005 and table.loc["omega"]["mean"]["recommended"] <= 0.07
    )
    assert open_results(tmp_path)["lost_synchronism"].sum() == 22


@pytest.mark.slow
def test_recommended_is_near_the_bound_and_honest_about_it(tmp_path):
    table = summary_of(
        tmp_path,
        "+sweep=wscc_faults",
        "sweep.filters=[recommended]",
        "sweep.seeds=4",
        "fault.kind=random",
    )
    for _, row in table.iterrows():
        assert row["failed"] == 0 and 0.95 < row["mean"] / row["bound"] < 1.25
    assert 0.8 < row["nees_median"] < 1.3 and 0.9 < row["nis_in_band"] < 0.97
    assert len(set(load(tmp_path)["fault_kind"].values.ravel())) == 5


@pytest.mark.slow
def test_recommended_shrugs_off_outliers_and_spares_the_first_swing(tmp_path):
    run(
        "+sweep=npcc_faults",
        "sweep.faults.count=4",
        "simulation.duration=3",
        "sweep.filters=[recommended,ukf_modified]",
        "+sweep.axes={pmu.outlier_rate:[0,0.01]}",
        f"output={tmp_path}",
    )
    results = load(tmp_path, "npcc").mean(["fault", "seed"])
    clean, dirty = results["error_index"].sel(state_type="delta").transpose().values
    assert dirty[0] < 1.5 * clean[0] and dirty[1] > 1.2 * clean[1]
    samples = 180 * 96
    np.testing.assert_allclose(results["downweighted"][0] / samples, [0, 0.01], atol=1e-3)
