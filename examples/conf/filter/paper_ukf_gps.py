"""UKF-GPS in plain NumPy, step for step with Qi, Sun, Wang and Liu's Algorithms 1 to 3."""

import numpy as np

from filters import Filter, Innovation, Problem


class PaperUkfGps(Filter):
    def __init__(
        self, problem: Problem, *, alpha: float = 1, beta: float = 0, kappa: float | None = None
    ) -> None:
        super().__init__(problem)  # sets self.problem, self.mean and self.covariance
        n = problem.states
        scale = alpha**2 * (3 if kappa is None else n + kappa)  # n + lambda
        self.eta = np.sqrt(scale)
        self.w_m = np.r_[1 - n / scale, np.full(2 * n, 1 / (2 * scale))]
        self.w_c = np.r_[self.w_m[0] + 1 - alpha**2 + beta, self.w_m[1:]]
        self.take_square_root()

    def predict(self) -> None:
        """Algorithm 1, steps 1 to 4."""
        moved = self.problem.model.transition(self.sigma_points())  # 1, 2
        # 3, about the middle point, since its large negative weight would cost digits
        self.mean = moved[:, 0] + (moved - moved[:, :1]) @ self.w_m
        spread = moved - self.mean[:, None]
        self.covariance = spread * self.w_c @ spread.T + self.problem.process_noise  # 4
        self.take_square_root()

    def update(self, measurement: np.ndarray) -> Innovation:
        """Algorithm 1, steps 5 to 7, and then Algorithm 2."""
        points = self.sigma_points()  # 5
        outputs = self.problem.model.measure(points)  # 6
        expected = outputs @ self.w_m  # 7

        spread = outputs - expected[:, None]
        full = spread * self.w_c @ spread.T + self.problem.measurement_noise  # 1
        seen = ~np.isnan(measurement)  # the paper has no missing channels
        p_yy, residual = full[seen][:, seen], measurement - expected
        p_xy = (points - self.mean[:, None]) * self.w_c @ spread[seen].T  # 2
        inverse = np.linalg.inv(p_yy)
        gain = p_xy @ inverse  # 3
        self.mean = self.mean + gain @ residual[seen]  # 4
        self.covariance = self.covariance - gain @ p_yy @ gain.T  # 5
        self.take_square_root()
        return Innovation(residual, full.diagonal(), residual[seen] @ inverse @ residual[seen])

    def widen(self, variances: np.ndarray) -> None:
        """Not in the paper: on real machines, gridsweep adds process noise between frames."""
        super().widen(variances)
        self.take_square_root()

    def sigma_points(self) -> np.ndarray:
        offsets = np.hstack([np.zeros((len(self.mean), 1)), self.root, -self.root])
        return self.mean[:, None] + self.eta * offsets

    def take_square_root(self) -> None:
        """What makes the UKF a UKF-GPS: where P has no Cholesky factor, P is replaced."""
        try:
            self.root = np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            self.repairs += 1
            self.covariance = near_pd(self.covariance)
            self.root = schol(self.covariance)


def near_pd(x: np.ndarray, eig: float = 1e-6, conv: float = 1e-7, posd: float = 1e-7) -> np.ndarray:
    """Algorithm 3, with the paper's three tolerances."""
    delta_s = np.zeros_like(x)  # 1
    for _ in range(100):  # 2: modified alternating projections
        y, r = x, x - delta_s
        d, v = np.linalg.eigh(r)
        p = d > eig * d.max()
        x = v[:, p] * d[p] @ v[:, p].T
        delta_s = x - r
        if np.linalg.norm(y - x) <= conv * np.linalg.norm(x):
            break
    d, v = np.linalg.eigh(x)  # 3: positive definite
    floor, diagonal = posd * d.max(), x.diagonal()
    x = v * np.maximum(d, floor) @ v.T
    scale = np.sqrt(np.maximum(floor, diagonal) / x.diagonal())
    x = np.diag(scale) @ x * scale[:, None]  # rows twice, as printed; R scales rows and columns
    return (x + x.T) / 2  # 4: symmetric


def schol(p: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor, with a column of zeros for each pivot that is not positive."""
    root = np.zeros_like(p)
    for j in range(len(p)):
        column = p[j:, j] - root[j:, :j] @ root[j, :j]
        if column[0] > np.finfo(float).eps:
            root[j:, j] = column / np.sqrt(column[0])
    return root
