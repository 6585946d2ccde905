"""The filters against the algorithms as printed, and against the authors' toolbox."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import least_squares

import filters
from filters import kernels
from filters.factor_update import update_factor
from filters.near_pd import near_pd
from models import GridModel, initialise, load_case
from numerics.products import padded, padded_zeros
from tests.filters.linear import linear_problem, random_covariance

BENT = SimpleNamespace(
    transition=lambda x: 0.9 * x + 0.2 * np.sin(x[::-1]),
    measure=lambda x: np.array([np.sin(x[0]) * x[2], np.cos(x[1]) + x[3], x[4] + x[0] ** 2]),
    nonlinear_states=2,
)


def printed_ukf(y, known, alpha, beta, kappa, about_middle):
    """Algorithms 1 and 2."""
    mean, p, n = known["mean"], known["covariance"], 5
    scale = alpha**2 * (n + kappa)
    wm = np.r_[1 - n / scale, np.full(2 * n, 0.5 / scale)]
    wc = wm + np.eye(2 * n + 1)[0] * (1 - alpha**2 + beta)

    def transform(function, noise):
        root = np.sqrt(scale) * np.linalg.cholesky(p)
        offsets = np.hstack([np.zeros((n, 1)), root, -root])
        images = function(mean[:, None] + offsets)
        centred = images - (images @ wm)[:, None]
        spread = images - images[:, :1] if about_middle else centred
        return images @ wm, spread * wc @ spread.T + noise, offsets * wc @ centred.T

    for frame in y[1:]:
        mean, p, _ = transform(BENT.transition, known["process_noise"])
        expected, s, cross = transform(BENT.measure, known["measurement_noise"])
        gain = cross @ np.linalg.inv(s)
        mean, p = mean + gain @ (frame - expected), p - gain @ s @ gain.T
    return mean, p.diagonal()


@pytest.mark.parametrize(
    ("name", "choices"),
    [
        ("ukf", (1, 0, -2, False)),
        ("ukf_modified", (1, 0, -2, True)),
        ("ukf_kappa", (1, 0, 0, False)),
        ("ckf", (1, 0, 0, False)),
        ("sr_ukf", (0.5, 2, 0, False)),
    ],
)
def test_the_unscented_filters_follow_the_printed_algorithms(name, choices):
    _, y, known = linear_problem(0, frames=8)
    known["covariance"] *= 0.2
    result = filters.estimate(name, BENT, 0.3 * y, **known)
    np.testing.assert_allclose(
        [result.mean[-1], result.variance[-1]], printed_ukf(0.3 * y, known, *choices), atol=1e-10
    )


def test_the_iterated_ekf_finds_the_most_probable_state():
    _, _, known = linear_problem(1)
    known["measurement_noise"] *= 0.01
    model = SimpleNamespace(transition=lambda x: x, measure=BENT.measure)
    y = np.tile(BENT.measure(known["mean"] + 0.4), (2, 1))
    roots = [
        np.linalg.cholesky(m)
        for m in (known["covariance"] + known["process_noise"], known["measurement_noise"])
    ]

    def whitened(x):
        return np.r_[
            np.linalg.solve(roots[0], x - known["mean"]),
            np.linalg.solve(roots[1], y[1] - BENT.measure(x)),
        ]

    best = least_squares(whitened, known["mean"], xtol=1e-14, ftol=1e-14).x
    iterated = filters.estimate("iekf", model, y, **known, iterations=100, tolerance=0)
    np.testing.assert_allclose(iterated.mean[1], best, atol=1e-6)
    assert abs(filters.estimate("ekf", model, y, **known).mean[1] - best).max() > 0.01


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rescaling", ["paper", "r"])
def test_near_pd_is_algorithm_3(seed, rescaling):
    x = start = random_covariance(np.random.default_rng(seed), 12) - 0.3 * np.eye(12)
    correction = 0
    for _ in range(100):
        y, r = x, x - correction
        d, v = np.linalg.eigh(r)
        keep = d > 1e-6 * d.max()
        x = v[:, keep] * d[keep] @ v[:, keep].T
        correction = x - r
        if np.linalg.norm(y - x) <= 1e-7 * np.linalg.norm(x):
            break
    d, v = np.linalg.eigh(x)
    floor, diagonal = 1e-7 * d.max(), x.diagonal()
    x = v * np.maximum(d, floor) @ v.T
    scale = np.sqrt(np.maximum(floor, diagonal) / x.diagonal())
    x = np.diag(scale) @ x * (scale[:, None] if rescaling == "paper" else scale)
    np.testing.assert_allclose(near_pd(start, rescaling), (x + x.T) / 2, atol=1e-12)


@pytest.mark.parametrize("size", [1, 7, 8, 9, 31, 64, 77])
def test_factor_kernels_agree_with_lapack(size):
    random = np.random.default_rng(size)
    p, rows = random_covariance(random, size) + np.eye(size), random.standard_normal((11, size))
    factor, work = padded_zeros(size, size), (padded_zeros(16, 11), padded_zeros(8, size))
    assert kernels.cholesky(padded(p), size, 0.0, factor) == 0
    np.testing.assert_allclose(factor[:size, :size], np.linalg.cholesky(p).T, atol=1e-12)
    signs = np.array([[1.0] * 9 + [-1e-3, -2e-3]])
    assert update_factor(factor, size, padded(rows), 11, padded(signs), *work)
    np.testing.assert_allclose(
        factor[:size, :size], np.linalg.cholesky(p + rows.T * signs @ rows).T, atol=1e-12
    )
    assert not update_factor(factor, size, padded(rows), 11, padded(-1e3 * abs(signs)), *work)


@pytest.mark.parametrize(
    "name", ["ekf", "ukf", "ukf_schol", "ukf_gps", "sr_ukf", "enkf", "recommended"]
)
@pytest.mark.parametrize("part", ["transition", "measure"])
def test_a_nan_from_the_model_stops_the_run_and_keeps_the_past(name, part):
    model, y, known = linear_problem(0)
    clean, healthy = filters.estimate(name, model, y[:6], **known), getattr(model, part)
    factor = [1.0]
    setattr(model, part, lambda points: healthy(points) * factor[0])

    def sicken(frame, _):
        factor[0] = np.nan if frame == 5 else 1.0

    result = filters.estimate(name, model, y, **known, observer=sicken)
    assert result.status in ("halted", "diverged") and result.stop_frame == 6 and result.message
    assert np.isnan(result.mean[6:]).all()
    assert (result.mean[:6] == clean.mean).all()


def test_bad_arguments_are_named():
    model, y, known = linear_problem(0)
    for name, change, message in [
        ("sr_ufk", {}, "did you mean 'sr_ukf'"),
        ("ekf", {"covariance": np.ones(5)}, "covariance must be a full 5 x 5"),
        ("ekf", {"process_noise": -np.eye(5)}, "not positive semidefinite"),
        ("ekf", {"measurement_noise": np.eye(4)}, r"shape \(time, 4\)"),
        ("ukf", {"kappa": -5}, "kappa must exceed -5"),
    ]:
        with pytest.raises(ValueError, match=message):
            filters.estimate(name, model, y, **known | change)
    model.measure = lambda x: x
    with pytest.raises(ValueError, match="the model returned shape"):
        filters.estimate("ukf", model, y, **known)


def test_a_stream_holds_no_more_as_it_goes():
    model, y, known = linear_problem(0)
    stream = filters.Stream("recommended", model, **known)
    stream.step(y[1])
    tracemalloc.start()
    for _ in range(1000):
        stream.step(y[1])
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 1000 * known["mean"].nbytes


def toolbox_run(shared, system, name, **options):
    data = np.load(shared / "reference" / f"{system}.npz")
    case = load_case(shared / "cases/pst" / {"wscc": "d3m9bm.m", "npcc": "datanp48.m"}[system])
    model = GridModel(initialise(case), data["admittance"], data["pmu_machines"] - 1)
    return data, filters.estimate(
        name,
        model,
        data["measurements"],
        mean=data["pre_fault_state"],
        covariance=np.diag(data["initial_variance"]),
        process_noise=np.diag(data["process_variance"]),
        measurement_noise=1e-4 * np.eye(4 * len(model.pmus)),
        **options,
    )


@pytest.mark.parametrize("system", ["wscc", "npcc"])
@pytest.mark.parametrize(
    "name", ["ukf_schol", "ukf_kappa", "ukf_modified", "ukf_delta_q", "ukf_gps", "sr_ukf"]
)
def test_agrees_with_the_authors_toolbox(shared, system, name):
    data, result = toolbox_run(shared, system, name)
    frames = len(data[f"{name}_mean"])
    np.testing.assert_allclose(result.mean[:frames], data[f"{name}_mean"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(result.variance[:frames], data[f"{name}_variance"], rtol=1e-5)
    if (system, name) == ("npcc", "ukf_gps"):
        assert result.repairs == 7 and 4 <= result.repaired_frames <= 7


@pytest.mark.parametrize("name", ["ekf", "ekf_unsymmetrized"])
def test_the_ekf_agrees_with_the_toolboxs_forward_differences(shared, name):
    data, result = toolbox_run(shared, "wscc", name)
    np.testing.assert_allclose(result.mean, data["ekf_mean"], rtol=0, atol=1e-3)


def test_the_papers_failures_on_npcc(shared):
    assert toolbox_run(shared, "npcc", "ukf")[1].status == "halted"
    failed = toolbox_run(shared, "npcc", "sr_ukf", alpha=1, beta=0, kappa=None)[1]
    assert failed.status == "halted" and "downdate" in failed.message
