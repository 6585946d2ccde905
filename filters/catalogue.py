"""The built-in filters by name. Each is a recursion and the choices that set it apart."""

import difflib
from collections.abc import Callable
from functools import partial

from filters.base import Filter
from filters.ensemble import EnsembleFilter
from filters.extended import ExtendedFilter, UnsymmetrizedFilter
from filters.smoother import Smoother
from filters.square_root import SquareRootFilter
from filters.unscented import UnscentedFilter

Factory = Callable[..., Filter]

FILTERS: dict[str, Factory] = {
    "ekf": ExtendedFilter,
    "ekf_unsymmetrized": UnsymmetrizedFilter,
    "ukf": UnscentedFilter,
    "ukf_schol": partial(UnscentedFilter, repair="schol"),
    "ukf_kappa": partial(UnscentedFilter, kappa=0.0),
    "ukf_modified": partial(UnscentedFilter, centre="middle"),
    "ukf_delta_q": partial(UnscentedFilter, repair="schol", delta_q=0.005),
    "ukf_gps": partial(UnscentedFilter, repair="near_pd"),
    "sr_ukf": SquareRootFilter,
    # Arasaratnam and Haykin, IEEE Trans. Automatic Control 54, 2009: no weight on the middle point.
    "ckf": partial(UnscentedFilter, alpha=1.0, beta=0.0, kappa=0.0),
    "iekf": partial(ExtendedFilter, iterations=5),
    "enkf": EnsembleFilter,
    "robust_ekf": partial(ExtendedFilter, outlier_threshold=4.0),
    "rts": Smoother,
    # The recursion only; a caller supplies the prior, model and noise that go with it.
    "recommended": partial(ExtendedFilter, iterations=5, tolerance=2.0, outlier_threshold=4.0),
}


def find_filter(method: str | Factory) -> Factory:
    if not isinstance(method, str):
        return method
    if method not in FILTERS:
        closest = difflib.get_close_matches(method, FILTERS, n=1, cutoff=0)[0]
        raise ValueError(f"unknown filter '{method}'; did you mean '{closest}'?")
    return FILTERS[method]
