"""Which filter is the most accurate, and which cannot be told from it."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridsweep.estimators.variables import Status
from pipeline.config.labels import canonical
from pipeline.report.results import STATE_NAMES, axes_of, runs_of
from pipeline.store.reading import labels
from pipeline.store.variables import FINISHED
from textfiles.errors import first_few

_RESAMPLES = 2000
_FEW_FAULTS = 8
_FAR_OUTSIDE = 3
_BELIEVABLE = 0.85  # coverage
_OWN_MODEL = "The truth is the filters' own model."  # all that format 1 has
_COLUMNS = ["filter", "verdict", "failed", "mean", "difference", "low", "high", "interrupted"]


def compare_filters(
    results: xr.Dataset, state_type: str = "delta", at_pmus: bool = False
) -> pd.DataFrame:
    """The filters in order of merit, on the scenarios that all of them have run.

    Fewer runs that failed or were `interrupted`, by a restart or by frames with no estimate, come
    first, and then a lower mean error index. `difference` is the mean
    excess over the best filter in the same scenarios, and `low` to `high` its 95% bootstrap
    interval over faults. `verdict` is one of: best, indistinguishable, less accurate, fails
    more, never finished, uses later data. Extra axes are pooled; select a value to part them.

    With `at_pmus`, only the machines that have a PMU count. Without, a filter that estimates
    no others is left out, unless every machine has one.
    """
    runs = runs_of(results).query("ran")
    if at_pmus:
        runs[state_type] = runs[f"at_pmus_{state_type}"]
    else:
        runs = runs[~runs["filter"].isin(partial_filters(results))]
    scenario = ["fault", "seed", *axes_of(results)]
    sizes = runs.groupby(scenario, observed=True)["filter"].transform("size")
    runs = runs[sizes == runs["filter"].nunique()]
    if runs.empty:
        return pd.DataFrame(columns=_COLUMNS)
    errors = runs.set_index([*scenario, "filter"])[state_type].unstack("filter")
    table = runs.groupby("filter", observed=True).agg(
        failed=("failed", "sum"), interrupted=("interrupted", "sum"), mean=(state_type, "mean")
    )
    known = results.attrs.get("filters", {})
    table["later"] = [known.get(name, {}).get("uses_later_data", False) for name in table.index]
    table["incomplete"] = table["failed"] + table["interrupted"]
    table = table.sort_values(["later", "incomplete", "failed", "mean"], kind="stable")
    best = table.index[0]
    rows = []
    for name, row in table.iterrows():
        difference, low, high = _paired(errors[name] - errors[best])
        if np.isnan(row["mean"]):
            verdict = "never finished"
        elif row["later"]:
            verdict = "uses later data"
        elif name == best:
            verdict = "best"
        elif (
            row["incomplete"] > table["incomplete"].iloc[0]
            or row["failed"] > table["failed"].iloc[0]
        ):
            verdict = "fails more"
        else:
            verdict = "less accurate" if low > 0 else "indistinguishable"
        rows.append(
            (name, verdict, row["failed"], row["mean"], difference, low, high, row["interrupted"])
        )
    return pd.DataFrame(rows, columns=_COLUMNS)


def partial_filters(results: xr.Dataset) -> list[str]:
    """Return the filters that leave some of the machines out."""
    names = [
        name
        for name, about in results.attrs.get("filters", {}).items()
        if about.get("only_at_pmus")
    ]
    return names if results.attrs.get("has_machines_without_pmu") else []


def _paired(differences: "pd.Series[float]") -> tuple[float, float, float]:
    by_fault = differences.groupby("fault", observed=True).mean().dropna().to_numpy()
    # Filters that are the same in exact arithmetic differ by rounding, which is no difference.
    by_fault = np.where(abs(by_fault) < 1e-10, 0.0, by_fault)
    if len(by_fault) < 2:
        return by_fault[0] if len(by_fault) else np.nan, np.nan, np.nan
    random = np.random.default_rng(0)
    picks = (
        random.integers(len(by_fault), size=(100, len(by_fault))) for _ in range(_RESAMPLES // 100)
    )
    low, high = np.percentile([by_fault[pick].mean(axis=1) for pick in picks], [2.5, 97.5])
    return by_fault.mean(), low, high


def listed(names: Any) -> str:
    *others, last = map(str, names)
    return f"{', '.join(others)} and {last}" if others else last


def as_good(comparison: pd.DataFrame) -> list[str]:
    """The best filter, and those that cannot be told from it."""
    return [*comparison["filter"][comparison["verdict"].isin(["best", "indistinguishable"])]]


def truths_of(details: dict[str, Any]) -> list[str]:
    return list(details.get("truths") or [_OWN_MODEL])


def finishing_sentences(results: xr.Dataset) -> list[str]:
    runs = runs_of(results)
    runs["astray"] = runs["whole_turn_errors"] > 0
    counts = runs.groupby("filter", observed=False)[
        ["ran", "failed", "astray", "interrupted", "restarts"]
    ].sum()
    ran = counts[counts["ran"] > 0]
    if ran.empty:
        return ["No job has finished yet."]
    sound = ran.index[ran["failed"] + ran["interrupted"] == 0]
    sentences = [
        f"Always finished: {listed(sound)}." if len(sound) else "No filter always finished."
    ]
    for column, what in (
        ("failed", "Failed"),
        ("astray", "Finished with an angle a whole turn off"),
    ):
        rows = ran[ran[column] > 0].iterrows()
        if names := [f"{name} ({row[column]} of {row['ran']} runs)" for name, row in rows]:
            sentences.append(f"{what}: {listed(names)}.")
    shares = runs.groupby("filter", observed=False)["unestimated"].mean()
    if names := [
        f"{name} ({row['interrupted']} of {row['ran']} runs; {row['restarts']:,} restarts, and "
        f"{shares[name]:.1%} of frames with no estimate)"
        for name, row in ran[ran["interrupted"] > 0].iterrows()
    ]:
        sentences.append(
            f"Interrupted, and scored only on the frames that have an estimate: {listed(names)}."
        )
    return sentences


def truth_sentences(results: xr.Dataset) -> list[str]:
    """What the reader of a mean must know about the events and the machines in it."""
    sentences = []
    if (lost := results["lost_synchronism"].values).any():
        faults = [
            f for f, of_fault in zip(labels(results, "fault"), lost, strict=True) if of_fault.any()
        ]
        status = results["scenario_status"].values
        scored = int((lost & (status == Status.ok)).sum())
        sentences.append(
            f"The truth lost synchronism in {lost.sum():,} of {np.isin(status, FINISHED).sum():,} "
            f"scenarios ({first_few(faults)}), of which {scored:,} are in the means."
        )
    states = [label.rpartition("_") for label in labels(results, "state")]
    if area := results.attrs.get("area"):
        states = [state for state in states if int(state[2]) in area]
        sentences.append(f"Only the area's {len(area):,} machines are estimated and scored.")
    kinds = Counter(state[0] for state in states)
    if 0 < (classical := kinds["delta"] - kinds["eq_prime"]) < kinds["delta"]:
        sentences.append(
            f"Of the {kinds['delta']:,} machines in the means of angle and speed, {classical:,} "
            f"{'is' if classical == 1 else 'are'} classical."
        )
    return sentences


def accuracy_sentence(
    comparisons: list[pd.DataFrame], state_type: str, where: str = ""
) -> str | None:
    """What comparisons that have the same verdicts say, or None if they have no best filter."""
    if (comparison := comparisons[0]).empty or (best := comparison.iloc[0])["verdict"] != "best":
        return None
    quantity, unit = STATE_NAMES[state_type]
    means = sorted(comparison["mean"].iloc[0] for comparison in comparisons)
    error = " to ".join(dict.fromkeys(f"{mean:.3g}" for mean in (means[0], means[-1])))
    sentence = f"Most accurate in {quantity.lower()}{where}: {best['filter']}, at {error} {unit}"
    if best["failed"]:
        sentence += f" over the runs that it finished ({best['failed']} failed)"
    if best["interrupted"]:
        sentence += f", though {best['interrupted']} of its runs were interrupted"
    sentence += "."
    if len(ties := comparison["filter"][comparison["verdict"] == "indistinguishable"]):
        return f"{sentence} {listed(ties)} cannot be told from it."
    rivals = comparison["verdict"].isin(["less accurate", "fails more", "never finished"]).any()
    return f"{sentence} Every other filter is less accurate or fails more." if rivals else sentence


def crps_sentences(results: xr.Dataset) -> list[str]:
    comparison = compare_filters(results, "crps_delta")
    if len(comparison) < 2 or (best := comparison.iloc[0])["verdict"] != "best":
        return []
    ties = comparison["filter"][comparison["verdict"] == "indistinguishable"]
    tied = f" {listed(ties)} cannot be told from it." if len(ties) else ""
    return [
        f"Best angle and band together (CRPS): {best['filter']}, at {best['mean']:.3g} rad.{tied}"
    ]


def band_verdicts(summary: pd.DataFrame) -> pd.DataFrame:
    """Judge each filter's bands.

    By filter, its row with the worst coverage of angles and speeds. Its `bands` are sound,
    narrow, or lost: a few runs that are far outside their bands hardly show in the coverage.
    """
    rows = summary[summary["state_type"].isin(["delta", "omega"]) & summary["coverage"].notna()]
    worst = rows.loc[rows.groupby("filter", observed=True)["coverage"].idxmin()].set_index("filter")
    excess = (rows["mean"] / rows["band"]).groupby(rows["filter"], observed=True).max()
    flaws = [worst["coverage"] < _BELIEVABLE, excess.reindex(worst.index) > _FAR_OUTSIDE]
    return worst.assign(bands=np.select(flaws, ["narrow", "lost"], "sound"))


def band_sentences(summary: pd.DataFrame, axes: list[str]) -> list[str]:
    worst = band_verdicts(summary)
    overconfident = [
        f"{name} ({row['coverage']:.0%} of {STATE_NAMES[row['state_type']][0].lower()} "
        "errors" + "".join(f", at {axis} = {canonical(row[axis])}" for axis in axes) + ")"
        for name, row in worst[worst["bands"] == "narrow"].iterrows()
    ]
    lost, sound = ([*worst.index[worst["bands"] == kind]] for kind in ("lost", "sound"))
    sentences = []
    if lost:
        sentences.append(
            "Bands that cannot be believed, since some runs are so far outside them that "
            f"the mean error is over {_FAR_OUTSIDE} times the band: {listed(lost)}."
        )
    if overconfident:
        sentences.append(
            "Bands that cannot be believed, holding far fewer than 95% of errors: "
            f"{listed(overconfident)}."
        )
    if sound:
        sentences.append(
            f"Bands that hold {_BELIEVABLE:.0%} or more of angle and speed errors: {listed(sound)}."
        )
    return sentences


def caveats(results: xr.Dataset, best: str | None) -> list[str]:
    known = results.attrs.get("filters", {})
    notes = []
    if best in known:
        # A filter for each machine has none of these.
        given = {
            repr([about["prior"], about["process_noise"], about["substeps"]])
            for about in known.values()
            if not about.get("only_at_pmus")
        }
        if len(given) > 1:
            notes.append(
                "The filters were not all given the same prior, substeps and process noise, "
                "so a lead may come from those and not from the recursion."
            )
    if later := [name for name, about in known.items() if about["uses_later_data"]]:
        notes.append(f"Left out of the contest, for using later data: {listed(later)}.")
    if best and (faults := results.sizes["fault"]) < _FEW_FAULTS:
        notes.append(
            f"With only {faults} fault{'s' if faults > 1 else ''} to resample, "
            "take this as a first look."
        )
    return notes
