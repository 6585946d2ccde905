"""Each machine's fit, and its own small charts."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from gridsweep.estimators.fit_quality import (
    POOR_NIS,
    POOR_SHARE,
    STRAINED,
    known_mean,
    normalised_innovations,
)
from numerics.chi_square import BAND
from pipeline.report.charts import banded_chart
from pipeline.report.contents import Card
from pipeline.report.formats import Table, figure
from pipeline.report.results import STATE_NAMES
from pipeline.store.reading import labels

_MOST_CARDS = 500


def _verdict(misfit: float) -> str:
    return "no data" if np.isnan(misfit) else "poor" if misfit > 1 else "good"


def fit_table(results: xr.Dataset, fits: pd.DataFrame) -> Table:
    noise = np.full((4, len(fits)), np.nan)
    if "noise_found" in results:
        noise[:, : results.sizes["machine"]] = results["noise_found"].values
    rows = [
        [
            row["machine"] or "-",
            row["site"],
            _verdict(row["misfit"]),
            figure(row["nis"], 2),
            f"{row['strained']:.0%}",
            f"{row['outliers']:,}",
            f"{row['missing']:,}",
            *(figure(level, 2) for level in noise[:, row["column"]]),
        ]
        for row in fits.to_dict("records")
    ]
    header = [
        "Machine",
        "Bus",
        "Fit",
        "NIS",
        "Strained",
        "Outliers",
        "Missing",
        "V along",
        "V across",
        "I along",
        "I across",
    ]
    note = (
        f"Strained: the share of frames in which the process noise had to be over {STRAINED:g} "
        f"times its usual size. The fit is poor beyond {POOR_SHARE:.0%}, or with a NIS above "
        f"{POOR_NIS:g}. The last four are the noise found along and across each phasor, in pu."
    )
    return Table("machines", "Each PMU's fit and noise", header, rows, note, 3)


def fit_scorecard(results: xr.Dataset, fits: pd.DataFrame) -> Table:
    states = labels(results, "state")
    rows = []
    for row in fits.to_dict("records"):
        band = np.nan
        if (label := f"delta_{row['machine']}") in states:
            variance = pd.Series(results["variance"].values[:, states.index(label)]).median()
            band = BAND * np.sqrt(abs(variance))
        counts = f"{row['outliers']:,}", f"{row['missing']:,}"
        rows.append(
            [
                row["site"],
                row["machine"] or "-",
                _verdict(row["misfit"]),
                figure(row["nis"], 2),
                figure(band, 2),
                *counts,
            ]
        )
    header = ["Bus", "Machine", "Fit", "NIS", "Angle's band (rad)", "Bad frames", "Missing"]
    note = (
        "NIS is near 1 where the data are as far from the model as their noise explains. The band "
        "is the usual half-width of the 95% interval."
    )
    return Table("scorecard", "PMUs, worst fit first", header, rows, note, 3)


def machine_cards(results: xr.Dataset, fits: pd.DataFrame) -> list[Card]:
    time = results["time"].values
    squares = normalised_innovations(results).values ** 2
    states = {label: k for k, label in enumerate(labels(results, "state"))}
    mean, variance = results["estimate"].values, results["variance"].values
    measured = results["measurement"].values
    plants = results.attrs.get("plants", {})
    cards = []
    for row in fits[:_MOST_CARDS].to_dict("records"):
        charts = []
        column = row["column"]
        channels = row["channels"]
        units = plants.get(row["site"], [row["machine"]])
        for number, (kind, (name, unit)) in product(units, STATE_NAMES.items()):
            if (k := states.get(f"{kind}_{number}")) is not None:
                values = mean[:, k]
                if kind == "delta":
                    # Against the terminal voltage, or its drift would hide all else.
                    voltage = measured[:, channels[0]] + 1j * measured[:, channels[1]]
                    name = "Load angle"
                    values = np.angle(np.exp(1j * values) * voltage.conj())
                title = f"{name}{f' of unit {number}' * (len(units) > 1)} ({unit})"
                charts.append(banded_chart(title, time, values, 2 * np.sqrt(abs(variance[:, k]))))
        charts.append(
            banded_chart(
                "Innovation (standard deviations)", time, np.sqrt(known_mean(squares[:, channels]))
            )
        )
        if row["machine"] and "widening" in results:
            charts.append(
                banded_chart(
                    "Process noise (log10 of its factor)",
                    time,
                    np.log10(results["widening"].values[:, column]),
                )
            )
        what = f"Machine {row['machine']}" if row["machine"] else "The substation"
        if len(units) > 1 or f"ip_{row['machine']}" in states:
            what = "The plant"
        title = f"{what} at bus {row['site']}: {_verdict(row['misfit'])} fit"
        cards.append(Card(title, charts))
    return cards
