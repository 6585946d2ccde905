"""What a sweep's settings may be. Their defaults are in conf/."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from gridsweep.estimators.options import DiagonalPrior, Drift, EnsemblePrior
from textfiles.settings import Amount, Positive, Rate, Seconds, Section, Share

Count = Annotated[int, Field(ge=1)]
Name = Annotated[str, Field(pattern=r"^[^\x00-\x1f/\\.][^\x00-\x1f/\\]*$", max_length=80)]
Line = Annotated[str, Field(pattern=r"^[^\r\n]*$")]
Substeps = Annotated[int, Field(ge=1, le=1000)] | Literal["auto", "fine"]
NoiseStd = Annotated[float, Field(ge=1e-9, le=1e3)]
ProcessNoise = Literal["step", "frame"] | Positive  # a number is a multiple of a frame's
Machines = Literal["simple", "detailed"]


class Faults(Section):
    count: Count | Literal["all", "few"]
    ends: Literal["from", "both"]
    branches: Annotated[list[str], Field(min_length=1)] | dict[str, list[str]] | None


class Sweep(Section):
    name: Name
    description: str
    systems: list[Name]
    faults: Faults
    filters: Annotated[list[Name], Field(min_length=1)]
    seeds: Count | Annotated[list[Annotated[int, Field(ge=0, lt=2**63)]], Field(min_length=1)]
    axes: dict[str, Annotated[list[Any], Field(min_length=1)]]


class System(Section):
    description: str = ""
    path: str | None
    dynamics: str | None = None
    frequency: Annotated[float, Field(ge=1, le=1000)] | None = None
    base_mva: Annotated[float, Field(ge=1e-3, le=1e6)] | None = None  # of a machine table alone
    pmus: list[int | str] | Count | Literal["all"] = "all"
    bus_pmus: list[int | str] | Count = Field(default_factory=list)
    area: Annotated[list[int | str], Field(min_length=1)] | None = None


class Event(Section):
    branch: Literal["known", "auto"]


class Fault(Section):
    kind: Literal[
        "three_phase",
        "line_to_ground",
        "line_to_line",
        "two_lines_to_ground",
        "loss_of_line",
        "random",
    ]
    near_clearing: Seconds
    far_clearing: Seconds
    reactance: Amount
    zero_sequence_ratio: Amount

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.far_clearing < self.near_clearing:
            raise ValueError("far_clearing must not come before near_clearing")
        return self


class Simulation(Section):
    duration: Positive
    rate: Rate | None
    process_noise: Annotated[float, Field(ge=0, le=100)]


class Pmu(Section):
    frame_rate: Rate | None
    noise_std: NoiseStd
    noise: Literal["gaussian", "student_t"]
    degrees_of_freedom: Annotated[float, Field(gt=2, le=1e6)]
    outlier_rate: Share
    outlier_size: Amount
    loss_rate: Share
    magnitude_noise: Share
    angle_noise: Share
    gain_error: Share
    phase_error: Share
    window: Literal["none", "p_class"]


class Simulated(Section):
    description: str = ""
    load_spread: Share
    load_seed: Annotated[int, Field(ge=0, lt=2**63)]
    load_kind: Literal["impedance", "current", "power"]


class ModelTruth(Simulated):
    kind: Literal["model"]

    @model_validator(mode="after")
    def _is_linear(self) -> Self:
        if self.load_kind != "impedance":
            raise ValueError(f"load_kind={self.load_kind} needs truth=andes or detailed")
        return self


class FullModels(Simulated):
    kind: str  # here, since the names of kept events follow the order of the fields
    bolted_reactance: Positive
    steps_per_cycle: Annotated[int, Field(ge=1, le=1000)]


class DetailedTruth(FullModels):
    kind: Literal["detailed"]


class AndesTruth(FullModels):
    kind: Literal["andes"]
    must_rest: bool = True
    time_limit: Positive = 1800.0


class FileEvent(Section):
    branch: str | None = None
    cleared_at: str | float | None = None


class FilesTruth(Section):
    kind: Literal["files"]
    description: str = ""
    path: str | None
    channels: str | None
    events: dict[str, FileEvent]


Truth = Annotated[ModelTruth | DetailedTruth | AndesTruth | FilesTruth, Field(discriminator="kind")]


Prior = Annotated[DiagonalPrior | EnsemblePrior, Field(discriminator="kind")]


class Estimator(Section):
    substeps: Substeps
    process_noise: ProcessNoise
    machines: Machines | Literal["auto"]
    controllers: Literal["auto", "generic", "own"]
    inverters: Literal["model", "injection"]
    unknown_inputs: bool | Literal["auto"]
    adaptive: bool | Literal["auto"]
    noise_from: Literal["auto", "truth", "ensemble"]
    parameter_error: Share
    parameter_uncertainty: Share
    load_uncertainty: Share | Literal["auto"]
    calibration_uncertainty: Share | Literal["auto"] | None
    divergence_limit: Positive


class Range(Section):
    """A range to search, which is of whole numbers if `low` and `step` are."""

    low: int | float
    high: int | float
    log: bool = False
    step: Count | Positive | None = None

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if not self.low < self.high:
            raise ValueError("low must be below high")
        is_whole = isinstance(self.low, int) and isinstance(self.step, int) and self.step == 1
        if self.log and (self.low <= 0 or not (self.step is None or is_whole)):
            raise ValueError(
                "a log scale needs a positive low, and no step, but for 1 between whole numbers"
            )
        return self


Choices = Annotated[list[bool | int | float | str | None], Field(min_length=1)]
SearchSpace = dict[str, Range | Choices]


class Filter(Section):
    """Keys beyond these are the method's own options. An ingredient left out is the sweep's."""

    model_config = ConfigDict(extra="allow")

    description: str = ""
    method: str
    prior: Prior | None = None
    substeps: Substeps | None = None
    process_noise: ProcessNoise | None = None
    search_space: SearchSpace = Field({}, exclude=True)  # no result depends on it

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Store(Section):
    snapshots: Count | Literal["all"]
    converged_below: Positive


class _Cluster(Section):
    description: str = ""


class _OwnScheduler(_Cluster):
    tls: bool
    dashboard: str | None


class LocalCluster(_OwnScheduler):
    kind: Literal["local"]
    workers: Annotated[int, Field(ge=0, le=1024)] | None


class _Networked(_OwnScheduler):
    host: str | None
    interface: str | None


class AllocationCluster(_Networked):
    kind: Literal["allocation"]


class SlurmCluster(_Networked):
    kind: Literal["slurm"]
    jobs: Annotated[int, Field(ge=1, le=10_000)]
    cores: Annotated[int, Field(ge=1, le=1024)]
    memory: Annotated[str, Field(pattern=r"^\d+(\.\d+)? ?[MGT](i?B)?$")] | None
    walltime: Annotated[str, Field(pattern=r"^(\d+-)?\d+:\d\d:\d\d$")]
    lifetime: Positive | None
    partition: Line | None
    account: Line | int | None
    setup: list[str]
    directives: list[Line]
    python: str | None

    @property
    def walltime_seconds(self) -> int:
        days, _, clock = self.walltime.rpartition("-")
        hours, minutes, seconds = map(int, clock.split(":"))
        return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + seconds

    @model_validator(mode="after")
    def _retires_in_time(self) -> Self:
        if (self.lifetime or 0) >= self.walltime_seconds:
            raise ValueError("the wall time must be longer than zero and than the lifetime")
        return self


class ExistingCluster(_Cluster):
    kind: Literal["existing"]
    address: str
    tls_ca_file: str | None
    tls_cert: str | None
    tls_key: str | None


Cluster = LocalCluster | SlurmCluster | AllocationCluster | ExistingCluster


class Experiment(Section):
    """The settings that decide results; any of these but `store` can be an axis."""

    systems: dict[str, System]
    filters: dict[str, Filter]
    truth: Truth
    fault: Fault
    event: Event
    simulation: Simulation
    pmu: Pmu
    prior: Prior
    estimator: Estimator
    drift: Drift
    store: Store


class Settings(Experiment):
    output: str | None
    overwrite: bool
    rerun_older: bool
    dry_run: bool
    report: bool
    world: Name | None
    sweep: Sweep
    cluster: Annotated[Cluster, Field(discriminator="kind")]

    @property
    def runs_for_each_fault(self) -> int:
        sweep = self.sweep
        seeds = sweep.seeds if isinstance(sweep.seeds, int) else len(sweep.seeds)
        return seeds * len(sweep.filters) * math.prod(map(len, sweep.axes.values()))
