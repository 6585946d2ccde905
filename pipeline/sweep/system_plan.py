"""One system at every point of the axes: what its jobs need, and what the store must know."""

from dataclasses import dataclass, field
from typing import Any

from gridsweep.estimators.grid import check_covariances_fit
from gridsweep.estimators.methods import Method
from models.simulation.faults import rank_branches
from pipeline.config.labels import canonical
from pipeline.config.schema import Experiment, Faults
from pipeline.config.sweep import SweepRequest, Variations, flatten
from pipeline.experiment.job import Job
from pipeline.experiment.methods import find_method
from pipeline.experiment.systems import System, Timing, build_system, case_details
from pipeline.experiment.truths.catalogue import truth_of
from pipeline.store.manifest import FROM_THE_FILE
from textfiles.errors import InputError

_MOST_DENSE_STATES = 600  # beyond these, a bound costs far more than a filter for each machine
_NO_EFFECT = ("truth.path", "truth.time_limit")  # on the results that are stored


@dataclass(frozen=True)
class Plan:
    """Enough to run any job of the sweep, on any machine."""

    variations: Variations
    systems: dict[str, System]  # by name and settings, since an axis may change those
    methods: dict[str, Method]  # by the `method` setting
    # Systems that are too large for a bound or a full covariance.
    without_covariances: set[str] = field(default_factory=set)
    needs_lead_in: set[bool] = field(default_factory=set)  # of each kind of job
    keeps_trajectories: bool = True  # or a job leaves its scores alone

    def system(self, name: str, experiment: Experiment) -> System:
        return self.systems[system_key(name, experiment)]


def system_key(name: str, experiment: Experiment) -> str:
    return name + experiment.truth.kind + experiment.systems[name].model_dump_json()


class SystemPlanner:
    """Visits one system at every point of the axes, and gathers what the store must know."""

    def __init__(self, name: str, plan: Plan, request: SweepRequest, events: list[str]) -> None:
        self._name = name
        self._plan = plan
        self._request = request
        self._inner: dict[str, dict[Any, Any]] = {
            dim: {} for dim in ("time", "snapshot", "channel")
        }
        self._states: list[str] = []
        self._seen: set[str] = set()
        self._smoothers: set[str] = set()
        self.faults = events
        self.settings: dict[str, Any] = {}
        self.details: dict[str, Any] = {}
        self.filters: dict[str, Any] = {}

    def visit(self, point: dict[str, Any]) -> None:
        experiment = self._plan.variations.at(point)
        truth = truth_of(experiment)
        if truth.brings_faults and "truth" in point:
            raise InputError("sweep.axes.truth: files has faults of its own; give it its own sweep")
        for name, chosen in experiment.filters.items():
            if chosen.method not in self._plan.methods:
                self._plan.methods[chosen.method] = find_method(
                    name, chosen, self._request.module_folder
                )
        if (key := system_key(self._name, experiment)) not in self._plan.systems:
            system = truth.prepared(build_system(self._name, experiment.systems[self._name]))
            self._plan.systems[key] = system
            self._visit_system(system, experiment, point)
        system = self._plan.systems[key]
        timing = Timing.of(system.case, experiment)
        if self._is_new(timing):
            snapshots = [
                timing.times[frame] for frame in timing.snapshot_frames(experiment.store.snapshots)
            ]
            if self._name not in self._plan.without_covariances:
                check_covariances_fit(len(snapshots), len(self._states), "store.snapshots")
            for dim, times in (("time", timing.times), ("snapshot", snapshots)):
                self._inner[dim] |= dict.fromkeys(times)
        self._remark(truth.notes(system))
        if experiment.pmu.window != "none" and timing.step * system.case.frequency > 0.5 + 1e-9:
            raise InputError("pmu.window: the truth must have two samples a cycle or more")
        if truth.describe() not in self.details["truths"]:
            self.details["truths"].append(truth.describe())
        for name in experiment.filters:
            self._visit_filter(name, system, experiment, point)
        self._note_settings(experiment, point)

    def inner_labels(self) -> dict[str, list[Any]]:
        labels = {dim: sorted(self._inner[dim]) for dim in ("time", "snapshot")}
        channels = sorted(self._inner["channel"], key=self._inner["channel"].__getitem__)
        return labels | {"state": self._states, "channel": channels}

    def _remark(self, notes: list[str]) -> None:
        self.details["notes"] += [note for note in notes if note not in self.details["notes"]]

    def _note_digests(self, system: System, parts: list[str], point: dict[str, Any]) -> None:
        prefix = f"systems.{self._name}"
        where = _suffix(
            {key: value for key, value in point.items() if key.startswith(f"{prefix}.")}
        )
        digests = system.digests | {"controllers and saturation": system.plant_digest}
        if system.case.inverters:
            digests["inverters"] = system.inverter_digest
            parts = [*parts, "inverters"]
        for part in parts:
            self.settings[f"the digest of {prefix}'s {part}{where}"] = digests[part]
        start = "a DC solution" if system.point.solved_from_dc else FROM_THE_FILE
        self.settings[f"the start of {prefix}'s power flow{where}"] = start
        self.settings[f"{prefix}.pmus{where}"] = [system.case.sites[pmu] for pmu in system.pmus]
        self.settings[f"{prefix}.bus_pmus{where}"] = [
            c.site(system.case) for c in system.bus_channels
        ]
        self.settings[f"{prefix}.area{where}"] = sorted(system.area or ())

    def _is_new(self, *things: object) -> bool:
        new = repr(things) not in self._seen
        self._seen.add(repr(things))
        return new

    def _visit_system(self, system: System, experiment: Experiment, point: dict[str, Any]) -> None:
        if not self._states:
            self._states = system.state_labels
            self.faults = self.faults or _choose_faults(system, self._request.settings.sweep.faults)
            self.details = case_details(
                system,
                experiment.systems[self._name].path,
                system.channels,
                system.solution_notes(),
            )
            self.details["truths"] = []
            methods = (self._plan.methods[chosen.method] for chosen in experiment.filters.values())
            if (
                not any(method.kind.has_dense_covariance for method in methods)
                and len(self._states) > _MOST_DENSE_STATES
            ):
                self._plan.without_covariances.add(self._name)
                self._remark(
                    [
                        f"with local alone and over {_MOST_DENSE_STATES} states, the bound and "
                        "the full covariances are left out"
                    ]
                )
        if system.state_labels != self._states:
            raise InputError(
                f"sweep.axes: the cases of {self._name} differ in their states; make them "
                "separate systems"
            )
        self.details["fewest_pmus"] = min(
            self.details.get("fewest_pmus", len(system.pmus)), len(system.pmus)
        )
        for fault in [] if truth_of(experiment).brings_faults else self.faults:
            system.case.find_branch(fault, f"sweep.axes: {self._name}")
        labels = system.channels.labels(system.case)
        channels = system.channels
        for label, channel in zip(labels, channels.of_row, strict=True):
            # Voltages first, then real parts first, whichever machines have PMUs here.
            self._inner["channel"][label] = (
                label[0],
                label[2] != "r",
                channels.members[channel].order(),
            )
        self._note_digests(
            system, [part for part in system.digests if part != "machine details"], point
        )

    def _visit_filter(
        self, name: str, system: System, experiment: Experiment, point: dict[str, Any]
    ) -> None:
        chosen = experiment.filters[name]
        method = self._plan.methods[chosen.method]
        frames = Timing.of(system.case, experiment).frames
        estimator = Job(system, experiment, None, name, 0).estimator(method)
        fidelity = estimator.inputs.fidelity
        if self._is_new(
            chosen.method, chosen.options, frames, fidelity.name, system.channels, system.area
        ):
            estimator.check(frames)
        if fidelity.has_dampers:
            self._note_digests(system, ["machine details", "controllers and saturation"], point)
        self._plan.needs_lead_in.add(estimator.takes_lead_in)
        if method.digest:
            self.settings[f"the digest of {chosen.method}'s module"] = method.digest
        self._remark(estimator.notes)
        if estimator.uses_later_data:
            self._smoothers.add(chosen.method)
        facts = estimator.facts() | {
            "robust": chosen.options.get("outlier_threshold") is not None,
            "machines": fidelity.name,
            "controllers": "own" if estimator.uses_controllers else "generic",
        }
        listed = self.filters.setdefault(name, {key: [] for key in facts})
        for key, value in facts.items():
            if value not in listed[key]:
                listed[key].append(value)
        listed["description"] = chosen.description
        listed["only_at_pmus"] = estimator.only_at_pmus
        listed["uses_later_data"] = chosen.method in self._smoothers

    def _note_settings(self, experiment: Experiment, point: dict[str, Any]) -> None:
        """Record each setting that is no axis; one below an axis is recorded for each value."""
        for key, value in flatten(experiment.model_dump(exclude={"systems"})).items():
            if key in point or key.endswith(".description") or key in _NO_EFFECT:
                continue
            above = {axis: at for axis, at in point.items() if key.startswith(f"{axis}.")}
            if key.startswith("filters.") and ".prior." in key:  # a named prior follows prior.*
                above |= {axis: at for axis, at in point.items() if axis.startswith("prior.")}
            self.settings[key + _suffix(above)] = value
        for name, chosen in experiment.filters.items():
            # As one value too, so that an option that is added or taken away is noticed.
            if not any(axis.startswith(f"filters.{name}.") for axis in point):
                keys = sorted(chosen.model_dump(exclude_none=True).keys() - {"description"})
                self.settings[f"what filters.{name} sets"] = keys


def _suffix(point: dict[str, Any]) -> str:
    return "".join(f" at {axis}={canonical(value)}" for axis, value in sorted(point.items()))


def _choose_faults(system: System, faults: Faults) -> list[str]:
    case = system.case
    listed = (
        faults.branches.get(system.name) if isinstance(faults.branches, dict) else faults.branches
    )
    if listed:
        sites = [
            case.find_branch(label, f"sweep.faults.branches: {system.name}") for label in listed
        ]
        if len(set(sites)) < len(sites):
            raise InputError("sweep.faults.branches: a branch is listed twice")
        return [case.branch_label(*site) for site in sites]
    ends = (False, True) if faults.ends == "both" else (False,)
    labels = [
        case.branch_label(branch, end) for branch in rank_branches(system.point) for end in ends
    ]
    most = max(len(labels), 1)
    count = (
        faults.count
        if isinstance(faults.count, int)
        else {"all": most, "few": min(most, 3)}[faults.count]
    )
    if count > len(labels):
        raise InputError(
            f"sweep.faults.count: {system.name} has {len(labels)} faults to choose from, "
            f"not {count}; those at generator buses can be listed in sweep.faults.branches"
        )
    return labels[:count]
