"""All that an estimator is told, besides its case, its channels and its frames."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridsweep.estimators.options import DiagonalPrior, Drift, EnsemblePrior, FilterChoice
from models.case import Case
from models.dynamics.fidelity import Fidelity, ModelOptions
from models.dynamics.paper import state_labels
from models.pmus.channels import Channels
from models.pmus.noise import FIRST_GUESS
from numerics.arrays import Array


@dataclass(frozen=True)
class SharedModel:
    """What is known where the truth is the filters' own model, as in the paper."""

    step_variance: Array  # its Q for one step, of the paper's states
    steps_per_frame: int
    step: float  # seconds
    steps: int
    noise_share: float  # of a state's largest change in a step

    def frame_variance(self, case: Case, labels: list[str]) -> Array:
        """Return Q's diagonal for a frame, for these states; 0 for one that the truth lacks."""
        by_label = dict(zip(state_labels(case), self.step_variance, strict=True))
        return self.steps_per_frame * np.array([by_label.get(label, 0.0) for label in labels])


@dataclass(frozen=True, kw_only=True, eq=False)
class FilterInputs:
    """docs/configuration.md has the settings of the same names. None is the estimator's default."""

    filter: FilterChoice
    prior: DiagonalPrior | EnsemblePrior
    drift: Drift
    substeps: int | str
    fidelity: Fidelity  # `estimator.machines`
    unknown_inputs: bool
    own_controllers: bool  # the case's, and not generic ones
    inverter_models: bool  # in the grid-wide filters, and not unknown injections alone
    adaptive: bool
    process_noise: str | float
    noise_from: str
    parameter_uncertainty: float | None
    load_uncertainty: float | Literal["auto"]
    calibration_uncertainty: float | Literal["auto"]
    divergence_limit: float

    # These describe the data.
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
    def truths_noise(self) -> SharedModel | None:
        """The shared model, if its Q is to be used."""
        return self.shared_model if self.noise_from == "truth" else None

    @property
    def finds_noise(self) -> tuple[bool, bool]:
        """Whether the voltages' noise, and the currents', is to be found from the data."""
        voltage = isinstance(self.noise_std, str)
        return voltage, self.current_noise_std == "auto" or (voltage and not self.current_noise_std)

    def model_options(self, substeps: int) -> ModelOptions:
        return ModelOptions(
            self.period, substeps, self.unknown_inputs, self.own_controllers, self.branch
        )

    def stated_noise(self, case: Case, channels: Channels) -> Array:
        """Return each channel's standard deviation.

        Unless it is given, a current has the voltages', on its machine's base if that is larger.
        """
        if isinstance(self.noise_std, np.ndarray):
            return self.noise_std.copy()
        voltage = self.noise_std if isinstance(self.noise_std, float) else FIRST_GUESS
        if isinstance(self.current_noise_std, float):
            return np.where(channels.is_voltage, voltage, self.current_noise_std)
        # The last entry is for the channels that are at no machine.
        bases = np.array([machine.mva / case.base_mva for machine in case.machines] + [1.0])
        currents = voltage * np.maximum(bases[channels.machines], 1)
        return np.where(channels.is_voltage, voltage, currents)
