"""One definition of a machine serves NumPy, both kernels and the Jacobians."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from models import initialise, load_case
from models.dynamics.detailed import DetailedModel
from models.dynamics.detailed_point import detailed_point
from models.machines import equations
from tests.commands import ROOT, environment

NEW_MODEL = """
from models.machines.genrou import Genrou


class SlowField(Genrou):
    constants = (*Genrou.constants, "slowing")

    def takes(self, m):
        return m.unit == "SLOW"

    def constants_of(self, m, simple):
        return super().constants_of(m, simple) | {"slowing": 0.5}

    def flux_rates(self, c, x, efd, i_d, i_q):
        rates = super().flux_rates(c, x, efd, i_d, i_q)
        return rates._replace(eq_prime=rates.eq_prime * c.slowing)
"""
TRIAL = """
from dataclasses import replace
import numpy as np
from models import initialise, load_case
from models.dynamics.detailed import DetailedModel
from models.dynamics.detailed_point import detailed_point

case, results = load_case("kundur"), []
first, *others = case.machines
for change in ({"unit": "SLOW"}, {"td0_prime": 2 * first.td0_prime}, {}):
    point = detailed_point(initialise(replace(case, machines=(replace(first, **change), *others))))
    model = DetailedModel(point, point.admittance(4), substeps=4)
    moved, jacobian = model.linearise_transition(model.equilibrium + 0.05)
    results.append(np.column_stack([moved, jacobian(np.eye(len(moved)))]))
new, same, old = results
assert abs(new - same).max() < 1e-12 and abs(new - old).max() > 1e-4
"""


def test_the_kernel_is_the_equations_in_numpy():
    point = detailed_point(initialise(load_case("kundur")))
    model, c = DetailedModel(point, point.admittance(4), range(4), period=1e-6), point.constants
    x = model.equilibrium + 0.05 * np.random.default_rng(0).normal(size=len(model.equilibrium))
    own = {kind: x[model.state_types == kind] for kind in set(model.state_types)}
    current = model.channels.to_phasors(model.measure(x[:, None])[:, 0])[4:] / 9  # on 900 MVA
    on_rotor = current * np.exp(-1j * own["delta"])
    kinds = "eq_prime", "ed_prime", "kd", "kq"
    inputs = point.mechanical_torque, point.field_voltage, -on_rotor.imag, on_rotor.real
    rates = equations.rates(c, *inputs, own["omega"] - 120 * np.pi, *map(own.get, kinds))
    slopes = (model.transition(x[:, None])[:, 0] - x) / 1e-6
    for kind, rate in zip(("omega", *kinds), rates, strict=True):
        np.testing.assert_allclose(slopes[model.state_types == kind], rate, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_a_new_model_is_one_file_and_one_line(tmp_path):
    for package in ("models", "numerics", "textfiles"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=lambda *_: ["__pycache__"])
    (tmp_path / "models/machines/slow_field.py").write_text(NEW_MODEL)
    listing = tmp_path / "models/machines/equations.py"
    text = listing.read_text().replace("(Genrou(), ", "(Genrou(), SlowField(), ")
    listing.write_text(text.replace("\nMODELS", "\nfrom .slow_field import SlowField\nMODELS", 1))
    env = environment(PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    subprocess.run([sys.executable, "-c", TRIAL], cwd=tmp_path, env=env, check=True)
