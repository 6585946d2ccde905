"""ANDES as a sweep's truth: its files, and each fault as ANDES is asked for it."""

from dataclasses import replace
from pathlib import Path

from models.faults import FaultSite
from models.readers import BUILT_IN
from pipeline.config import schema
from pipeline.experiment.systems import System, Timing
from pipeline.experiment.truths.andes_code import andes_version
from pipeline.experiment.truths.andes_run import AndesRun, simulate_with_andes
from pipeline.experiment.truths.event import Event
from pipeline.experiment.truths.own_model import chosen_fault, true_loads
from textfiles.errors import InputError
from textfiles.lines import read_lines

_SHIPPED = {"npcc": "npcc/npcc", "kundur": "kundur/kundur", "wecc179": "wecc/wecc"}


def with_andes_files(system: System, settings: schema.System) -> System:
    andes_version()
    place, path = f"systems.{system.name}", str(settings.path)
    if path in _SHIPPED:
        from importlib.util import find_spec  # importing ANDES itself takes seconds

        spec = find_spec("andes")
        assert spec and spec.origin
        stem = Path(spec.origin).parent / "cases" / _SHIPPED[path]
        paths = [Path(f"{stem}.raw"), Path(f"{stem}_full.dyr")]
    else:
        paths = [Path(name or "").expanduser() for name in (path, settings.dynamics)]
    if path in set(BUILT_IN) - set(_SHIPPED) or [p.suffix.lower() for p in paths] != [
        ".raw",
        ".dyr",
    ]:
        raise InputError(
            f"{place}: truth=andes needs a RAW and a DYR file, or one of {', '.join(_SHIPPED)}"
        )
    if settings.frequency not in (None, 60):
        raise InputError(f"{place}.frequency: with truth=andes, state it in the RAW file")
    raw, dyr = (read_lines(path) for path in paths)
    dyr = [
        line for line in dyr if not line.lstrip().startswith(("//", "@!"))
    ]  # ANDES has no comments
    return replace(system, files=("\n".join(raw), "\n".join(dyr)))


def andes_event(system: System, experiment: schema.Experiment, label: str, seed: int) -> Event:
    truth, case = experiment.truth, system.case
    assert isinstance(truth, schema.AndesTruth) and system.files
    fault, timing = chosen_fault(system, experiment, label, seed), Timing.of(case, experiment)
    branch, shunt = case.branches[fault.branch], None
    if fault.kind != "loss_of_line":
        thevenin = FaultSite(system.point, fault.branch, fault.at_to_bus).thevenin()
        shunt = fault.impedance(thevenin) or 1j * truth.bolted_reactance
    run = AndesRun(
        raw=system.files[0],
        dyr=system.files[1],
        bus=branch.to_bus if fault.at_to_bus else branch.from_bus,
        branch=fault.branch,
        shunt=shunt,
        clearing=fault.far_clearing,
        duration=timing.times[-1],
        rate=1 / timing.step,
        step=1 / (truth.steps_per_cycle * case.frequency),
        load_factors=true_loads(system, truth, label),
        load_kind=truth.load_kind,
    )
    return simulate_with_andes(run, system.point)
