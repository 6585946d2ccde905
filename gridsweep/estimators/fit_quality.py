"""How well a run's model fits its data, judged from the run's dataset alone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from gridsweep.estimators.variables import Status
from numerics.arrays import Array
from textfiles.errors import first_few

STRAINED = 10.0  # a factor on the process noise
POOR_SHARE = 0.1  # of frames that are strained
POOR_NIS = 3.0  # for each channel
_LARGEST_NIS = 25.0  # that a frame counts with, so that a few outliers do not decide


def normalised_innovations(results: xr.Dataset) -> xr.DataArray:
    """Return each innovation in its own predicted standard deviations."""
    variance = results["innovation_variance"]
    return results["innovation"] / variance.where(variance > 0) ** 0.5


def pmu_fits(results: xr.Dataset) -> pd.DataFrame:
    """Return a row for each PMU, worst fit first. A `misfit` over 1 is a poor fit.

    A PMU at a substation has no machine.
    """
    suspect = results["suspect"].values
    missing = np.isnan(results["measurement"].values)
    squares = normalised_innovations(results).values ** 2
    rows = []
    for column, ((machine, site), channels) in enumerate(_channels_by_pmu(results).items()):
        strained = 0.0
        if machine and "widening" in results:
            strained = float(np.mean(results["widening"].values[:, column] > STRAINED))
        nis = pd.Series(known_mean(squares[:, channels]))
        rows.append(
            {
                "column": column,
                "machine": machine,
                "site": site,
                "channels": channels,
                "nis": nis.clip(upper=_LARGEST_NIS).mean(),
                "strained": strained,
                "outliers": suspect[:, channels].any(axis=1).sum(),
                "missing": missing[:, channels].any(axis=1).sum(),
            }
        )
    fits = pd.DataFrame(rows)
    fits["misfit"] = np.fmax(fits["strained"] / POOR_SHARE, fits["nis"] / POOR_NIS)
    return fits.sort_values("misfit", ascending=False, na_position="first", kind="stable")


def all_warnings(results: xr.Dataset, fits: pd.DataFrame, of_estimator: Sequence[str]) -> list[str]:
    """Put the warnings of a failure and of a poor fit around the estimator's own."""
    warnings = []
    status = Status(results["status"].item())
    if status != Status.ok:
        warnings.append(
            f"{results.attrs['filter']} {status.name} at frame {results['stop_frame'].item()}: "
            f"{results.attrs['message']}. Later estimates are blank."
        )
    if results["nis"].to_pandas().median() > POOR_NIS:
        warnings.append(
            "The recording does not fit the model, so the bands are too narrow. Check the "
            "case, the branch, the clearing time, the units and pmu.noise_std."
        )
    warnings += of_estimator
    if len(poor := fits["site"][fits["misfit"] > 1]):
        causes = "the case and the event"
        if results.attrs.get("only_at_pmus"):
            causes = "the machine's figures, the map and the step-up transformer"
        warnings.append(
            f"The fit is poor for {len(poor)} of {len(fits)} PMUs (bus {first_few(poor)}): the "
            f"model does not explain their data, and their bands may be too narrow. Check {causes}."
        )
    return warnings


def known_mean(values: Array) -> Array:
    """Return the mean of each row's finite values; NaN if it has none."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis=1) / np.isfinite(values).sum(axis=1))


def _channels_by_pmu(results: xr.Dataset) -> dict[tuple[str, str], list[int]]:
    """Group the channels by their machine's number, if any, and their site; machines first."""
    pmus: dict[tuple[str, str], list[int]] = {}
    pairs = zip(results["channel"].values.tolist(), results["site"].values.tolist(), strict=True)
    for k, (label, site) in enumerate(pairs):
        place = label.rpartition("_")[2]
        pmus.setdefault((place if place.isdigit() else "", site), []).append(k)
    return dict(sorted(pmus.items(), key=lambda item: not item[0][0]))
