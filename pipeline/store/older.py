"""Jobs whose truth is an older version's: finding them, and clearing them to be run again."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.store.chunks import Chunks
from pipeline.store.layout import Layout
from pipeline.store.migration import OLDER_TRUTH
from pipeline.store.variables import FINISHED, VARIABLES
from textfiles.errors import first_few

Mask = NDArray[np.bool_]


def jobs_of(scenarios: Mask, layout: Layout) -> Mask:
    others = [k for k, dim in enumerate(layout.outer) if dim not in layout.scenario_dims]
    return np.broadcast_to(np.expand_dims(scenarios, others), layout.shape("status"))


def older_jobs_remark(
    system: str, layout: Layout, older_truth: Mask, status: NDArray[Any]
) -> str | None:
    if not (jobs := jobs_of(older_truth, layout) & np.isin(status, FINISHED)).any():
        return None
    faults = [fault for fault, own in zip(layout.outer["fault"], jobs, strict=True) if own.any()]
    return (
        f"{system}: the {jobs.sum():,} jobs on {first_few(faults)} have an older version's truth; "
        f"{OLDER_TRUTH}. Add rerun_older=true to the command to run them again."
    )


def clear(chunks: Chunks, scenarios: Mask) -> None:
    """Make these scenarios and their jobs pending. The jobs go first, and each status first."""
    for per_job, chosen in ((True, jobs_of(scenarios, chunks.layout)), (False, scenarios)):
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
