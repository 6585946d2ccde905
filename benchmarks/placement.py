"""Greedy placement of 24 PMUs on NPCC, beside the paper's sites and random ones."""

from dataclasses import replace

import numpy as np

from benchmarks.harness import experiment, show
from filters.catalogue import FILTERS
from gridsweep.estimators.methods import Method
from models.pmus.placement import gramians, log_determinant, place_greedily
from models.simulation.faults import rank_branches
from pipeline.experiment.job import Job
from pipeline.experiment.scenario import simulate_scenario
from pipeline.experiment.systems import build_system
from pipeline.store.trajectories import mean_by_type


def main(small: bool) -> None:
    setting = experiment("+sweep=npcc_estimators", f"simulation.duration={0.2 if small else 10}")
    papers = build_system("npcc", setting.systems["npcc"])
    each = gramians(papers.point, 4)
    random = np.random.default_rng(0)
    faults = [
        papers.case.branch_label(branch)
        for branch in rank_branches(papers.point)[: 1 if small else 5]
    ]

    def judge(pmus: list[int]) -> list[float]:
        system = replace(papers, pmus=tuple(sorted(pmus)))
        errors = []
        for fault in faults:
            scenario = simulate_scenario(system, setting, fault, 0)
            job = Job(system, setting, fault, "recommended", 0)
            estimator = job.estimator(Method(FILTERS["recommended"]), scenario.process_variance)
            mean = estimator.run(system.channels.to_phasors(scenario.measurement)).estimates.mean
            errors.append(
                np.sqrt(mean_by_type((mean - scenario.truth) ** 2, system.state_labels)[:2])
            )
        return [
            len({*pmus} & {*papers.pmus}),
            log_determinant(each[pmus].sum(axis=0)),
            *np.mean(errors, axis=0),
        ]

    drawn = np.array(
        [judge(random.choice(48, 24, replace=False).tolist()) for _ in range(1 if small else 10)]
    )
    sets = {"greedy": judge(place_greedily(each, 24)), "the paper's": judge(list(papers.pmus))}
    sets |= {
        f"random, {name} of {len(drawn)}": list(f(drawn, axis=0))
        for name, f in (("least", np.min), ("median", np.median), ("most", np.max))
    }
    rows = [
        [name, f"{a:.0f}", f"{b:.0f}", f"{c:.4f}", f"{d:.3f}"]
        for name, (a, b, c, d) in sets.items()
    ]
    header = ["Sites", "Shared with the paper", "Log-determinant", "Angle (rad)", "Speed (rad/s)"]
    show(f"recommended on the first {len(faults)} faults of NPCC", header, rows)
