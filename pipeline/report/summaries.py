"""The numbers in summary.csv and timing.csv."""

import pandas as pd
import xarray as xr

from pipeline.report.results import axes_of, runs_of, state_types
from pipeline.store.variables import FINISHED

_SCORES = ["coi_angle_error", "convergence_time", "nees", "nees_in_band", "nis", "nis_in_band"]
_SCORES += ["unestimated"]
_COUNTS = ["ran", "failed", "missing", "unconverged", "whole_turn_errors"]
_COUNTS += ["interrupted", "restarts", "lost_synchronism"]


def error_summary(results: xr.Dataset) -> pd.DataFrame:
    """A row for each filter, state type and value of the extra axes.

    `mean`, `std`, `median` and the scores are over the runs that finished. `runs` counts
    those and the `failed` ones; `missing` counts jobs that are pending or raised an error.
    `interrupted` counts finished runs with `restarts` or with frames left `unestimated`, and
    `lost_synchronism` the runs whose truth did.
    """
    runs = runs_of(results)
    keys = [*axes_of(results), "filter"]
    runs["missing"] = ~runs["status"].isin(FINISHED)
    runs["unconverged"] = runs["ok"] & runs["convergence_time"].isna()
    runs["lost_synchronism"] &= ~runs["missing"]
    groups = runs.groupby(keys, observed=False)
    shared = groups[_COUNTS].sum().rename(columns={"ran": "runs"}).join(groups[_SCORES].mean())
    shared = shared.join(groups[["nees", "nis"]].median().add_suffix("_median"))
    parts = [
        groups[kind]
        .agg(["mean", "std", "median"])
        .join(shared)
        .assign(
            system=results.attrs.get("system", ""),
            state_type=kind,
            bound=groups[f"bound_{kind}"].mean(),
            mean_at_pmus=groups[f"at_pmus_{kind}"].mean(),
            coverage=groups[f"coverage_{kind}"].mean(),
            band=groups[f"band_{kind}"].mean(),
            crps=groups[f"crps_{kind}"].mean(),
            crps_at_pmus=groups[f"crps_at_pmus_{kind}"].mean(),
            median_machine=groups[f"median_machine_{kind}"].mean(),
        )
        for kind in state_types(results)
    ]
    table = pd.concat(parts).reset_index().sort_values(keys, kind="stable", ignore_index=True)
    first = ["system", "filter", "state_type", "mean", "std", "median", "runs", "failed"]
    first += [*keys[:-1], "missing", "bound"]
    return table[first + [column for column in table if column not in first]]


def timing_summary(results: xr.Dataset) -> pd.DataFrame:
    """A row for each filter. Seconds are those of runs that finished; the rest is of all runs."""
    runs = runs_of(results).query("ran")
    runs["finished_seconds"] = runs["seconds"].where(runs["ok"])
    runs["covered"] = runs["frames"] * runs["frame_period"]
    groups = runs.groupby("filter", observed=False)
    sums = groups[["seconds", "frames", "covered", "ran", "failed"]].sum()
    table = pd.DataFrame(
        {
            "seconds_mean": groups["finished_seconds"].mean(),
            "seconds_std": groups["finished_seconds"].std(),
            "seconds_per_frame": sums["seconds"] / sums["frames"],
            "frame_period": sums["covered"] / sums["frames"],
            "share_of_frame_period": sums["seconds"] / sums["covered"],
            "repairs": groups["repairs"].mean(),
            "repaired_frames": groups["repaired_frames"].mean(),
            "downweighted": groups["downweighted"].mean(),
            "runs": sums["ran"],
            "failed": sums["failed"],
        }
    ).reset_index()
    table.insert(0, "system", results.attrs.get("system", ""))
    return table
