"""validation.csv and parameters.csv as data frames, each with a further column `machine`."""

import numpy as np
import pandas as pd

from gridsweep.calibration.results import Results
from gridsweep.calibration.variables import Verdict

TRADES_OFF = 0.7  # a correlation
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
    return pd.DataFrame(columns)


def parameter_rows(results: Results) -> pd.DataFrame:
    """Return a row for each parameter in the dynamics file, with those that it trades off with."""
    names = [key.partition(".")[2] for key in results.labels["parameter"]]
    rows = []
    for k, site in enumerate(results.labels["machine"]):
        models, covariance = results["model"][k], results["covariance"][k]
        deviations = np.sqrt(np.diag(covariance))
        is_tied = abs(covariance) > TRADES_OFF * np.outer(deviations, deviations)
        for j in np.flatnonzero(results["in_file"][k]):
            others = [f"{models[i]} {names[i]}" for i in np.flatnonzero(is_tied[j]) if i != j]
            values = [results[name][k, j] for name in (*VALUE_COLUMNS, "determined")]
            place = [results["bus"][k], results["unit"][k], models[j], names[j]]
            rows.append([*place, *values, "; ".join(others), site])
    header = ["bus", "unit", "model", "parameter", *VALUE_COLUMNS, "determined", "trades_off_with"]
    return pd.DataFrame(rows, columns=[*header, "machine"])
