"""What a PMU does to the true phasors: its window, noise, biases, gross errors and lost frames."""

from dataclasses import dataclass

import numpy as np

from numerics.arrays import Array, Complex


@dataclass(frozen=True, kw_only=True)
class PmuErrors:
    """The noise has standard deviation `noise_std` (pu) in either distribution.

    A share `outlier_rate` of the samples is wrong by `outlier_size` standard deviations,
    and a share `loss_rate` of each PMU's frames is missing. The last four are standard
    deviations, as shares of the phasor and in radians: two of noise, and two of errors that
    are drawn once for each phasor.
    """

    noise_std: float = 0.01
    noise: str = "gaussian"
    degrees_of_freedom: float = 3.0
    outlier_rate: float = 0.0
    outlier_size: float = 50.0
    loss_rate: float = 0.0
    magnitude_noise: float = 0.0
    angle_noise: float = 0.0
    gain_error: float = 0.0
    phase_error: float = 0.0

    def draw(self, frames: int, seed: np.random.SeedSequence) -> Array:
        """One PMU's added errors, (frame, 4), with NaN in lost frames.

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

    def factors(
        self, frames: int, noise: np.random.Generator, bias: np.random.Generator
    ) -> Complex:
        """What one PMU multiplies its voltage and current by, (frame, 2)."""
        varying = noise.standard_normal((frames, 2, 2))
        fixed = bias.standard_normal((2, 2))
        gain = 1 + self.magnitude_noise * varying[..., 0] + self.gain_error * fixed[0]
        return gain * np.exp(
            1j * (self.angle_noise * varying[..., 1] + self.phase_error * fixed[1])
        )

    @property
    def is_additive(self) -> bool:
        return not (self.magnitude_noise or self.angle_noise or self.gain_error or self.phase_error)

    def variance(self, size: Array) -> Array:
        """Return the variance of either part of a phasor of this size, without its biases."""
        return self.noise_std**2 + (self.magnitude_noise**2 + self.angle_noise**2) / 2 * size**2

    @property
    def information(self) -> float:
        """The Fisher information of one sample about its true value, outliers aside."""
        dof = self.degrees_of_freedom
        gain = dof * (dof + 1) / ((dof - 2) * (dof + 3)) if self.noise == "student_t" else 1.0
        return gain / self.noise_std**2


def p_class_window(phasors: Complex, samples_per_cycle: float) -> Complex:
    """Phasors (sample, ...) through IEEE C37.118.1's P class filter: a triangle of two cycles.

    The window is centred on the time stamp, and its loss of gain off the nominal frequency is
    made up for. Beyond the ends, each phasor is taken to go on turning as it did.
    """
    reach = int(np.ceil(samples_per_cycle)) - 1
    offsets = np.arange(-reach, reach + 1)
    weights = 1 - abs(offsets) / samples_per_cycle
    weights /= weights.sum()
    ahead = np.arange(1, reach + 1).reshape(-1, *[1] * (phasors.ndim - 1))
    before = phasors[0] * np.exp(1j * np.angle(phasors[0] * phasors[1].conj()) * ahead)
    after = phasors[-1] * np.exp(1j * np.angle(phasors[-1] * phasors[-2].conj()) * ahead)
    longer = np.concatenate([before[::-1], phasors, after])
    smooth = sum(weight * longer[k : k + len(phasors)] for k, weight in enumerate(weights))
    turning = np.gradient(np.unwrap(np.angle(smooth), axis=0), axis=0)
    turning = np.clip(turning, *np.array([-1, 1]) / samples_per_cycle)  # a step is no frequency
    return np.asarray(smooth / (np.cos(turning[..., None] * offsets) @ weights))
