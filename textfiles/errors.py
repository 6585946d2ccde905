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
    closest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0)[0]
    listing = f" (valid: {', '.join(choices)})" if 1 < len(choices) <= 6 else ""
    return f"did you mean '{closest}'?{listing}"
