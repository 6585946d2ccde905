"""Samples that each have a time and a tag, laid out with a column for each tag."""

from dataclasses import replace

import numpy as np

from gridsweep.limits import MAX_VALUES
from gridsweep.recordings.sheet import Choice, Sheet, are_few
from gridsweep.recordings.timestamps import seconds_from_clearing
from numerics.arrays import Array, Indices
from textfiles.errors import InputError

_SAME_FRAME = 0.3  # of a tag's own period


def widened(
    moments: Sheet,
    moment: Indices,
    tags: list[str],
    samples: Array,
    flags: list[str],
    choose: Choice,
) -> Sheet:
    """Turn a table with a row for each sample into one with a row for each frame.

    `samples` has a value and then its `flags` in each row. `moment` is each one's row among
    the `moments`, or -1 if its time could not be read.
    """
    columns: dict[str, int] = {}
    column = np.array([columns.setdefault(name, len(columns)) for name in tags])
    sources = {name: (k, 0) for name, k in columns.items()}
    for position, kind in enumerate(flags, 1):
        sources |= {f"{name}:{kind}": (k, position) for name, k in columns.items()}
    names = choose(list(sources))
    order = np.flatnonzero(moment >= 0)[np.argsort(column[moment >= 0], kind="stable")]
    by_tag = np.split(order, np.searchsorted(column[order], np.arange(1, len(columns))))

    times = seconds_from_clearing(moments.stamps, None, moments.path)[0]
    busiest = max((by_tag[sources[name][0]] for name in names), key=len, default=order)
    frame, shown = _frames(times, times[moment[busiest]])
    if len(shown) * len(names) > MAX_VALUES:
        raise InputError(
            f"{moments.path}: its tags share few times, which makes over {MAX_VALUES:,.0f} values"
        )
    values = np.full((len(shown), len(names)), np.nan)
    used = 0
    conflicts = 0
    for into, (k, position) in zip(values.T, map(sources.__getitem__, names), strict=True):
        rows = frame[moment[by_tag[k]]]
        tag_values = samples[by_tag[k], position]
        into[rows[::-1]] = tag_values[::-1]  # so that the first of a repeat stands
        used = used + len(tag_values)
        conflicts = conflicts + int((abs(into[rows] - tag_values) > 0).sum())
    if not are_few(conflicts, used):
        raise InputError(
            f"{moments.path}: {conflicts:,} values differ from another of their tag at the same "
            "time; did a spreadsheet drop the fractions of a second?"
        )
    counted = {
        "times moved slightly, to join the other tags' in their frame": len(times) - len(shown),
        "repeated values that differed from the first, which was kept": conflicts,
    }
    findings = moments.findings + [f"{what}: {count:,}" for what, count in counted.items() if count]
    stamps = [moments.stamps[k] for k in shown]
    lines = moments.lines[shown]
    return replace(
        moments,
        header=list(sources),
        names=names,
        values=values,
        stamps=stamps,
        lines=lines,
        findings=findings,
    )


def _frames(times: Array, one_tags_times: Array) -> tuple[Indices, Indices]:
    """Group times into frames.

    Each time's frame, and the time that stands for each frame; PMUs' stamps differ a little.
    """
    periods = np.diff(np.unique(one_tags_times))
    order = np.argsort(times, kind="stable")
    reach = _SAME_FRAME * np.median(periods) if len(periods) else 0
    starts = np.flatnonzero(np.diff(times[order], prepend=-np.inf) > reach)
    ends = np.append(starts[1:], len(times))
    if (
        len(starts) == len(times)
        or (times[order[ends - 1]] - times[order[starts]]).max() > 2 * reach
    ):
        return (np.arange(len(times)),) * 2
    frame = np.empty(len(times), np.int64)
    frame[order] = np.repeat(np.arange(len(starts)), ends - starts)
    return frame, order[(starts + ends - 1) // 2]
