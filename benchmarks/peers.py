"""One NPCC run beside FilterPy and dynamax: one core, float64, compilation excluded."""

import importlib.util
import time
from contextlib import ExitStack
from functools import cache

import numpy as np

import filters
from benchmarks.harness import TIMED_FILTERS, experiment, one_core, peak_megabytes, show
from benchmarks.peer_filters import PEERS, Run
from benchmarks.plain_model import PlainModel
from filters.catalogue import FILTERS
from gridsweep.estimators.grid_wide.estimator import GridWideEstimator
from gridsweep.estimators.grid_wide.moments import Moments
from gridsweep.estimators.methods import Method
from numerics.arrays import Array
from pipeline.experiment.job import Job
from pipeline.experiment.scenario import simulate_scenario
from pipeline.experiment.systems import build_system

_PLAIN = "ukf_modified, NumPy model"
_FAULT = "124-127"
_ROUNDS = 5


@cache
def _contender(name: str, seconds: float) -> tuple[Run, Array]:
    chosen = name if name in TIMED_FILTERS else "ukf_modified"
    setting = experiment(
        "+sweep=npcc_faults", f"simulation.duration={seconds}", f"sweep.filters=[{chosen}]"
    )
    system = build_system("npcc", setting.systems["npcc"])
    scenario = simulate_scenario(system, setting, _FAULT, 0)
    job = Job(system, setting, _FAULT, chosen, 0)
    method = Method(FILTERS[chosen])
    y = scenario.measurement
    phasors = system.channels.to_phasors(scenario.measurement)
    estimator = job.estimator(method, scenario.process_variance)
    assert isinstance(estimator, GridWideEstimator)
    model = estimator.machines
    arguments = estimator.start(y)[1]
    known = {key: arguments[key] for key in Moments.__annotations__}
    if name in PEERS:
        return PEERS[name](filters.Problem(model, **known), y), scenario.truth
    estimator.run(phasors[:3])
    if name == _PLAIN:
        plain = PlainModel(model)
        return lambda: filters.estimate(chosen, plain, y, **known).mean[1:], scenario.truth
    return lambda: estimator.run(phasors).estimates.mean[1:], scenario.truth


def _measure(name: str, seconds: float) -> tuple[float, float, float]:
    run, truth = _contender(name, seconds)
    started = time.perf_counter()
    means = run()
    elapsed = time.perf_counter() - started
    # Whole turns are left out, since one of them would drown any other difference.
    errors = np.angle(np.exp(1j * (means - truth[1:])[:, :48]))
    return elapsed, float(np.sqrt(np.mean(errors**2))), peak_megabytes()


def _product_rate() -> float:
    matrix = np.ones((1000, 1000))
    started = time.perf_counter()
    for _ in range(10):
        matrix @ matrix
    return 2e10 / (time.perf_counter() - started)


def _dense_flops(name: str, n: int = 150, p: int = 96, g: int = 48) -> float:
    """The arithmetic of a frame done with dense products, using symmetry but no other structure."""
    network = 8 * g * g
    pmus = 2 * g * p
    gain = p**3 / 3 + p * p * n
    if name == "sr_ukf":
        return (
            (2 * network + pmus) * (2 * n + 1)
            + 4 * n**3
            + 4 * n * p * p
            + 3 * n * n * p
            + p * p * n
        )
    if name.startswith("ukf"):
        return (
            (2 * network + pmus) * (2 * n + 1) + 8 * n**3 / 3 + 2 * n * p * p + 2 * n * n * p + gain
        )
    return (
        2 * network * n + 3 * n**3 + 3 * n * n * p + n * p * p + gain if name == "ekf" else np.nan
    )


def main(small: bool) -> None:
    peers = [name for name in PEERS if importlib.util.find_spec(name.partition("_")[0])]
    if len(peers) < len(PEERS):
        print('Some peers are not installed: pip install ".[benchmarks]"')
    names = [*TIMED_FILTERS[: 2 if small else None], _PLAIN, *([] if small else peers)]
    seconds, rounds, rates = (0.2, 1, []) if small else (10.0, _ROUNDS, [])
    samples: dict[str, list[tuple[float, float, float]]] = {name: [] for name in names}
    with ExitStack() as stack:
        processes = {name: stack.enter_context(one_core()) for name in [*names, "rate"]}
        # Taking turns shares out any change in the machine's speed.
        for _ in range(rounds):
            for name in names:
                samples[name].append(processes[name].submit(_measure, name, seconds).result())
                rates.append(processes["rate"].submit(_product_rate).result())
    times = {name: float(np.median([sample[0] for sample in samples[name]])) for name in names}
    errors = {name: samples[name][-1][1] for name in names}
    rate = float(np.median(rates))
    frames = round(60 * seconds)

    def ratio(name: str, peer: str) -> str:
        return f"{times[peer] / times[name]:.1f}" if peer in times and name in TIMED_FILTERS else ""

    rows = []
    for name in names:
        share = (
            _dense_flops(name) * frames / times[name] / rate if name in TIMED_FILTERS else np.nan
        )
        kind = "ukf" if "ukf" in name else "ekf"
        ratios = [ratio(name, f"{library}_{kind}") for library in ("filterpy", "dynamax")]
        figures = [f"{times[name]:.3f}", *ratios, "" if np.isnan(share) else f"{share:.0%}"]
        rows.append([name, *figures, f"{samples[name][-1][2]:.0f}", f"{errors[name]:.4f}"])
    header = [
        "Filter",
        "Seconds",
        "x FilterPy",
        "x dynamax",
        "Of product rate",
        "Peak MB",
        "Angle error",
    ]
    show(
        f"NPCC, fault {_FAULT}, {frames} frames; medians of {rounds}; products run at "
        f"{rate / 1e9:.0f} GFLOP/s",
        header,
        rows,
    )
    print(
        "\n"
        f"The compiled model makes ukf_modified {times[_PLAIN] / times['ukf_modified']:.1f} times "
        "as fast."
    )
    for peer in set(peers) & set(names):
        twin = "ukf_kappa" if "ukf" in peer else "ekf"
        if not abs(errors[peer] / errors[twin] - 1) < 0.05:
            raise SystemExit(
                f"{peer} is not as accurate as {twin}, so their times cannot be compared"
            )
