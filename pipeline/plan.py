"""A request expanded into a grid of jobs, with everything checked that can be beforehand."""

import shlex
import uuid
from dataclasses import dataclass
from typing import Any

from models.dynamics import GridModel
from models.errors import InputError
from models.faults import rank_branches
from pipeline.config.schema import Experiment, Faults
from pipeline.config.sweep import SweepRequest, Variations, check_job_count, flatten
from pipeline.job import Ingredients
from pipeline.methods import Method, find_method
from pipeline.store.labels import canonical
from pipeline.store.layout import Layout
from pipeline.store.manifest import Manifest
from pipeline.systems import System, Timing, build_system, check_covariances_fit
from pipeline.versions import all_versions


@dataclass(frozen=True)
class Plan:
    """Enough to run any job of the sweep, on any machine."""

    variations: Variations
    systems: dict[str, System]  # by name and settings, since an axis may change those
    methods: dict[str, Method]  # by the `method` setting

    def system(self, name: str, experiment: Experiment) -> System:
        return self.systems[_system_key(name, experiment)]


def _system_key(name: str, experiment: Experiment) -> str:
    return name + experiment.systems[name].model_dump_json()


def make_plan(request: SweepRequest) -> tuple[Plan, Manifest]:
    """The plan, and the manifest of a store that would hold just this request."""
    sweep, plan = request.settings.sweep, Plan(request.variations, {}, {})
    layouts: dict[str, Layout] = {}
    settings: dict[str, Any] = {}
    details: dict[str, Any] = {"systems": {}}
    jobs = 0
    for name in sweep.systems:
        survey = _Survey(name, plan, request)
        for point in request.variations.points():
            survey.visit(point)
        jobs += len(survey.faults) * request.settings.runs_for_each_fault
        check_job_count(jobs)
        seeds = list(range(sweep.seeds)) if isinstance(sweep.seeds, int) else sweep.seeds
        outer: dict[str, list[Any]] = {"fault": survey.faults, "filter": sweep.filters}
        layouts[name] = Layout(outer | {"seed": seeds} | sweep.axes, survey.inner_labels())
        settings |= survey.settings
        details["systems"][name] = survey.details | {"filters": survey.filters}
    command = shlex.join(["python", "-m", "pipeline", *request.arguments])
    config = request.settings.model_dump()
    return plan, Manifest(
        uuid.uuid4().hex, layouts, settings, details, config, all_versions(), [command]
    )


class _Survey:
    """Visits one system at every point of the axes, and gathers what the store must know."""

    def __init__(self, name: str, plan: Plan, request: SweepRequest) -> None:
        self._name, self._plan, self._request = name, plan, request
        self._inner: dict[str, dict[Any, Any]] = {
            dim: {} for dim in ("time", "snapshot", "channel")
        }
        self._states: list[str] = []
        self._seen: set[str] = set()
        self._models: dict[System, GridModel] = {}
        self.faults: list[str] = []
        self.settings: dict[str, Any] = {}
        self.details: dict[str, Any] = {}
        self.filters: dict[str, Any] = {}

    def visit(self, point: dict[str, Any]) -> None:
        experiment = self._plan.variations.at(point)
        if (key := _system_key(self._name, experiment)) not in self._plan.systems:
            self._plan.systems[key] = build_system(self._name, experiment.systems[self._name])
            self._visit_system(self._plan.systems[key], experiment, point)
        system = self._plan.systems[key]
        timing = Timing.of(system.case, experiment)
        if self._is_new(timing):
            snapshots = [
                timing.times[frame] for frame in timing.snapshot_frames(experiment.store.snapshots)
            ]
            check_covariances_fit(len(snapshots), len(self._states), "store.snapshots")
            for dim, times in (("time", timing.times), ("snapshot", snapshots)):
                self._inner[dim] |= dict.fromkeys(times)
        for name in experiment.filters:
            self._visit_filter(name, system, experiment, timing)
        self._note_settings(experiment, point)

    def inner_labels(self) -> dict[str, list[Any]]:
        labels = {dim: sorted(self._inner[dim]) for dim in ("time", "snapshot")}
        channels = sorted(self._inner["channel"], key=self._inner["channel"].__getitem__)
        return labels | {"state": self._states, "channel": channels}

    def _is_new(self, *things: object) -> bool:
        new = repr(things) not in self._seen
        self._seen.add(repr(things))
        return new

    def _visit_system(self, system: System, experiment: Experiment, point: dict[str, Any]) -> None:
        model = self._models[system] = GridModel(
            system.point, system.point.admittance(), system.pmus
        )
        if not self._states:
            self._states = model.state_labels
            self.faults = _choose_faults(system, self._request.settings.sweep.faults)
            self.details = system.details(experiment.systems[self._name].path, system.pmus)
        if model.state_labels != self._states:
            raise InputError(
                f"sweep.axes: the cases of {self._name} differ in their states; make them "
                "separate systems"
            )
        for fault in self.faults:
            system.case.find_branch(fault, f"sweep.axes: {self._name}")
        order = [(kind, pmu) for kind in range(4) for pmu in system.pmus]
        self._inner["channel"] |= dict(zip(model.channel_labels, order, strict=True))
        where = _suffix(
            {key: value for key, value in point.items() if key.startswith(f"systems.{self._name}.")}
        )
        prefix = f"systems.{self._name}"
        self.settings |= {
            f"the digest of {prefix}'s {part}{where}": value
            for part, value in system.digests().items()
        }
        self.settings[f"{prefix}.pmus{where}"] = [system.case.sites[pmu] for pmu in system.pmus]

    def _visit_filter(
        self, name: str, system: System, experiment: Experiment, timing: Timing
    ) -> None:
        chosen = experiment.filters[name]
        if self._is_new(chosen.method, chosen.options):
            method = find_method(name, chosen, self._models[system], self._request.module_folder)
            self._plan.methods[chosen.method] = method
        method = self._plan.methods[chosen.method]
        if method.uses_later_data:
            check_covariances_fit(timing.frames, len(self._states), f"filters.{name}")
        if method.digest:
            self.settings[f"the digest of {chosen.method}'s module"] = method.digest
        note = system.stiffness_note(
            chosen.substeps or experiment.estimator.substeps, 1 / timing.frame_rate
        )
        if note and note not in self.details["notes"]:
            self.details["notes"].append(note)
        given = Ingredients.of(system, experiment, name)
        robust = chosen.options.get("outlier_threshold") is not None
        facts = {
            "prior": given.prior.name,
            "substeps": given.substeps,
            "process_noise": given.process_noise,
            "robust": robust,
        }
        listed = self.filters.setdefault(
            name,
            {
                "description": chosen.description,
                "uses_later_data": method.uses_later_data,
                **{key: [] for key in facts},
            },
        )
        for key, value in facts.items():
            listed[key] += [value] * (value not in listed[key])

    def _note_settings(self, experiment: Experiment, point: dict[str, Any]) -> None:
        """Record each setting that is no axis; one below an axis is recorded for each value."""
        for key, value in flatten(experiment.model_dump(exclude={"systems"})).items():
            if key in point or key.endswith(".description"):
                continue
            above = {axis: at for axis, at in point.items() if key.startswith(f"{axis}.")}
            if key.startswith("filters.") and ".prior." in key:  # a named prior follows prior.*
                above |= {axis: at for axis, at in point.items() if axis.startswith("prior.")}
            self.settings[key + _suffix(above)] = value
        for name, chosen in experiment.filters.items():
            # As one value too, so that an option that is added or taken away is noticed.
            if not any(axis.startswith(f"filters.{name}.") for axis in point):
                own = sorted(chosen.model_dump(exclude_none=True).keys() - {"description"})
                self.settings[f"what filters.{name} sets"] = own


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
    count = max(len(labels), 1) if faults.count == "all" else int(faults.count)
    if count > len(labels):
        raise InputError(
            f"sweep.faults.count: {system.name} has {len(labels)} faults away from generator "
            f"buses, not {count}; others can be listed in sweep.faults.branches"
        )
    return labels[:count]
