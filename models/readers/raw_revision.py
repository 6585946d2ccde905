"""Which revision of the RAW format a file has, whether or not its header says."""

import re

from models.readers.psse_fields import Fields
from textfiles.errors import InputError
from textfiles.lines import is_number

REVISIONS = (*range(23, 27), *range(29, 37))
LAST_WITH_TAPS_IN_BRANCHES = 26
_IN_A_COMMENT = re.compile(r"(?:PSS\W?(?:\(\w+\))?E\W?|rawd|rev(?:ision)?\W*)(\d\d)\b", re.I)


def check_revision(revision: int, place: str) -> int:
    if revision not in REVISIONS:
        raise InputError(
            f"{place}: revision {revision} is not read; save it as 23 to 26, or 29 to 36"
        )
    return revision


def guess_revision(header: str, bus: Fields) -> int:
    """Guess a RAW file's revision.

    From the layout of the first bus, and among those with that layout, the header's comment.
    """
    comment = _IN_A_COMMENT.search(header.partition("/")[2])
    named = int(comment[1]) if comment else None
    if not is_number(bus.text(0)) or bus.text(0) == "0":  # system-wide data
        if named and named >= 34:
            return named
        raise InputError(f"{bus.place}: expected a bus; state the revision in the first line")
    if bus.text(1) in ("1", "2", "3", "4") and "." in bus.text(7) and "." in bus.text(3):
        return 23
    has_shunts = any("." in bus.text(k) or bus.text(k) == "0" for k in (4, 5))
    if "." in bus.text(7) or (len(bus.values) in (7, 9, 13) and not has_shunts):
        return named if named and named > 30 else 33
    return named if named and 23 < named <= 30 else 30


def has_taps_in_branches(branch: Fields) -> bool:
    """Fields for a ratio and an angle put a shunt where later revisions have a status."""
    no_ratio = len(branch.values) > 15 and not branch.text(9) and not branch.text(10)
    return branch.text(15) in ("0", "1") and (
        "." in branch.text(13) or (no_ratio and branch.text(13) in ("", "0"))
    )
