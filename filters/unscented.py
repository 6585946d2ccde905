"""The unscented Kalman filter (Algorithms 1 and 2) and the choices that make its variants.

`examples/conf/filter/paper_ukf_gps.py` is the same recursion in plain NumPy.
"""

import math

import numpy as np

from filters import dense
from filters.base import Halted, Innovation, Problem, require
from filters.gaussian import CovarianceFilter
from filters.near_pd import RESCALINGS, near_pd
from filters.transform import Weights, transforms
from numerics.arrays import Array

_SCHOL_PIVOT = float(np.finfo(float).eps)


class UnscentedFilter(CovarianceFilter):
    """Args:
    alpha, beta, kappa: the sigma points' scaling; a `kappa` of None is 3 - n.
    centre: take covariances about the `mean`, or about the `middle` sigma point.
    repair: when P has no Cholesky factor, `halt`, drop its bad pivots (`schol`),
        or replace it by the nearest positive definite matrix (`near_pd`).
    rescaling: the last step of `near_pd`, as in the `paper` or as in `r`.
    delta_q: its square is added to the diagonal of the predicted covariance.
    outlier_threshold: see `OutlierTest`.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        alpha: float = 1.0,
        beta: float = 0.0,
        kappa: float | None = None,
        centre: str = "mean",
        repair: str = "halt",
        rescaling: str = "paper",
        delta_q: float = 0.0,
        outlier_threshold: float | None = None,
    ) -> None:
        super().__init__(problem, outlier_threshold)
        require(centre in ("mean", "middle"), f"centre must be mean or middle, not {centre}")
        require(
            repair in ("halt", "schol", "near_pd"),
            f"repair must be halt, schol or near_pd, not {repair}",
        )
        require(rescaling in RESCALINGS, f"rescaling must be paper or r, not {rescaling}")
        require(0 <= delta_q < math.inf, f"delta_q must not be negative, but is {delta_q}")
        self._repair = repair
        self._rescaling = rescaling
        self._process_noise[: self._size, : self._size] += delta_q**2 * np.eye(self._size)
        weights = Weights.of(self._size, alpha, beta, kappa)
        self._transition, self._measure = transforms(problem, weights, centre == "mean")
        self._factored = self._definite = False

    def predict(self) -> None:
        if not self._factored:
            self._take_square_root()
        moved = self._transition(self.mean, self._factor)
        self.mean = moved.mean
        moved.covariance(self._process_noise, out=self._covariance)
        self._take_square_root()

    def update(self, measurement: Array) -> Innovation:
        s, cross = self._innovation_covariance, self._cross_covariance
        seen = self._measure(self.mean, self._factor)
        seen.covariance(self._measurement_noise, out=s)
        seen.cross_covariance(self._factor, out=cross)
        innovation = self._apply(self._correction.weigh(measurement - seen.mean, s, cross))
        self._take_square_root()
        return innovation

    def widen(self, variances: Array) -> None:
        super().widen(variances)
        self._factored = False

    def reset(self, mean: Array, covariance: Array) -> None:
        super().reset(mean, covariance)
        self._take_square_root()

    def _take_square_root(self) -> None:
        self._factored = True
        self._definite = self._cholesky(_SCHOL_PIVOT if self._repair == "schol" else 0.0)
        if self._definite:
            return
        if self._repair == "halt":
            raise Halted("the covariance is not positive definite")
        self.repairs += 1
        if self._repair == "near_pd":
            self.covariance = near_pd(self.covariance, self._rescaling)
            # The paper's rescaling can leave P indefinite; schol then completes this repair.
            self._definite = self._cholesky(_SCHOL_PIVOT)

    def _cholesky(self, least_pivot: float) -> bool:
        return not dense.cholesky(self._covariance, self._size, least_pivot, self._factor)

    def _definite_factor(self) -> Array | None:
        if not self._factored:
            return super()._definite_factor()
        return self._factor if self._definite else None
