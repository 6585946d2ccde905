"""The estimators' settings that have several parts. docs/configuration.md describes each key."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field

from textfiles.settings import Amount, Positive, Seconds, Section


@dataclass(frozen=True)
class FilterChoice:
    """A filter as its YAML file has it."""

    name: str
    method: str
    options: dict[str, Any]  # the method's keyword arguments
    overrides: tuple[str, ...] = ()  # which of `OVERRIDABLE` it sets for itself

    @property
    def place(self) -> str:
        """The filter's key in the settings, for messages."""
        return f"filters.{self.name}"


OVERRIDABLE = ("prior", "substeps", "process_noise")


class Drift(Section):
    """How far each kind of state may stray from the model in a second; see conf/drift.yaml."""

    delta: Positive
    omega: Positive
    flux: Positive
    tm: Positive
    efd: Positive
    reference: Positive
    remainder: Positive
    load: Positive
    inverter: Positive
    model: Amount
    swing: Amount


class DiagonalPrior(Section):
    """Independent errors about the equilibrium, as in the paper."""

    kind: Literal["diagonal"]
    name: str
    description: str = ""
    delta_std: Positive
    omega_std: Positive
    flux_std: Positive


class EnsemblePrior(Section):
    """The spread of simulated faults on the branch that tripped. Each pair is a range."""

    kind: Literal["ensemble"]
    name: str
    description: str = ""
    members: Annotated[int, Field(ge=2, le=10_000)]
    reactance: Annotated[list[Positive], Field(min_length=2, max_length=2)]
    near_clearing: Annotated[list[Seconds], Field(min_length=2, max_length=2)]
    far_delay: Annotated[list[Seconds], Field(min_length=2, max_length=2)]


class LocalOptions(Section):
    """The options of `local`. A drift is a standard deviation over one second."""

    torque_drift: Positive = 0.015
    field_drift: Positive = 0.5
    reference_drift: Positive = 0.001
    flux_drift: Positive = 0.001
    angle_drift: Positive = 0.0005
    speed_drift: Positive = 0.005
    outlier_threshold: Annotated[float, Field(gt=1, le=1e15)] = 5.0
    field_noise: Positive = 0.02
    speed_noise: Positive = 1e-4
    longest_gap: Positive = 0.5
