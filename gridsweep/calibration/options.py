"""The options of a validation or a calibration."""

from typing import Annotated

from pydantic import Field

from textfiles.settings import Section

Sites = Annotated[list[int | str], Field(min_length=1)]
Names = Annotated[list[str], Field(min_length=1)]
Tolerance = Annotated[float, Field(gt=0, le=1)]
EventLength = Annotated[float, Field(ge=1, le=600)]
EventCount = Annotated[int, Field(ge=1, le=100)]
PmuError = Annotated[float, Field(ge=0, le=0.1)]
Spread = Annotated[float, Field(ge=1e-4, le=1)]


class Options(Section):
    """The keyword arguments of `validate` and `calibrate`. Each has the commands' default.

    A parameter is named as in `H` or `EXDC2.KA`. A model's name, or `machine`, `exciter`,
    `governor` or `stabiliser`, stands for all of its parameters.

    Attributes:
        machines: the buses of those to test, such as `[4, "23:2"]`; by default all with a PMU.
        tolerance: of the misfit, as a share of the plant's response.
        event_length: seconds from each disturbance; the commands' `events.length`.
        most_events: from one recording; the commands' `events.most`.
        calibration_uncertainty: of a PMU's gain and phase.
        spread: how far each parameter may be off, as a relative standard deviation.
        spreads: the same for named parameters.
        parameters: those that may be changed; by default all.
        fixed: those that are known to be right.
    """

    machines: Sites | None = None
    tolerance: Tolerance = 0.1
    event_length: EventLength = 15.0
    most_events: EventCount = 8
    calibration_uncertainty: PmuError = 0.003
    spread: Spread = 0.1
    spreads: dict[str, Spread] = Field(default_factory=dict)
    parameters: Names | None = None
    fixed: list[str] = Field(default_factory=list)
