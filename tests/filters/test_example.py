"""The plain UKF-GPS in examples/ is the built-in one."""

import runpy

import numpy as np
import pytest

import filters
from tests.commands import ROOT
from tests.filters.linear import linear_problem
from tests.filters.test_nonlinear import BENT, toolbox_run

PLAIN = runpy.run_path(str(ROOT / "examples/conf/filter/paper_ukf_gps.py"))["PaperUkfGps"]


@pytest.mark.parametrize("options", [{}, {"alpha": 0.7, "beta": 2, "kappa": 1}, {"kappa": -4.9}])
def test_on_a_bent_model_with_channels_missing(options):
    _, y, known = linear_problem(0, frames=8)
    y[3, 1] = y[5] = np.nan
    plain, tuned = (filters.estimate(f, BENT, y, **known, **options) for f in (PLAIN, "ukf_gps"))
    assert plain.status == tuned.status == "ok" and plain.repairs == tuned.repairs
    for name in ("mean", "variance", "nis"):
        np.testing.assert_allclose(getattr(plain, name), getattr(tuned, name), atol=1e-8)


def test_through_its_repairs_on_the_papers_npcc(shared):
    (data, plain), (_, tuned) = (toolbox_run(shared, "npcc", f) for f in (PLAIN, "ukf_gps"))
    assert plain.repairs == tuned.repairs == 7
    for other in (tuned.mean, data["ukf_gps_mean"]):
        np.testing.assert_allclose(plain.mean, other, rtol=0, atol=1e-6)
