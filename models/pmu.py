"""What a PMU does to the true phasors: noise, gross errors and lost frames."""

from dataclasses import dataclass

import numpy as np

from models.operating_point import Array


@dataclass(frozen=True, kw_only=True)
class PmuErrors:
    """The noise has standard deviation `noise_std` (pu) in either distribution.

    A share `outlier_rate` of the samples is wrong by `outlier_size` standard deviations,
    and a share `loss_rate` of each PMU's frames is missing.
    """

    noise_std: float = 0.01
    noise: str = "gaussian"
    degrees_of_freedom: float = 3.0
    outlier_rate: float = 0.0
    outlier_size: float = 50.0
    loss_rate: float = 0.0

    def draw(self, frames: int, seed: np.random.SeedSequence) -> Array:
        """One PMU's errors, (frame, 4), with NaN in lost frames.

        Each effect has its own stream, so that turning one on leaves the others as they were.
        """
        noise, tails, outliers, losses = map(np.random.default_rng, seed.spawn(4))
        errors = noise.standard_normal((frames, 4))
        if self.noise == "student_t":
            dof = self.degrees_of_freedom
            errors *= np.sqrt((dof - 2) / tails.chisquare(dof, errors.shape))
        chance = outliers.uniform(-1, 1, errors.shape)
        errors += (abs(chance) < self.outlier_rate) * np.copysign(self.outlier_size, chance)
        errors[losses.random(frames) < self.loss_rate] = np.nan
        return self.noise_std * errors

    @property
    def information(self) -> float:
        """The Fisher information of one sample about its true value, outliers aside."""
        dof = self.degrees_of_freedom
        gain = dof * (dof + 1) / ((dof - 2) * (dof + 3)) if self.noise == "student_t" else 1.0
        return gain / self.noise_std**2
