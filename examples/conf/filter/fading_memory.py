"""A filter of one's own: an EKF that forgets, by widening P a little at every frame."""

from typing import Any

import numpy as np

from filters import Filter, Innovation, Problem


class FadingMemory(Filter):
    def __init__(self, problem: Problem, *, fading: float = 1.0) -> None:
        super().__init__(problem)  # sets self.problem, self.mean and self.covariance
        self.model: Any = problem.model  # a GridModel, which has analytic Jacobians
        self.fading = fading

    def predict(self) -> None:
        f = self.model.transition_jacobian(self.mean)
        self.mean = self.model.transition(self.mean[:, None])[:, 0]
        self.covariance = self.fading * f @ self.covariance @ f.T + self.problem.process_noise

    def update(self, measurement: np.ndarray) -> Innovation:
        h = self.model.measure_jacobian(self.mean)
        residual = measurement - self.model.measure(self.mean[:, None])[:, 0]
        s = h @ self.covariance @ h.T + self.problem.measurement_noise
        seen = ~np.isnan(measurement)
        inverse = np.linalg.inv(s[seen][:, seen])
        gain = self.covariance @ h[seen].T @ inverse
        self.mean = self.mean + gain @ residual[seen]
        reduced = self.covariance - gain @ h[seen] @ self.covariance
        self.covariance = (reduced + reduced.T) / 2
        return Innovation(residual, s.diagonal(), residual[seen] @ inverse @ residual[seen])
