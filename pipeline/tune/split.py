"""Which faults are tuned on, and which are kept for the verdict."""

import numpy as np

from pipeline.experiment.truths.catalogue import truth_of
from pipeline.sweep.system_plan import Plan
from textfiles.errors import InputError

_MOST_BY_DEFAULT = 8  # four times as many as the first stage has


def split_faults(
    name: str, faults: list[str], plan: Plan, wanted: int | str
) -> tuple[list[str], list[str]]:
    """Return the faults to tune on, in the order in which a trial meets them, and the others.

    Faults that trip one branch stay together, since their events are much alike. The branches to
    tune on are spread evenly over the list, which is in order of power flow.
    """
    experiment = plan.variations.at(next(plan.variations.points()))
    truth = truth_of(experiment)
    system = plan.system(name, experiment)
    by_branch: dict[int | str, list[str]] = {}
    for fault in faults:
        branch = truth.tripped_branch(system, fault)
        by_branch.setdefault(fault if branch is None else branch, []).append(fault)
    if len(groups := [*by_branch.values()]) < 2:
        raise InputError(
            f"sweep.faults: {name} has too few faults to split; tuning needs faults on two "
            "branches or more, to tune on some and judge on the others"
        )
    count = wanted if isinstance(wanted, int) else min(len(faults) // 2, _MOST_BY_DEFAULT)
    if (chosen := max(1, count * len(groups) // len(faults))) >= len(groups):
        raise InputError(
            f"tune.faults: {count} of {name}'s {len(faults)} faults leave none for the verdict"
        )
    places = ((np.arange(chosen) + 0.5) * len(groups) / chosen).astype(int)
    # In bit-reversed order, so that the first few are spread over the list too.
    order = sorted(range(chosen), key=lambda k: f"{k:016b}"[::-1])
    ranked = [(turn, fault) for k in order for turn, fault in enumerate(groups[places[k]])]
    tuning = [fault for _, fault in sorted(ranked, key=lambda pair: pair[0])]
    return tuning, [fault for fault in faults if fault not in tuning]
