"""A file with fitted figures differs from the user's in those alone."""

import numpy as np
import pytest

from models import load_case, load_machines
from models.playback.parameters import PlantParameters
from models.playback.unit_parameters import MACHINE_PARAMETERS
from models.readers.dynamics_file import DynamicsFile
from tests.commands import ROOT

RAW = ROOT / "examples/grid.raw"
DYR = (
    "// Größen\r\n1 'GENCLS' 1 {h1} 2.0 / note: 5.0\r\n"
    "4 'GENROU' A 6.0 0.03 0.5 0.05\r\n@! 4.0\r\n"
    " , {h2}, 1.0 1.8 1.7 0.3 0.55 0.25 0.2 0.1 0.4 /\r\n"
    "4,'USRMDL','A','SEXS',4,0,0,6,2,0,0.1,10.0,{k},0.1,,5.0/\r\n"
)


def plants(case, file):
    return [PlantParameters.of_machine(m, case.controllers, file.listings) for m in case.machines]


def changes(plant, **values):
    return plant.by_place(
        {k: values[f.name] for k, f in enumerate(plant.parameters) if f.name in values}
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_only_the_fitted_numbers_of_a_dyr_file_change(tmp_path, encoding):
    path = tmp_path / "a.dyr"
    path.write_bytes(DYR.format(h1="5.0", h2="0.40000E+01", k="100").encode(encoding))
    first, second = plants(load_case(RAW, path), file := DynamicsFile(path))
    written = file.rewritten(changes(first, h=5.25) | changes(second, h=3.21987, K=87.5))
    assert written == DYR.format(h1="5.25", h2="     3.2199", k="87.5").encode(encoding)
    assert [(f.name, f.is_listed) for f in first.parameters][-1] == ("xd_prime", False)


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        ('Units\nname,bus,h,xd_prime\n"North, 1",1, {} ,0.3\nb,2,5.5,0.3\n', "5.5", "4.25"),
        ("bus;xd_prime;h\r\n1;0,3;{}\r\n", "5,5", "4,25"),
        ('bus,h,xd_prime\n1,{},"0,3"\n', "5", '"4,25"'),
        ('bus,h,xd_prime\n1,"{}","0,3"\n', "5,5", "4,25"),
    ],
)
def test_a_table_keeps_its_form(tmp_path, text, old, new):
    (path := tmp_path / "m.csv").write_bytes(text.format(old).encode())
    plant = plants(load_machines(path), file := DynamicsFile(path))[0]
    assert file.rewritten(changes(plant, h=4.25)) == text.format(new).encode()


@pytest.mark.parametrize("seed", range(3))
def test_what_is_written_reads_back_as_what_was_fitted(tmp_path, seed):
    """With a salient pole's one time constant, and behind a step-up in the generator's record."""
    raw, path = tmp_path / "a.raw", ROOT / "examples/grid.dyr"
    raw.write_text(
        RAW.read_text().replace("100.0,0.0,0.2,0.0,0.0,1.0", "100.0,0.0,0.2,0.0,0.12,1.05")
    )
    case, file, edits, fitted = load_case(raw, path), DynamicsFile(path), {}, []
    assert case.machines[1].xd == pytest.approx(1.92 * 1.05**2)
    for plant in plants(case, file):
        moved = plant.rounded(
            0.05 * np.random.default_rng(seed).standard_normal(len(plant.parameters))
        )
        values = {
            k: moved[k] for k, f in enumerate(plant.parameters) if f.is_listed and f.name[0] != "s"
        }
        edits |= {key: own for key, own in plant.by_place(values).items() if file.has(*key)}
        fitted += plant.with_values(values)
    (tmp_path / "b.dyr").write_bytes(file.rewritten(edits))
    again = load_case(raw, tmp_path / "b.dyr")
    for read, (machine, _) in zip(again.machines, fitted, strict=True):
        assert [getattr(read, name) for name in MACHINE_PARAMETERS] == pytest.approx(
            [getattr(machine, name) for name in MACHINE_PARAMETERS]
        )
    assert [*again.controllers] == [c for _, own in fitted for c in own] != [*case.controllers]
