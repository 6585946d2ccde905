"""The error for input that a user can mend."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the place."""


def nearest(name: object, valid: Iterable[object]) -> str:
    """A hint that names the valid choice most like `name`."""
    choices = [str(choice) for choice in valid]
    if not choices:
        return "there are none"
    folded = {choice.lower(): choice for choice in choices}
    closest = folded[difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0)[0]]
    listing = f" (valid: {', '.join(choices)})" if 1 < len(choices) <= 6 else ""
    return f"did you mean '{closest}'?{listing}"


def first_few(names: Iterable[object], most: int = 8, separator: str = ", ") -> str:
    """A list for a message, which counts what it leaves out."""
    texts = [str(name) for name in names]
    shown = separator.join(texts[:most])
    return f"{shown}{separator}and {len(texts) - most:,} more" if len(texts) > most else shown
