"""One system at every point of the axes: what its jobs need, and what the store must know."""

from dataclasses import dataclass, field
from typing import Any

from models.dynamics import channel_labels
from models.faults import rank_branches
from pipeline.config.labels import canonical
from pipeline.config.schema import Experiment, Faults
from pipeline.config.sweep import SweepRequest, Variations, flatten
from pipeline.experiment.ingredients import Ingredients
from pipeline.experiment.methods import Method, check_local_options, find_method
from pipeline.experiment.systems import System, Timing, build_system, check_covariances_fit
from pipeline.experiment.truths.andes_truth import with_andes_inputs
from pipeline.experiment.truths.descriptions import describe_truth
from pipeline.store.manifest import FROM_THE_FILE
from textfiles.errors import InputError

_LEAN_BEYOND = 600  # states
_NO_EFFECT = ("truth.path", "truth.time_limit")  # on the results that are stored


@dataclass(frozen=True)
class Plan:
    """Enough to run any job of the sweep, on any machine."""

    variations: Variations
    systems: dict[str, System]  # by name and settings, since an axis may change those
    methods: dict[str, Method]  # by the `method` setting
    lean: set[str] = field(default_factory=set)  # systems too large for a bound or a covariance

    @property
    def needs_andes(self) -> bool:
        return any(system.for_andes for system in self.systems.values())

    @property
    def has_local(self) -> bool:
        return any(
            entry.get("method") == "local" for entry in self.variations.base["filters"].values()
        )

    def system(self, name: str, experiment: Experiment) -> System:
        return self.systems[system_key(name, experiment)]


def system_key(name: str, experiment: Experiment) -> str:
    return name + experiment.truth.kind + experiment.systems[name].model_dump_json()


class Survey:
    """Visits one system at every point of the axes, and gathers what the store must know."""

    def __init__(self, name: str, plan: Plan, request: SweepRequest, events: list[str]) -> None:
        self._name, self._plan, self._request = name, plan, request
        self._inner: dict[str, dict[Any, Any]] = {
            dim: {} for dim in ("time", "snapshot", "channel")
        }
        self._states: list[str] = []
        self._seen: set[str] = set()
        self.faults = events
        self.settings: dict[str, Any] = {}
        self.details: dict[str, Any] = {}
        self.filters: dict[str, Any] = {}

    def visit(self, point: dict[str, Any]) -> None:
        experiment = self._plan.variations.at(point)
        if (key := system_key(self._name, experiment)) not in self._plan.systems:
            system = build_system(self._name, experiment.systems[self._name])
            if experiment.truth.kind == "andes":
                system = with_andes_inputs(system, experiment.systems[self._name])
            self._plan.systems[key] = system
            self._visit_system(self._plan.systems[key], experiment, point)
        system = self._plan.systems[key]
        timing = Timing.of(system.case, experiment)
        if self._is_new(timing):
            snapshots = [
                timing.times[frame] for frame in timing.snapshot_frames(experiment.store.snapshots)
            ]
            if self._name not in self._plan.lean:
                check_covariances_fit(len(snapshots), len(self._states), "store.snapshots")
            for dim, times in (("time", timing.times), ("snapshot", snapshots)):
                self._inner[dim] |= dict.fromkeys(times)
        if experiment.truth.kind == "model":
            system.step_limit()  # here, once, and not on every worker
            self._remark(system.model_notes(detailed=False))
        if experiment.pmu.window != "none" and timing.step * system.case.frequency > 0.5 + 1e-9:
            raise InputError("pmu.window: the truth must have two samples a cycle or more")
        if (truth := describe_truth(experiment)) not in self.details["truths"]:
            self.details["truths"].append(truth)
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
        for part in parts:
            self.settings[f"the digest of {prefix}'s {part}{where}"] = system.digests[part]
        start = "a DC solution" if system.point.solved_from_dc else FROM_THE_FILE
        self.settings[f"the start of {prefix}'s power flow{where}"] = start
        self.settings[f"{prefix}.pmus{where}"] = [system.case.sites[pmu] for pmu in system.pmus]

    def _is_new(self, *things: object) -> bool:
        new = repr(things) not in self._seen
        self._seen.add(repr(things))
        return new

    def _visit_system(self, system: System, experiment: Experiment, point: dict[str, Any]) -> None:
        from_files = experiment.truth.kind == "files"
        if not self._states:
            self._states = system.state_labels
            self.faults = self.faults or _choose_faults(system, self._request.settings.sweep.faults)
            self.details = system.details(experiment.systems[self._name].path, system.pmus)
            self.details["truths"] = []
            all_local = all(chosen.is_local for chosen in experiment.filters.values())
            if all_local and len(self._states) > _LEAN_BEYOND:
                self._plan.lean.add(self._name)
                self._remark(
                    [
                        f"with local alone and over {_LEAN_BEYOND} states, the bound and "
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
        for fault in [] if from_files else self.faults:
            system.case.find_branch(fault, f"sweep.axes: {self._name}")
        order = [(kind, pmu) for kind in range(4) for pmu in system.pmus]
        self._inner["channel"] |= dict(
            zip(channel_labels(system.case, system.pmus), order, strict=True)
        )
        self._note_digests(
            system, [part for part in system.digests if part != "machine details"], point
        )

    def _visit_filter(
        self, name: str, system: System, experiment: Experiment, point: dict[str, Any]
    ) -> None:
        chosen, later = experiment.filters[name], False
        if chosen.is_local:
            check_local_options(name, chosen)
        else:
            system.check_fits_a_dense_filter(f"filters.{name}")
        given = Ingredients.of(system, experiment, name)
        if given.detailed:
            self._note_digests(system, ["machine details"], point)
        self._remark(system.model_notes(given.detailed))
        if not chosen.is_local:
            later = self._visit_grid_wide(name, system, experiment, given).uses_later_data
        robust = chosen.options.get("outlier_threshold") is not None
        facts = {
            "prior": "its first frame" if chosen.is_local else given.prior.name,
            "substeps": given.substeps or "by machine",
            "process_noise": "frame" if chosen.is_local else given.process_noise,
            "robust": robust,
            "machines": "detailed" if given.detailed else "simple",
            "noise_from": "drifts"
            if chosen.is_local and given.noise_from != "truth"
            else given.noise_from,
        }
        listed = self.filters.setdefault(
            name,
            {
                "description": chosen.description,
                "uses_later_data": later,
                "only_at_pmus": chosen.is_local,
                **{key: [] for key in facts},
            },
        )
        for key, value in facts.items():
            listed[key] += [value] * (value not in listed[key])

    def _visit_grid_wide(
        self, name: str, system: System, experiment: Experiment, given: Ingredients
    ) -> Method:
        chosen = experiment.filters[name]
        if self._is_new(chosen.method, chosen.options):
            model = given.model(system.point, system.pmus, None)
            self._plan.methods[chosen.method] = find_method(
                name, chosen, model, self._request.module_folder
            )
        method = self._plan.methods[chosen.method]
        if method.uses_later_data:
            frames = Timing.of(system.case, experiment).frames
            check_covariances_fit(
                frames, len(self._states) * (1 + given.detailed), f"filters.{name}"
            )
        if method.digest:
            self.settings[f"the digest of {chosen.method}'s module"] = method.digest
        substeps = chosen.substeps or experiment.estimator.substeps
        self._remark(
            list(filter(None, [system.stiffness_note(substeps, given.period, given.detailed)]))
        )
        return method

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
