"""Jobs whose truth or estimator is an older version's: naming them, and clearing them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from numerics.arrays import Mask
from pipeline.store.chunks import Chunks
from pipeline.store.layout import Layout
from pipeline.store.migration import OLDER_ESTIMATOR, OLDER_TRUTH
from pipeline.store.variables import FINISHED, VARIABLES
from textfiles.errors import first_few


def older_jobs_remark(
    system: str, layout: Layout, older_truth: Mask, status: NDArray[Any]
) -> str | None:
    if not (jobs := layout.jobs_of(older_truth) & np.isin(status, FINISHED)).any():
        return None
    faults = [
        fault for fault, of_fault in zip(layout.outer["fault"], jobs, strict=True) if of_fault.any()
    ]
    return (
        f"{system}: the {jobs.sum():,} jobs on {first_few(faults)} have an older version's truth; "
        f"{OLDER_TRUTH}. Add rerun_older=true to the command to run them again."
    )


def older_estimator_remark(system: str, layout: Layout, jobs: Mask) -> str | None:
    if not jobs.any():
        return None
    faults, filters = (
        first_few(
            label
            for label, of_label in zip(layout.outer[dim], by_dim, strict=True)
            if of_label.any()
        )
        for dim, by_dim in (("fault", jobs), ("filter", jobs.swapaxes(0, 1)))
    )
    return (
        f"{system}: {jobs.sum():,} jobs of {filters} on {faults} are from an older estimator; "
        f"{OLDER_ESTIMATOR}. Add rerun_older=true to the command to run them again."
    )


def clear(chunks: Chunks, scenarios: Mask) -> None:
    """Make these scenarios and their jobs pending. The jobs go first, and each status first."""
    clear_entries(chunks, chunks.layout.jobs_of(scenarios), per_job=True)
    clear_entries(chunks, scenarios, per_job=False)


def clear_entries(chunks: Chunks, chosen: Mask, per_job: bool) -> None:
    for name, variable in reversed(VARIABLES.items()):
        if variable.per_job != per_job:
            continue
        if variable.bulk:
            for index in np.argwhere(chosen).tolist():
                chunks.path(name, tuple(index)).unlink(missing_ok=True)
        else:
            values = chunks.read_whole(name)
            values[chosen] = variable.fill
            chunks.write_whole(name, values)
