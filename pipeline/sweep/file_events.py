"""With truth=files, the events themselves settle the faults, the times and the PMUs."""

from dataclasses import replace

from pipeline.config.compose import set_key
from pipeline.config.schema import FilesTruth
from pipeline.config.sweep import SweepRequest, Variations
from pipeline.experiment.systems import build_system
from pipeline.experiment.truths.event import Event
from pipeline.experiment.truths.file_truth import read_events
from textfiles.errors import InputError, nearest


def fitted_to_files(request: SweepRequest) -> tuple[Variations, dict[str, Event]]:
    """The request's settings with what the files say, and the events; for other truths, none."""
    settings, variations = request.settings, request.variations
    truth, sweep = settings.truth, settings.sweep
    if not isinstance(truth, FilesTruth):
        if any(
            variations.at({"truth": name}).truth.kind == "files"
            for name in sweep.axes.get("truth", [])
        ):
            raise InputError("sweep.axes.truth: files has faults of its own; give it its own sweep")
        return variations, {}
    if len(sweep.systems) > 1:
        raise InputError("sweep.systems: the events of truth=files are those of one system")
    for axis in sweep.axes:
        if axis.startswith(("truth", "fault.", "simulation.rate")) or axis.endswith(
            (".path", ".dynamics")
        ):
            raise InputError(f"sweep.axes.{axis}: with truth=files, the files settle this")
    (name,) = sweep.systems
    system = build_system(name, settings.systems[name])
    found = read_events(system, truth)
    chosen = sweep.faults.branches
    listed = (chosen.get(name) if isinstance(chosen, dict) else chosen) or list(found.events)
    for label in set(listed) - found.events.keys():
        raise InputError(
            f"sweep.faults.branches: unknown event '{label}'; {nearest(label, found.events)}"
        )

    base = dict(variations.base)
    set_key(base, "simulation.rate", float(found.rate))
    longest = settings.simulation.duration if request.states_duration else found.duration
    set_key(base, "simulation.duration", min(longest, found.duration))
    set_key(base, "pmu.frame_rate", settings.pmu.frame_rate or float(found.rate))
    set_key(base, "truth.events", {label: {"branch": found.branches[label]} for label in listed})
    if settings.systems[name].pmus == "all":
        base["systems"] = {
            name: base["systems"][name] | {"pmus": [system.case.sites[k] for k in found.pmus]}
        }
    fitted = replace(variations, base=base)
    for point in fitted.points():
        experiment = fitted.at(point)
        if experiment.simulation.duration > found.duration + 1e-9:
            raise InputError(f"simulation.duration: the shortest event lasts {found.duration:g} s")
        if found.rate / (experiment.pmu.frame_rate or found.rate) % 1:
            raise InputError(f"pmu.frame_rate: it must divide the events' rate, {found.rate:g}")
    return fitted, {label: found.events[label] for label in listed}
