"""The report on a recording: estimates, and whether to believe them."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridsweep.estimators.fit_quality import all_warnings, normalised_innovations, pmu_fits
from gridsweep.estimators.variables import Status
from numerics.chi_square import chi_square_band
from pipeline.report import machines
from pipeline.report.contents import Answer, Part, Plot, Report
from pipeline.report.formats import Table, as_csv, as_sentence, figure
from pipeline.store.reading import labels, open_results
from textfiles.errors import first_few

_SUSPECT_SHARE = 0.01
_SUSPECT_SPREAD = 2.0
_MOST_EVENTS = 20
_NO_PROOF = (
    "A good fit does not prove the angles: wrong figures of a machine shift its angle unseen. "
    "pipeline.calibrate can test them."
)


def recording_report(folder: Path, attributes: dict[str, Any]) -> Report:
    results = open_results(folder).load()
    config = attributes["config"]
    ((system, details),) = attributes["details"]["systems"].items()
    findings = _findings(results)
    if (events := attributes.get("events")) is not None:
        findings += events[:_MOST_EVENTS] or ["No event was found."]
        if len(events) > _MOST_EVENTS:
            findings.append(f"The store has {len(events) - _MOST_EVENTS:,} more events.")
    oscillations = [as_sentence(found["text"]) for found in results.attrs.get("oscillations", [])]
    findings += oscillations
    suspects = _suspects(results)
    fits = pmu_fits(results)
    table = machines.fit_table(results, fits)
    findings.append(f"Suspect channels: {len(suspects.rows) or 'none'}.")
    opening = Part(
        system,
        findings=findings,
        notes=details["notes"] + attributes["findings"],
        tables=[suspects],
    )
    each = Part(system, tables=[table], cards=lambda: machines.machine_cards(results, fits))
    csv = {}
    if "appended" not in attributes:  # a live run has written its own, and may have more frames
        estimates = pd.DataFrame(results["estimate"].values, columns=labels(results, "state"))
        estimates.insert(0, "time", results["time"].values.round(9))
        csv["estimates.csv"] = as_csv(estimates)
    event = (
        ""
        if results.attrs.get("only_at_pmus") or events is not None
        else f"; tripped branch: {config['event']['branch']}"
    )
    answer = Answer(
        system,
        _sentence(results, fits),
        machines.fit_scorecard(results, fits),
        [*(events or [])[:2], *oscillations[:3], _NO_PROOF],
        lambda: _first_plot(results),
    )
    return Report(
        title=f"{results.attrs['filter']} on {source_name(config)}",
        subtitle=f"System {system}{event}",
        sections={
            "Findings": [opening],
            "Figures": [Part(system, plots=lambda: _plots(results))],
            "Machines": [each],
        },
        csv=csv,
        screen=["\n".join(findings), *([suspects.as_text(12)] if suspects.rows else [])],
        warnings=all_warnings(results, fits, attributes.get("warnings", [])),
        answers=[answer],
    )


def _sentence(results: xr.Dataset, fits: pd.DataFrame) -> str:
    name = results.attrs["filter"]
    time = results["time"].values
    if results["status"].item() != Status.ok:
        return f"{name} did not finish, and its later estimates are blank."
    kinds = Counter(label.rpartition("_")[0] for label in labels(results, "state"))
    counts = {"machine": kinds["delta"], "inverter": kinds["ip"]}
    units = " and ".join(f"{n:,} {noun}{'s' * (n > 1)}" for noun, n in counts.items() if n)
    done = f"{name} estimated {units} over {time[-1] - time[0]:.3g} s"
    oscillations = results.attrs.get("oscillations", [])
    if forced := {f["site"]: f["frequency"] for f in oscillations if f["cause"] == "forced"}:
        places = first_few(f"bus {site} ({hertz:.2f} Hz)" for site, hertz in forced.items())
        done = f"An oscillation is forced at {places}. {done}"
    if poor := int((fits["misfit"] > 1).sum()):
        return f"{done}, but its model fits poorly at {poor:,} of {len(fits):,} PMUs."
    if unjudged := int(fits["misfit"].isna().sum()):
        return f"{done}, but its fit cannot be judged at {unjudged:,} of {len(fits):,} PMUs."
    return f"{done}, and its model fits the data at every PMU."


def _first_plot(results: xr.Dataset) -> Plot:
    from pipeline.report.recording_plots import plot_estimates

    caption = "The machines that move most, with bands of two standard deviations."
    return Plot("answer", caption, plot_estimates(results, is_small=True))


def _plots(results: xr.Dataset) -> list[Plot]:
    from pipeline.report import recording_plots

    return [
        Plot(
            "estimates",
            "Estimates with bands of two standard deviations, for the machines that move most.",
            recording_plots.plot_estimates(results),
        ),
        Plot(
            "innovations",
            "Each measurement less its prediction. Dots mark samples that were down-weighted.",
            recording_plots.plot_innovations(results),
        ),
        Plot(
            "nis",
            "NIS stays near its band when the case, the event and the noise levels fit.",
            recording_plots.plot_nis(results),
        ),
    ]


def _findings(results: xr.Dataset) -> list[str]:
    name = results.attrs["filter"]
    status = Status(results["status"].item())
    frames = results.sizes["time"]
    time = results["time"].values
    findings = [
        f"{name} estimated {results.sizes['state']} states in {frames:,} frames, from "
        f"{time[0]:.3f} to {time[-1]:.3f} s."
    ]
    if status != Status.ok:
        findings = [f"{name} did not finish."]
    if results.attrs["uses_later_data"]:
        findings.append("This is a smoother: each estimate uses later data too.")
    if known := results["nis"].notnull().values.nonzero()[0].tolist():
        ratio = results["nis"].values[known]
        low, high = chi_square_band(results["innovation"].count("channel").values[known])
        inside = np.mean((low <= ratio) & (ratio <= high))
        findings.append(
            f"The median NIS per channel is {figure(np.median(ratio))}, and {inside:.0%} of "
            "frames are in its 95% band."
        )
    return findings


def _suspects(results: xr.Dataset) -> Table:
    normalised = pd.DataFrame(normalised_innovations(results).to_pandas())
    spread = (normalised**2).mean() ** 0.5
    bias = normalised.mean()
    flagged = results["suspect"].sum("time").to_pandas()
    missing = results["measurement"].isnull().sum("time").to_pandas()
    share = flagged / normalised.count().clip(lower=1)
    suspect_rows = spread[
        (spread > _SUSPECT_SPREAD) | ((share > _SUSPECT_SHARE) & (flagged > 2))
    ].sort_values(ascending=False)
    sites = dict(zip(labels(results, "channel"), labels(results, "site"), strict=True))
    rows = [
        [c, sites[c], figure(spread[c]), figure(bias[c], 2), str(flagged[c]), str(missing[c])]
        for c in suspect_rows.index
    ]
    note = (
        f"Channels whose innovations have an RMS above {_SUSPECT_SPREAD:g} standard deviations, "
        f"or with over {_SUSPECT_SHARE:.0%} of samples down-weighted. e is voltage and i current; "
        "r and i are real and imaginary."
    )
    return Table(
        "suspects",
        "Suspect channels",
        ["Channel", "Bus", "RMS", "Mean", "Down-weighted", "Missing"],
        rows,
        note,
        2,
    )


def source_name(config: dict[str, Any]) -> str:
    """Name the stream, the file, or the files side by side, that an estimate is of."""
    if source := config.get("source"):
        return str(source)
    paths = config["recording"]["path"]
    return first_few(
        [Path(path).name for path in ([paths] if isinstance(paths, str) else paths)], 2
    )
