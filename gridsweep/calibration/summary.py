"""A validation or a calibration in a sentence, with its caveats. The results are worst first."""

import numpy as np

from gridsweep.calibration.results import Results
from gridsweep.calibration.variables import AFTER_FAULT, Verdict
from textfiles.errors import first_few

_SAME_TONE = 0.02  # the share by which two plants' frequencies may differ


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


def _noun(results: Results) -> str:
    """Call them machines if each is one."""
    has_inverters = np.isfinite(results.arrays.get("member_limited", np.nan)).any()
    return "plant" if has_inverters or len(results.labels.get("member", [])) > 1 else "machine"


def oscillation_remarks(results: Results) -> list[str]:
    """Say what each verdict on an oscillation rests on, or that no plant here drives one."""
    if "oscillation_notes" not in results.arrays:
        return []
    found = remarks(results, "oscillation_notes")
    is_suspect = np.isin(results["event_verdict"], [Verdict.forced, Verdict.undecided])
    for event, label in enumerate(results.labels["event"]):
        frequencies = results["oscillation_hz"][:, event]
        alike = abs(frequencies[:, None] / frequencies - 1) < _SAME_TONE
        if not is_suspect[:, event].any() and (count := alike.sum(axis=1).max()) > 1:
            frequency = np.median(frequencies[alike[alike.sum(axis=1).argmax()]])
            found.append(
                f"In {label}, {count} plants oscillate at {frequency:.2f} Hz and none of those "
                "measured forces that: its source has no PMU here, or it is a mode of the grid."
            )
    return found


def _forcings(results: Results) -> str:
    named = {}
    for row, event in np.argwhere(results["event_verdict"] == Verdict.forced):
        site, by = results.labels["machine"][row], results["forced_by"][row, event]
        named[site] = f"bus {site} ({by}, {results['oscillation_hz'][row, event]:.2f} Hz)"
    return f"An oscillation is forced at {first_few(named.values())}"


def of_validation(results: Results, tolerance: float) -> tuple[str, list[str]]:
    """Return the sentence and the caveats of a validation."""
    verdicts = results["verdict"]
    count = len(verdicts)
    passing = results.sites(verdicts == Verdict.passes)
    failing = results.sites(verdicts == Verdict.fails)
    mild = results.sites(verdicts == Verdict.too_mild)
    untested = results.sites(verdicts == Verdict.not_tested)
    forced = results.sites(verdicts == Verdict.forced)
    undecided = results.sites(verdicts == Verdict.undecided)

    sentence = f"The models of {len(passing):,} of {count:,} {_noun(results)}s match the recordings"
    if len(mild) == count:
        sentence = f"The recordings are too mild to test any {_noun(results)}'s model"
    elif len(untested) == count:
        sentence = f"No {_noun(results)}'s model could be tested"
    elif untested:
        sentence += f", and that at bus {first_few(untested)} could not be tested"
    if failing:
        sentence += f"; the worst is at bus {failing[0]}"
        if parts := str(results["at_fault"][verdicts == Verdict.fails][0]):
            sentence += f", where the fault seems to lie with the {parts.partition(',')[0]}"

    if later := results.sites(np.array([AFTER_FAULT in notes for notes in results["notes"]])):
        sentence += f". At bus {first_few(later)}, only the time after a fault is judged"
    if undecided:
        sentence += f". At bus {first_few(undecided)}, an oscillation may be forced"
    if forced:
        sentence = f"{_forcings(results)}. {sentence}"

    caveats = [
        *oscillation_remarks(results),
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
    caveats = oscillation_remarks(results) + caveats
    is_subtransient = [key.endswith(".xd_subtransient") for key in results.labels["parameter"]]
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
    machines = f"{has_any.sum():,} of {len(determined):,} {_noun(results)}s"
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
