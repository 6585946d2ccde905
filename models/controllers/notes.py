"""The notes on controllers that are not simulated as their records have them."""

from collections.abc import Iterable, Sequence

from models import model_kinds
from models.case import Machine, Unit
from numerics.arrays import Array
from textfiles.errors import first_few

_MOST_NAMED = 4  # machines in one note


def located(note: str, machines: Iterable[Unit]) -> str:
    """End a note with its machines' buses, and their ids unless those are 1."""
    places = (f"{m.bus}" if m.unit in ("", "1") else f"{m.bus} (unit {m.unit})" for m in machines)
    return f"{note}, at bus {first_few(dict.fromkeys(places), _MOST_NAMED)}"


def stand_in_note(
    kind: str, what: str, machines: Sequence[Machine], members: list[int], sizes: Array, unit: str
) -> str:
    """Say what stands in for some machines' controllers, and how much of the grid those are.

    Args:
        what: their model, and why it is not used.
        members: indices into `machines`.
        sizes: each machine's, in that `unit`, which is MW or MVA.
    """
    stand_in = "nothing" if kind == model_kinds.STABILISER else f"the generic {kind}"
    share = sizes[members].sum() / (sizes.sum() or 1)
    note = f"{stand_in} stands in for {what}: {share:.1%} of the {unit}"
    return located(note, (machines[m] for m in members))
