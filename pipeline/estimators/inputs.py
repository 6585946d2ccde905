"""All that an estimator is told, besides its case, its channels and its frames."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from models.case import Case
from models.channels import Channels
from models.operating_point import Array
from models.pmu_noise import FIRST_GUESS
from pipeline.config import schema
from pipeline.config.estimate import EstimateSettings


@dataclass(frozen=True)
class SharedModel:
    """What is known where the truth is the filters' own model, as in the paper."""

    step_variance: Array  # its Q for one step, of the paper's states
    steps_per_frame: int
    step: float  # seconds
    steps: int
    noise_share: float  # of a state's largest change in a step


@dataclass(frozen=True, kw_only=True, eq=False)
class FilterInputs:
    """docs/configuration.md has the settings of the same names. None is the estimator's default."""

    name: str
    filter: schema.Filter
    prior: schema.DiagonalPrior | schema.EnsemblePrior
    drift: schema.Drift
    substeps: int | str
    detailed: bool
    unknown_inputs: bool
    own_controllers: bool
    adaptive: bool
    process_noise: str | float
    noise_from: str
    parameter_uncertainty: float | None
    load_uncertainty: float | Literal["auto"]
    calibration_uncertainty: float | Literal["auto"]
    divergence_limit: float

    frame_rate: float
    noise_std: Array | float | Literal["auto"] | None  # an array has one for each channel
    current_noise_std: float | Literal["auto"] | None = None
    incomplete: frozenset[int] = frozenset()  # machines whose PMU is known to lack a phasor
    branch: int | None  # that tripped at time 0
    finds_event: bool = False  # nothing is told of it
    start_time: float = 0.0  # of the first frame
    own_reference: bool = True  # the data's angles, and their frequency, need not be the case's
    shared_model: SharedModel | None = None
    seed: int = 0  # of the prior
    filter_seed: int = 0

    @classmethod
    def of(
        cls, name: str, settings: schema.Experiment | EstimateSettings, **data: Any
    ) -> "FilterInputs":
        """From a sweep's settings or a recording's, and the fields that describe the `data`."""
        own, given = settings.filters[name], settings.estimator.model_dump()
        shares_model = data.get("shared_model") is not None
        noise = own.process_noise or given.get("process_noise", "frame")

        def chosen(key: str, on_own_model: Any, on_others: Any) -> Any:
            if (setting := given.get(key, "auto")) != "auto":
                return setting
            return on_own_model if shares_model else on_others

        detailed = chosen("machines", "simple", "detailed") == "detailed"
        unknown_inputs = chosen("unknown_inputs", False, True)
        calibration = data.pop("calibration_uncertainty", 0.0)
        if given["calibration_uncertainty"] is not None:
            calibration = given["calibration_uncertainty"]
        own_controllers = chosen("controllers", "generic", "own") == "own"
        return cls(
            name=name,
            filter=own,
            prior=own.prior or settings.prior,
            drift=settings.drift,
            substeps=own.substeps or given["substeps"],
            detailed=detailed,
            unknown_inputs=unknown_inputs,
            own_controllers=own_controllers and detailed and unknown_inputs,
            adaptive=chosen("adaptive", False, True),
            process_noise="frame" if noise == "step" and not shares_model else noise,
            noise_from=chosen("noise_from", "truth", "ensemble"),
            parameter_uncertainty=given["parameter_uncertainty"],
            load_uncertainty=given["load_uncertainty"],
            calibration_uncertainty=calibration,
            divergence_limit=given["divergence_limit"],
            **data,
        )

    @property
    def period(self) -> float:
        return 1 / self.frame_rate

    @property
    def takes_case_as_exact(self) -> bool:
        """Whether the loads, the PMUs' calibration and the event are all said to be known."""
        return not (self.load_uncertainty or self.calibration_uncertainty or self.finds_event)

    @property
    def process_noise_factor(self) -> float:
        return 1.0 if isinstance(self.process_noise, str) else self.process_noise

    @property
    def finds_noise(self) -> tuple[bool, bool]:
        """Whether that of the voltages, and of the currents, is to come from the data."""
        voltage = isinstance(self.noise_std, str)
        return voltage, self.current_noise_std == "auto" or (voltage and not self.current_noise_std)

    def stated_noise(self, case: Case, channels: Channels) -> Array:
        """By channel. A current has the voltages', on its machine's base if that is larger."""
        if isinstance(self.noise_std, np.ndarray):
            return self.noise_std.copy()
        voltage = self.noise_std if isinstance(self.noise_std, float) else FIRST_GUESS
        current = self.current_noise_std
        levels = current if isinstance(current, float) else voltage * channel_sizes(case, channels)
        return np.where(channels.is_voltage, voltage, levels)


def channel_sizes(case: Case, channels: Channels) -> Array:
    """In pu: a machine's base for its current, if that is larger, and otherwise 1."""
    bases = np.array([machine.mva / case.base_mva for machine in case.machines] + [1.0])
    return np.where(channels.is_voltage, 1.0, np.maximum(bases[channels.machines], 1))
