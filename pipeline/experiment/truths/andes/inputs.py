"""What ANDES needs of a case's files beyond the case itself."""

from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path

from models.case import Case
from models.case import DyrRecord as RecordInFile
from models.controllers.exciters import DcExciter
from models.controllers.families import EXCITERS
from models.dynamics.detailed_point import detailed_point
from models.network.operating_point import OperatingPoint
from models.readers import load_case, load_units
from models.readers.dyr_constants import CONSTANTS
from models.readers.psse_fields import Fields
from models.readers.static import Generator
from pipeline.config import schema
from pipeline.experiment.truths.andes.code import andes_version
from pipeline.experiment.truths.andes.counterparts import Parameters
from textfiles.errors import InputError
from textfiles.lines import is_number

_SHIPPED = {"npcc": "npcc/npcc", "kundur": "kundur/kundur", "wecc179": "wecc/wecc"}

UnitKey = tuple[str, str]  # its bus and its id, as a DYR file has them


@dataclass(frozen=True)
class DyrRecord:
    model: str
    unit: UnitKey
    constants: tuple[str, ...]
    source: RecordInFile = field(repr=False)  # which has its kind, and whether it counts


@dataclass(frozen=True)
class AndesInputs:
    """What ANDES needs of a case. Its `repr` is digested, so it does not say where files are."""

    units: dict[UnitKey, Generator]  # that are running
    machines: tuple[UnitKey, ...]  # for each of the case's
    records: tuple[DyrRecord, ...]
    # The place of each exciter's, governor's and stabiliser's record, by its unit and its kind.
    controllers: dict[tuple[UnitKey, str], str] = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class AndesRun:
    """A shunt on a bus for `clearing` seconds, which goes when the branch trips."""

    inputs: AndesInputs
    bus: int
    branch: int
    shunt: complex | None  # None for the loss of a line without a fault
    clearing: float
    duration: float
    rate: float  # of the samples that are kept
    step: float
    load_factors: dict[int, float]  # by bus
    load_kind: str
    must_rest: bool
    time_limit: float  # seconds of the processor


def read_andes_inputs(point: OperatingPoint, settings: schema.System, place: str) -> AndesInputs:
    andes_version()
    case = point.case
    if settings.path in _SHIPPED:
        spec = find_spec("andes")  # importing ANDES itself takes seconds
        assert spec and spec.origin
        stem = Path(spec.origin).parent / "cases" / _SHIPPED[settings.path]
        static = Path(f"{stem}.raw")
        with_ids = load_case(static, f"{stem}_full.dyr")
    elif str(settings.dynamics).lower().endswith(".dyr"):
        static = Path(str(settings.path)).expanduser()
        with_ids = case
    else:
        shipped = ", ".join(_SHIPPED)
        raise InputError(f"{place}: truth=andes needs a case with a DYR file, or one of {shipped}")
    machines = (with_ids.machines[with_ids.find_machine(site, place)] for site in case.sites)
    keys = tuple((str(machine.bus), machine.unit) for machine in machines)
    worked_out = _worked_out(point, keys)
    records = map(_plain, with_ids.records)
    return AndesInputs(
        units={(str(g.bus), g.unit): replace(g, place="") for g in load_units(static)},
        machines=keys,
        records=tuple(
            _with(record, worked_out.get((record.model, record.unit), {})) for record in records
        ),
        controllers=_controller_places(with_ids),
    )


def _controller_places(case: Case) -> dict[tuple[UnitKey, str], str]:
    keys = {machine.number: (str(machine.bus), machine.unit) for machine in case.machines}
    return {(keys[c.machine], c.kind): c.place for c in case.controllers}


def _worked_out(
    point: OperatingPoint, keys: tuple[UnitKey, ...]
) -> dict[tuple[str, UnitKey], Parameters]:
    """Find what PSS/E puts in place of a DC exciter's zeros, by model and unit.

    ANDES would take a K_E of zero as it stands, and a ceiling of zero as none.
    """
    case = point.case
    found = {}
    rows = {machine.number: k for k, machine in enumerate(case.machines)}
    field_voltages = detailed_point(point).rest.efd.tolist()
    for controller in case.controllers:
        layout = EXCITERS.by_name.get(controller.model)
        stated = dict(controller.figures)
        if layout and isinstance(layout.model, DcExciter) and stated:
            k = rows[controller.machine]
            derived = layout.model.derived(stated, field_voltages[k], case.machines[k].mva)
            changed = {
                name: value for name, value in derived.items() if stated.get(name, value) != value
            }
            found[controller.model, keys[k]] = changed
    return found


def _with(record: DyrRecord, parameters: Parameters) -> DyrRecord:
    """Rounded, so that the digest does not depend on the last digits of a power flow."""
    if not parameters or len(names := CONSTANTS[record.model]) != len(record.constants):
        return record
    pairs = zip(names, record.constants, strict=True)
    constants = (f"{parameters[name]:.6g}" if name in parameters else text for name, text in pairs)
    return replace(record, constants=tuple(constants))


def _plain(record: RecordInFile) -> DyrRecord:
    """Rewrite fields with no blank and no Fortran exponent, neither of which ANDES reads."""
    fields = Fields([*record.constants], record.place)
    constants = (
        text.upper().replace("D", "E") if is_number(text) else fields.identifier(k) if text else "0"
        for k, text in enumerate(record.constants)
    )
    bus = str(record.key[0] or record.bus.lstrip("0"))
    return DyrRecord(record.model, (bus, record.unit), tuple(constants), record)
