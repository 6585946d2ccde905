"""`gridsweep.estimators`, and a user's filter for one machine."""

import numpy as np
import pandas as pd
import pytest

from gridsweep import estimators, models
from models.dynamics.detailed import DetailedModel
from models.dynamics.detailed_point import detailed_point
from models.pmus.channels import Channel, Channels
from tests.commands import ROOT, load, run
from tests.pipeline.test_local import CASE, event

EXAMPLES = ROOT / "examples"
CHANNELS = [f"{bus}_{quantity}" for quantity in "vi" for bus in (1, 2, 3, 4)]


def recorded(path, sites):
    table = pd.read_csv(path, comment="#")
    names = [f"{site}_{quantity}" for site in sites for quantity in "iv"]
    columns = [table[f"{name}m"] * np.exp(1j * np.radians(table[f"{name}a"])) for name in names]
    return table["time"].to_numpy(), names, np.transpose(columns)


@pytest.mark.parametrize("name", ["local", "recommended", "plain_local"])
def test_a_few_lines_give_the_commands_results_at_once_or_frame_by_frame(tmp_path, name):
    time, channels, phasors = recorded(EXAMPLES / "kundur.csv", [4, 1, 2, 3])
    chosen = (time >= 0) & (time <= 1 + 1e-6)
    settings = [f"filter={name}", "event.branch=7-8:1"]
    window = [f"recording.path={EXAMPLES}/kundur.csv", "recording.start=0", "recording.stop=1"]
    own = ["--config-dir", EXAMPLES / "conf", f"output={tmp_path}"]
    run("system=kundur", *settings, *window, *own, module="pipeline.estimate")
    expected = pd.read_csv(tmp_path / "estimates.csv")

    def build():
        rate = round(1 / (time[1] - time[0]))
        return estimators.build_estimator(
            CASE, channels, name, settings[1], frame_rate=rate, config_dir=EXAMPLES / "conf"
        )

    whole, stream = build(), build()
    result = whole.run(phasors[chosen])
    stepped = [estimate.mean for frame in phasors[chosen] for estimate in stream.step(frame)]
    assert result.status == "ok"
    np.testing.assert_allclose(result.estimates.mean, expected[whole.state_labels], atol=1e-5)
    np.testing.assert_allclose(stepped, result.estimates.mean, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_the_plain_filter_is_local():
    _, voltage, current = event()
    noise = 0.002 * np.random.default_rng(0).normal(size=(len(voltage), 8, 2)) @ [1, 1j]
    phasors = np.hstack([voltage, current]) + noise
    settings = "pmu.noise_std=0.002", "estimator.parameter_uncertainty=0"
    plain = estimators.build_estimator(
        CASE, CHANNELS, "plain_local", *settings, config_dir=EXAMPLES / "conf"
    )
    local = estimators.build_estimator(
        CASE,
        CHANNELS,
        "local",
        *settings,
        "filter.outlier_threshold=1e6",
        "estimator.controllers=generic",
    )
    ours, theirs = plain.run(phasors).estimates, local.run(phasors).estimates
    assert theirs.widening.max() > 1
    np.testing.assert_allclose(ours.mean, theirs.mean, rtol=0, atol=1e-7)
    np.testing.assert_allclose(ours.variance, theirs.variance, rtol=1e-6)


@pytest.mark.slow
def test_a_users_filter_for_one_machine_runs_on_workers_and_its_restarts_are_counted(tmp_path):
    sweep = "+sweep=wscc_faults", "sweep.faults.count=1", "simulation.duration=1"
    own = "--config-dir", EXAMPLES / "conf", "sweep.filters=[plain_local,local]"
    axis = "+sweep.axes={pmu.loss_rate:[0,0.1]}"
    run(*sweep, *own, axis, "cluster.workers=1", f"output={tmp_path}")
    results = load(tmp_path).sel(filter="plain_local").squeeze()
    assert (results["status"] == 1).all()
    restarts = results["restarts"].values
    assert restarts[0] == 0 < restarts[1]
    assert results["error_index"].sel(state_type="delta")[0] < 0.05


@pytest.mark.parametrize("tripped", [None, 4])
def test_channels_in_the_network_obey_its_laws(tripped):
    """Ohm's law on a branch, and the power flow at rest; the kernels take neither from there."""
    point = detailed_point(models.initialise(CASE))
    line = CASE.branches[index := CASE.find_branch("9-10:1", "")[0]]
    names = ["10-9:1_i", "9_v", "1_i", "10_v", "9-10:1_i"]
    channels = Channels(tuple(Channel.named(CASE, name) for name in names))
    assert index != tripped and channels.labels(CASE)[0] == "e_r_bus9"
    model = DetailedModel(point, point.admittance(tripped), channels, tripped=tripped)
    states = model.equilibrium[:, None] + 0.1 * np.eye(len(model.equilibrium), 5, 1)
    back, v9, _, v10, forth = channels.to_phasors(model.measure(states).T).T
    through = (v9 - v10) / complex(line.r, line.x)
    np.testing.assert_allclose(forth, through + 0.5j * line.b * v9, atol=1e-9)
    np.testing.assert_allclose(back, -through + 0.5j * line.b * v10, atol=1e-9)
    at_rest = abs(v9[0] - point.voltage[CASE.bus_index[9]]) < 1e-7
    assert at_rest == (tripped is None)


@pytest.mark.parametrize(
    ("channels", "name", "cause"),
    [
        (["1_v", "1_v"], "local", "none twice"),
        (["1_v"], "local", "needs a machine's voltage, and its current"),
        (["1_x"], "local", "'1_x' is not"),
        (["99_v"], "local", "99"),
        (["1_i"], "recommended", "needs a voltage"),
        (CHANNELS, "locl", "local"),
    ],
)
def test_a_mistake_is_named(channels, name, cause):
    with pytest.raises(models.InputError, match=cause):
        estimators.build_estimator(CASE, channels, name)
