"""The progress of each filter's search."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pipeline.report.style import log_scale, look, new_figure, styled

_MOST_COLUMNS = 3


@styled
def plot_progress(searches: dict[str, Any], score: str) -> Figure:
    columns = min(len(searches), _MOST_COLUMNS)
    rows = -(-len(searches) // columns)
    figure = new_figure(0.6 + 2.2 * rows)
    for position, (name, search) in enumerate(searches.items()):
        axes = figure.add_subplot(rows, columns, position + 1)
        trials = search["trials"]
        scores = np.array([trial["score"] for trial in trials], float)
        failed = np.array([trial["failed"] for trial in trials])
        whole = np.array([trial["faults"] == trials[0]["faults"] for trial in trials])
        ranks = [*zip(~whole, failed, np.nan_to_num(scores, nan=np.inf), strict=True)]
        leaders = [min(range(k + 1), key=ranks.__getitem__) for k in range(len(trials))]
        colour = look(name)["color"]
        axes.step(range(len(trials)), scores[leaders], where="post", color=colour)
        for chosen, marker, fill in (
            (whole & (failed == 0), "o", "full"),
            (~whole & (failed == 0), "o", "none"),
            (failed > 0, "x", "full"),
        ):
            axes.plot(np.flatnonzero(chosen), scores[chosen], marker, fillstyle=fill, color=colour)
        # A trial with no finished run has no score to stand at.
        lost = np.flatnonzero(np.isnan(scores))
        top = axes.get_xaxis_transform()
        axes.plot(lost, np.full(len(lost), 0.97), "x", color=colour, transform=top)
        log_scale(axes)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(title=name, xlabel="Trial", ylabel="" if position % columns else score)
    return figure
