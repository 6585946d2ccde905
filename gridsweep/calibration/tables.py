"""validation.csv and parameters.csv as data frames, each with a further column `machine`."""

import numpy as np
import pandas as pd

from gridsweep.calibration.results import Results
from gridsweep.calibration.variables import TRADES_OFF, Verdict

VALUE_COLUMNS = ("stated", "fitted", "low", "high")


def validation_rows(results: Results) -> pd.DataFrame:
    """Return a row for each machine and event that it has. Powers are in MW, Mvar and MVA."""
    machines, events = at = np.nonzero(results["event_verdict"] != Verdict.no_data)
    verdicts, mva = results["event_verdict"][at], results["mva"][machines]
    columns = {
        "bus": results["bus"][machines],
        "unit": results["unit"][machines].tolist(),
        "event": [results.labels["event"][k] for k in events],
        "machine": [results.labels["machine"][k] for k in machines],
        "verdict": [Verdict(code).text for code in verdicts],
        "misfit": results["misfit"][at],
        "at_fault": np.where(verdicts == Verdict.fails, results["at_fault"][machines], "").tolist(),
        "response": results["response"][at] * mva,
    }
    for name in ("error", "noise", "fitted_error", "left_out_error"):
        if name in results.arrays:
            for signal, values in zip(results.labels["signal"], results[name][at].T, strict=True):
                columns[f"{signal}_{name}"] = values if signal == "efd" else values * mva
    if "oscillation_hz" in results.arrays:  # which stores up to format 4 lack
        is_forced = verdicts == Verdict.forced
        columns |= {
            "forced_hz": np.where(is_forced, results["oscillation_hz"][at], np.nan),
            "forced_since": np.where(is_forced, results["oscillation_began"][at], np.nan),
            "forced_by": np.where(is_forced, results["forced_by"][at], "").tolist(),
            "forced_size": np.where(is_forced, results["forced_size"][at], np.nan),
        }
        columns |= {
            name: results[name][at] for name in ("oscillation_hz", "energy_flow", "unexplained")
        }
    return pd.DataFrame(columns)


def parameter_rows(results: Results) -> pd.DataFrame:
    """Return a row for each parameter in the dynamics file, with those that it trades off with."""
    names = [key.partition(".")[2] for key in results.labels["parameter"]]
    rows = []
    for k, site in enumerate(results.labels["machine"]):
        models, covariance = results["model"][k], results["covariance"][k]
        deviations = np.sqrt(np.diag(covariance))
        is_tied = abs(covariance) > TRADES_OFF * np.outer(deviations, deviations)
        for j in np.flatnonzero(results["in_file"][k]).tolist():
            owner = results.owner(k, j)
            others = [
                f"{models[i]} {names[i]}{_of_neighbour(results.owner(k, i), owner)}"
                for i in np.flatnonzero(is_tied[j]).tolist()
                if i != j
            ]
            values = [results[name][k, j] for name in (*VALUE_COLUMNS, "determined")]
            place = [*owner, models[j], names[j]]
            rows.append([*place, *values, "; ".join(others), site])
    header = ["bus", "unit", "model", "parameter", *VALUE_COLUMNS, "determined", "trades_off_with"]
    return pd.DataFrame(rows, columns=[*header, "machine"])


def _of_neighbour(other: tuple[int, str], owner: tuple[int, str]) -> str:
    bus, unit = other
    return "" if other == owner else f" of unit {unit}" + f" at bus {bus}" * (bus != owner[0])


def mean_rows(results: Results) -> pd.DataFrame:
    """Return a row for each parameter that several of a plant's units have, with their mean."""
    names = [f"mean_{name}" for name in (*VALUE_COLUMNS, "determined")]
    rows = []
    for k, j in np.argwhere(np.isfinite(results.arrays.get("mean_stated", np.zeros((0, 0))))):
        model, _, parameter = results.labels["mean"][j].partition(".")
        place = [results["bus"][k], results["unit"][k], model, parameter]
        rows.append(
            [*place, *(results[name][k, j] for name in names), results.labels["machine"][k]]
        )
    header = ["bus", "unit", "model", "parameter", *VALUE_COLUMNS, "determined", "machine"]
    return pd.DataFrame(rows, columns=header)


def unit_rows(results: Results) -> pd.DataFrame:
    """Return a row for each event of each unit that is an inverter, or that has a neighbour."""
    header = ["bus", "unit", "event", "mva", "p", "p_std", "seconds_at_limit", "machine"]
    if "member_p" not in results.arrays:
        return pd.DataFrame(columns=header)
    is_shared = (results["member_bus"] > 0).sum(axis=1)[:, None, None] > 1
    is_shown = np.isfinite(results["member_p"]) & is_shared | np.isfinite(results["member_limited"])
    rows = [
        [results["member_bus"][k, j], results["member_unit"][k, j], results.labels["event"][e]]
        + [results["member_mva"][k, j]]
        + [results[f"member_{name}"][k, e, j] for name in ("p", "p_std", "limited")]
        + [results.labels["machine"][k]]
        for k, e, j in np.argwhere(is_shown)
    ]
    return pd.DataFrame(rows, columns=header)
