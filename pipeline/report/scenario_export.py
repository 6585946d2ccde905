"""A sweep's scenario, written as a recording in our own layout."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from gridsweep.estimators.variables import Status
from pipeline.config.labels import canonical
from pipeline.store.reading import labels, open_results
from textfiles.errors import InputError, nearest


def export_scenario(folder: Path, csv: Path, choices: list[str]) -> None:
    chosen = {key: value for key, _, value in (choice.partition("=") for choice in choices)}
    results = open_results(folder, chosen.pop("system", None))
    if "scenario_status" not in results:
        raise InputError(f"{folder} holds a recording's estimate, not a sweep")
    dims = list(map(str, results["scenario_status"].dims))
    for key in chosen.keys() - dims:
        raise InputError(f"unknown key '{key}'; {nearest(key, ['system', *dims])}")
    for dim in dims:
        offered = [canonical(label) for label in labels(results, dim)]
        if (label := chosen.setdefault(dim, offered[0])) not in offered:
            raise InputError(f"{dim}: the store has no '{label}'; {nearest(label, offered)}")
        results = results.isel({dim: offered.index(label)})
    if results["scenario_status"].item() != Status.ok:
        raise InputError(f"{folder}: that scenario has not been simulated yet")

    measured = results["measurement"].to_pandas()[results["truth"].notnull().all("state").values]
    table = {"time": measured.index.to_numpy()}
    places = dict.fromkeys(label[4:] for label in measured)
    sites = {place: site for place, site in results.attrs["sites"].items() if place in places}
    sites |= {place: place.removeprefix("bus") for place in places if place not in sites}
    for (place, site), (channel, name) in itertools.product(sites.items(), ("ev", "ii")):
        real, imaginary = (measured.get(f"{channel}_{part}_{place}") for part in "ri")
        # A bus's voltage has the name of its machine's, which comes first.
        if real is not None and real.notna().any() and f"{site}_{name}m" not in table:
            phasor = (real + 1j * imaginary).to_numpy()
            table[f"{site}_{name}m"] = abs(phasor)
            table[f"{site}_{name}a"] = np.angle(phasor, deg=True)
    if csv.exists():
        raise InputError(f"{csv} exists, and is left alone")
    csv.write_text(
        pd.DataFrame(table).to_csv(index=False, float_format="%.6f", lineterminator="\n")
    )
    print(
        f"Wrote {len(measured):,} frames of {', '.join(f'{k}={v}' for k, v in chosen.items())} to "
        f"{csv}"
    )
