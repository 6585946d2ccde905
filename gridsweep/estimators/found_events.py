"""What an estimator that is not told the event has found."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

Kind = Literal["branch", "reclosure", "machine", "injection", "nothing"]

_CHANGES = {
    "branch": "branch {} tripped",
    "reclosure": "branch {} closed again",
    "machine": "the machine at bus {} tripped",
    "injection": "the load or generation at bus {} stepped",
    "nothing": "no lasting change",
}
_WORTH_NAMING = 0.02  # a probability
_MOST_NAMED = 8


class Candidate(NamedTuple):
    """A lasting change that may explain an event."""

    kind: Kind
    place: str  # a branch's label, a machine's site, or a bus
    probability: float

    def __str__(self) -> str:
        sure = "over 99%" if self.probability > 0.99 else f"{self.probability:.0%}"
        return f"{_CHANGES[self.kind].format(self.place)} ({sure})"


@dataclass
class FoundEvent:
    """An event that an estimator found. `str` gives it as a sentence.

    Attributes:
        began: in seconds on the clock of the frames; None if it was before the first frame.
        cleared: the time of the first frame with the grid as it stayed.
        faulted_buses: the likeliest first; none if there was no fault.
        candidates: each lasting change's `kind`, `place` and `probability`, the likeliest first;
            none while the event is under way.
        is_explained: the likeliest leaves little of the step in the phasors.
        is_tentative: the PMUs were too few to place the fault.
    """

    began: float | None
    cleared: float | None = None
    faulted_buses: tuple[int, ...] = ()
    candidates: tuple[Candidate, ...] = ()
    is_explained: bool = True
    is_tentative: bool = False

    @property
    def is_likely_nothing(self) -> bool:
        """Whether it very probably left the grid as it was."""
        return any(c.kind == "nothing" and c.probability > 0.9 for c in self.candidates)

    def __str__(self) -> str:
        if self.began is None:
            when = "Before the first frame"
        elif self.cleared is None:
            return f"At {self.began:.3f} s an event began, and had not ended by the last frame."
        elif self.faulted_buses:
            buses = " or ".join(map(str, self.faulted_buses))
            where = "" if self.is_tentative else f" at or near bus {buses}"
            when = f"A fault{where} from {self.began:.3f} to {self.cleared:.3f} s"
        else:
            when = f"An event at {self.began:.3f} s"
        named = [c for k, c in enumerate(self.candidates) if not k or c.probability > _WORTH_NAMING]
        doubt = " The PMUs are too few to be sure of this." if self.is_tentative else ""
        return f"{when}: {', or '.join(map(str, named[:_MOST_NAMED]))}.{doubt}"

    def as_record(self) -> dict[str, Any]:
        """Return it as plain values, as a store keeps it."""
        return asdict(self) | {"candidates": [c._asdict() for c in self.candidates]}
