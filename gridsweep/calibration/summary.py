"""A validation or a calibration in a sentence, with its caveats. The results are worst first."""

import numpy as np

from gridsweep.calibration.results import Results
from gridsweep.calibration.variables import Verdict
from textfiles.errors import first_few


def share(value: float) -> str:
    """Write a misfit as a percentage."""
    if np.isnan(value):
        return "-"
    return "over 999%" if value > 9.99 else f"{value:.0%}"


def remarks(results: Results, name: str) -> list[str]:
    """Give each line of the machines' `notes` or `doubts` once, with the buses that it is for."""
    sites: dict[str, list[str]] = {}
    for site, text in zip(results.labels["machine"], results[name].tolist(), strict=True):
        for remark in text.splitlines():
            sites.setdefault(remark, []).append(site)
    return [f"At bus {first_few(where)}, {remark}." for remark, where in sites.items()]


def of_validation(results: Results, tolerance: float) -> tuple[str, list[str]]:
    """Return the sentence and the caveats of a validation."""
    verdicts = results["verdict"]
    count = len(verdicts)
    passing = results.sites(verdicts == Verdict.passes)
    failing = results.sites(verdicts == Verdict.fails)
    mild = results.sites(verdicts == Verdict.too_mild)
    untested = results.sites(verdicts == Verdict.not_tested)

    sentence = f"The models of {len(passing):,} of {count:,} machines match the recordings"
    if len(mild) == count:
        sentence = "The recordings are too mild to test any machine's model"
    elif len(untested) == count:
        sentence = "No machine's model could be tested"
    elif untested:
        sentence += f", and that at bus {first_few(untested)} could not be tested"
    if failing:
        sentence += f"; the worst is at bus {failing[0]}"
        if parts := str(results["at_fault"][verdicts == Verdict.fails][0]):
            sentence += f", where the fault seems to lie with the {parts.partition(',')[0]}"

    caveats = [
        f"A model fails if its misfit, or the error of a figure, is over {tolerance:.0%}. "
        "No standard sets that limit.",
        *remarks(results, "doubts"),
    ]
    if mild and passing + failing:
        caveats.append(f"No event is strong enough to test the model at bus {first_few(mild)}.")
    if passing:
        caveats.append("A pass says nothing of what these events did not stir, such as a limit.")
    return f"{sentence}.", caveats


def of_calibration(results: Results, file: str) -> tuple[str, list[str]]:
    """Return the sentence and the caveats of a calibration that is written to that file."""
    caveats = [f"{remark} Nothing is vouched for there." for remark in remarks(results, "doubts")]
    is_subtransient = np.array(results.labels["parameter"]) == "machine.xd_subtransient"
    sites = results.sites(np.asarray(results.is_changed[:, is_subtransient].any(axis=1)))
    if sites and file.endswith(".dyr"):
        caveats.append(
            f"At bus {first_few(sites)}, {file} has a new x''. Put the same value in the RAW "
            "file's ZSORCE (ZX), since PSS/E needs the two to agree."
        )
    if results["determined"].any() and np.isnan(results["left_out_error"]).all():
        caveats.append("With one event, the fit could not be checked on another.")
    return _outcome(results, file), caveats


def _outcome(results: Results, file: str) -> str:
    determined = results["determined"]
    has_any = determined.any(axis=1)
    machines = f"{has_any.sum():,} of {len(determined):,} machines"
    if not has_any.any():
        return f"No figure was determined, so {file} has the stated ones."
    if not results.is_changed.any():
        return f"The recordings confirm the stated figures at {machines}, so {file} keeps them."
    before = share(np.median(results.largest("misfit")[has_any]))
    after = share(np.median(results.largest("fitted_misfit")[has_any]))
    return (
        f"The recordings determine {determined.sum():,} of {results['in_file'].sum():,} figures, "
        f"at {machines}, and their median misfit goes from {before} to {after}."
    )
