"""What a tuning run's report says of its searches."""

from typing import Any

import pandas as pd

from pipeline.config.labels import canonical
from pipeline.config.tune import TWIN
from pipeline.report.contents import Part, Plot, Report
from pipeline.report.formats import Table, as_csv, figure
from textfiles.errors import first_few

SCORE_NAMES = {"crps": "CRPS", "error_index": "error index"}


def add_tuning(report: Report, tuning: dict[str, Any], summary: pd.DataFrame) -> None:
    searches = tuning["searches"]
    score = SCORE_NAMES[tuning["score"]]
    faults = "; ".join(f"{name}'s {first_few(used)}" for name, used in tuning["faults"].items())
    budget = max(len(search["trials"]) for search in searches.values())
    fact = (
        f"Each filter had {budget} trials, scored by the {score} of angle and speed on {faults}, "
        f"with seed {first_few(tuning['seeds'])}. The verdict is from other faults and seeds."
    )
    tables = [_gain_table(searches, summary), _settings_table(searches)]
    part = Part("tuning", [fact], tables=tables, plots=lambda: _plots(searches, score))
    first, *others = report.sections.items()
    report.sections = dict([first, ("Tuning", [part]), *others])
    for answer in report.answers:
        answer.caveats.append(
            f"Each filter had {budget} trials, on other faults and seeds than these."
        )
    report.screen += [fact, *(table.as_text() for table in tables)]
    report.csv["trials.csv"] = as_csv(_trials(searches))


def _trials(searches: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        {"filter": name, "trial": number, "best": number == search["best"]}
        | {key: trial[key] for key in ("faults", "failed", "score")}
        | {f"setting.{key}": canonical(value) for key, value in trial["values"].items()}
        for name, search in searches.items()
        for number, trial in enumerate(search["trials"])
    )


def _gain_table(searches: dict[str, Any], summary: pd.DataFrame) -> Table:
    rows = []
    for system, of_system in summary[summary["state_type"] == "delta"].groupby(
        "system", sort=False
    ):
        groups = of_system.groupby("filter", observed=True)
        means = groups["mean"].mean()
        counts = groups[["failed", "runs"]].sum()
        for name, search in searches.items():
            pair = [name, TWIN.format(name)]
            failed = (f"{failed} of {runs}" for failed, runs in counts.loc[pair].to_numpy())
            whole = sum(t["faults"] == search["trials"][0]["faults"] for t in search["trials"])
            stopped = str(len(search["trials"]) - whole)
            rows.append([str(system), name, *map(figure, means[pair]), *failed, stopped])
    header = ["System", "Filter", "Angle (rad)", "Tuned", "Failed", "Tuned", "Trials stopped early"]
    note = "The mean error index over the runs that finished, with any extra axes pooled."
    return Table("gains", "Before and after, on the other faults", header, rows, note, 2)


def _settings_table(searches: dict[str, Any]) -> Table:
    rows = []
    for name, search in searches.items():
        chosen = search["trials"][search["best"]]["values"]
        ablations = search["ablations"]
        harm = {key: (loss["failed"], loss["score"] or 0) for key, loss in ablations.items()}
        for key in sorted(harm, key=harm.__getitem__, reverse=True):
            value = chosen[key]
            (failed, ratio) = harm[key]
            text = figure(value) if isinstance(value, float) else canonical(value)
            effect = (
                f"{failed} more failed" if failed > 0 else f"x {figure(ratio)}" if ratio else "-"
            )
            rows.append([name, key, text, effect])
        if not ablations:
            rows.append([name, "(no trial did better)", "", ""])
    note = (
        "The last column is the score with that one setting put back as it was, over the tuned "
        "filter's, on up to four of the faults that were tuned on. At 1, it did not matter."
    )
    header = ["Filter", "Setting", "Chosen", "Without it"]
    return Table("settings", "What was changed, and what mattered", header, rows, note, 3)


def _plots(searches: dict[str, Any], score: str) -> list[Plot]:
    from pipeline.report.tuning_plots import plot_progress

    caption = (
        "Each trial's score on the faults that it ran, as the geometric mean of angle's and "
        "speed's, and the best so far. A hollow marker was stopped early, and a cross had a "
        "failed run."
    )
    return [Plot("progress", caption, plot_progress(searches, score))]
