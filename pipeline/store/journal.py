"""How finished work reaches the store's shared chunks.

A worker flushes a job's bulk chunks, and then leaves the job's small values in a
journal file of its own. The driver folds those files into the store, status last,
and deletes them. Whatever a dead driver left unfolded, the next one folds.
"""

import json
import uuid
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridsweep.estimators.variables import Status
from pipeline.store.chunks import Chunks
from pipeline.store.files import flush_to_disk, replace_file
from pipeline.store.layout import Index
from pipeline.store.variables import FINISHED, VARIABLES


class Record(NamedTuple):
    system: str
    index: Index  # type: ignore[assignment]
    values: dict[str, Any]  # a job's hold `status`, and a scenario's `scenario_status`


def error_record(system: str, job: Index, message: str) -> Record:
    return Record(system, job, {"status": Status.error, "message": " ".join(message.split())[:500]})


def append(journal: Path, records: list[Record], staging: Path) -> None:
    text = json.dumps(records, default=lambda value: value.item())
    replace_file(journal / f"{uuid.uuid4().hex}.json", text.encode(), staging)


def fold(journal: Path, groups: dict[str, Chunks]) -> None:
    files = list(journal.glob("*.json"))
    by_chunk: dict[tuple[str, str, Index], list[tuple[Index, dict[str, Any]]]] = defaultdict(list)
    for file in files:
        for system, index, values in json.loads(file.read_bytes()):
            status = "status" if "status" in values else "scenario_status"
            chunk, within = zip(
                *map(divmod, index, groups[system].layout.outer_chunk(status)), strict=True
            )
            by_chunk[status, system, chunk].append((within, values))
    # Scenarios first, so that no job is ever marked finished without its scenario.
    for (status, system, chunk), entries in sorted(by_chunk.items(), key=lambda item: item[0]):
        _fold_chunk(groups[system], status, chunk, entries)
    for file in files:
        file.unlink()


def _fold_chunk(
    chunks: Chunks, status: str, chunk: Index, entries: list[tuple[Index, dict[str, Any]]]
) -> None:
    # A job may be reported twice when its worker is lost; a result outranks an error.
    finished = np.isin(chunks.read(status, chunk), FINISHED)
    entries = sorted(
        (entry for entry in entries if not finished[entry[0]]),
        key=lambda e: e[1][status] in FINISHED,
    )
    if not entries:
        return
    written: list[Path] = []
    for name, variable in VARIABLES.items():
        if variable.bulk or variable.per_job != VARIABLES[status].per_job:
            continue
        (chunks.group / name).mkdir(exist_ok=True)  # a store of format 1 lacks some
        array = chunks.read(name, chunk)
        for within, values in entries:
            array[within] = values.get(name, variable.fill)
        if name == status:
            flush_to_disk(written)
            written.clear()
        written.append(chunks.write(name, chunk, array))
    flush_to_disk(written)
