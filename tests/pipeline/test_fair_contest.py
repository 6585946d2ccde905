"""The realistic world, the CRPS, and several stores side by side."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from pipeline.config.sweep import read_sweep
from pipeline.store.trajectories import gaussian_crps
from pipeline.sweep.plan import make_plan
from tests.commands import SMALL, load, run


@pytest.mark.parametrize(("error", "std"), [(0.0, 1.0), (0.3, 0.01), (-2.0, 1.5), (0.01, 4.0)])
def test_the_crps_is_its_defining_integral(error, std):
    forecast, reach = stats.norm(error, std), abs(error) + 10 * std
    below = integrate.quad(lambda x: forecast.cdf(x) ** 2, -reach, 0)[0]
    above = integrate.quad(lambda x: forecast.sf(x) ** 2, 0, reach)[0]
    assert gaussian_crps(np.array(error), np.array(std**2)) == pytest.approx(below + above)


def test_an_honest_band_has_the_least_crps_and_no_band_the_mean_error():
    errors = np.random.default_rng(0).normal(size=20_000)
    none, narrow, right, wide = (gaussian_crps(errors, np.array(v)).mean() for v in (0, 0.5, 1, 2))
    assert right < min(narrow, wide) and none == pytest.approx(abs(errors).mean())


def test_the_new_scores_reach_the_store_and_the_summary(tmp_path):
    text = run(*SMALL, "sweep.filters=[sr_ukf]", f"output={tmp_path}")
    angles = (results := load(tmp_path)).isel(state=slice(3))
    error, summary = angles["estimate"] - angles["truth"], pd.read_csv(tmp_path / "summary.csv")
    median = np.sqrt((error**2).mean("time")).median("state")
    np.testing.assert_allclose(results["median_machine"].sel(state_type="delta"), median)
    crps = gaussian_crps(error.values, angles["variance"].values)
    found = summary.loc[0, ["crps", "crps_at_pmus", "median_machine"]].tolist()
    assert found == pytest.approx([crps.mean(), crps[..., 2].mean(), median.values.mean()])
    assert "Angle CRPS" in text


def test_one_setting_gives_any_sweep_the_realistic_world_and_its_filters_the_same():
    pytest.importorskip("andes")
    ours = read_sweep(["+sweep=npcc_realistic"]).settings
    assert (ours.truth.kind, ours.truth.load_kind, ours.pmu.window) == (
        "andes",
        "current",
        "p_class",
    )
    assert ours.truth.load_spread == ours.estimator.load_uncertainty == 0.05
    assert ours.estimator.parameter_error == ours.estimator.parameter_uncertainty == 0.05
    other = read_sweep(["+sweep=npcc_faults", "world=realistic", "sweep.faults.count=1"])
    for section in ("truth", "pmu", "estimator", "prior"):
        assert getattr(other.settings, section) == getattr(ours, section)
    filters = make_plan(other).wanted.details["systems"]["npcc"]["filters"].values()
    keys = "prior", "substeps", "process_noise", "machines", "noise_from"
    assert len({repr([about[key] for key in keys]) for about in filters}) == 1


def test_a_users_settings_overrule_the_worlds(tmp_path):
    (tmp_path / "sweep").mkdir()
    text = "sweep: {systems: [kundur]}\nworld: realistic\npmu: {loss_rate: 0.2}\nprior: stated\n"
    (tmp_path / "sweep/mine.yaml").write_text(text)
    settings = read_sweep(["+sweep=mine", "pmu.window=none"], tmp_path).settings
    pmu = settings.pmu
    assert (pmu.loss_rate, pmu.window, pmu.gain_error) == (0.2, "none", 0.003)
    assert settings.prior.name == "stated"
    assert "did you mean 'realistic'" in run(*SMALL, "world=realistik", status=2)


def compare(folder, *names, status=0):
    stores = (folder / name for name in names)
    return run(*stores, f"output={folder}/both", module="pipeline.report", status=status)


@pytest.mark.slow
def test_two_stores_side_by_side_are_one_sweep(tmp_path):
    noises = "+sweep.axes={pmu.noise_std:[0.02,0.01]}"
    run(
        *SMALL, "sweep.filters=[ekf,sr_ukf]", "sweep.faults.count=3", noises, f"output={tmp_path}/a"
    )
    run(*SMALL, "sweep.filters=[local,ekf]", "sweep.seeds=2", f"output={tmp_path}/b")
    run(*SMALL, "sweep.filters=[ekf,sr_ukf,local]", f"output={tmp_path}/c")
    before = sorted((p, p.stat().st_mtime_ns) for p in (tmp_path / "a").rglob("*"))
    text = compare(tmp_path, "a", "b")
    assert "a is taken at pmu.noise_std = 0.01" in text and "on 2 of its 3 values of fault" in text
    both, whole = (pd.read_csv(tmp_path / name / "summary.csv") for name in ("both", "c"))
    assert [*both["filter"].unique()] == ["ekf (a)", "sr_ukf", "local", "ekf (b)"]
    pd.testing.assert_frame_equal(both[:6].drop(columns="filter"), whole.drop(columns="filter"))
    assert (tmp_path / "both/report.html").exists()
    assert before == sorted((p, p.stat().st_mtime_ns) for p in (tmp_path / "a").rglob("*"))


@pytest.mark.slow
def test_what_differs_is_said(tmp_path):
    stores = {
        "a": "prior=published",
        "noisy": "pmu.noise_std=0.03",
        "late": "sweep.seeds=[7]",
        "misled": "estimator.parameter_error=0.1",
    }
    for name, setting in stores.items():
        run(*SMALL, "sweep.filters=[ekf]", setting, f"output={tmp_path}/{name}")
    noisy = "pmu.noise_std is 0.01 in a and 0.03 in noisy"
    assert noisy in compare(tmp_path, "a", "noisy", status=2) and not (tmp_path / "both").exists()
    text = compare(tmp_path, *stores)
    assert noisy in text and "late is left out: it shares no seed" in text
    assert "not given the same: estimator.parameter_error is 0 in a and 0.1 in misled" in text
    assert "listed twice" in compare(tmp_path, "a", "a", status=2)
