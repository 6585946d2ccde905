"""What the frames so far say of a plant's voltage within the last one."""

import cmath
from typing import NamedTuple

import numpy as np

from models.playback import kernel
from numerics.arrays import Array

INPUTS = 5  # the new voltage and its bow, two parts each, and the time of a step within the frame

_REFERENCE_TIME = 0.5  # seconds in which the reference takes up the grid's speed
_MOST_PULL = 3.0  # rad/s; beyond that, a change of the angle is a step and no speed
_BEYOND_NOISE = 6.0  # standard deviations
# What white noise gives in a difference, in its standard deviations.
_FIRST_DIFFERENCE = 2**0.5
_THIRD_DIFFERENCE = 20**0.5
_STEP_OVER_BEND = 3.0  # a step bends the course so many times more than the frame before did
_UNIFORM = 12**-0.5  # the standard deviation of a time that may be anywhere in a frame
_UNSEEN_RATE = 1.0  # pu in a second, at which a voltage that is missing may stray


class Drive(NamedTuple):
    """One frame's input.

    Attributes:
        row: as `kernel.advance` takes it; the model is linearised about this.
        beyond: (input,), what the best guess has beyond that.
        root: (input, input), a square root of its covariance.
        is_guessed: the voltage is missing, and follows from the filter's last one.
    """

    row: Array
    beyond: Array
    root: Array
    is_guessed: bool


class VoltageCourse:
    """Keeps the last voltages, and a `reference` angle that turns with them.

    Args:
        reference: the first voltage's angle, with its whole turns.
        turn: of the reference in a frame, in rad.
    """

    def __init__(self, voltage: complex, reference: float, turn: float, period: float) -> None:
        self.reference = reference
        self.turn = turn
        self._period = period
        self._past = [voltage * cmath.exp(-1j * turn * age) for age in (1, 2, 3)]
        self._past.insert(0, voltage)

    def next_frame(self) -> None:
        """Turn the reference, at a speed that follows the voltage's."""
        gained = cmath.phase(self._past[0] * self._past[1].conjugate() * cmath.exp(-1j * self.turn))
        most = _MOST_PULL * self._period
        self.turn += min(max(gained, -most), most) * min(self._period / _REFERENCE_TIME, 1)
        self.reference += self.turn

    def relative(self, phasor: complex) -> complex:
        """Measure a phasor of this frame from the reference."""
        return phasor * cmath.exp(-1j * self.reference)

    def keep(self, voltage: complex) -> None:
        """End the frame with its voltage, measured from the reference."""
        self._past = [voltage * cmath.exp(1j * self.reference), *self._past[:2]]

    def drive(self, voltage: complex, estimated: complex, noise: Array) -> Drive:
        """Return the input for this frame's voltage, which is NaN if it is missing.

        Args:
            estimated: the true voltage of the last frame, as the filter has it.
            noise: the standard deviations along and across the voltage.
        """
        row, beyond, root = np.zeros(kernel.DRIVE), np.zeros(INPUTS), np.zeros((INPUTS, INPUTS))
        row[kernel.TURN] = self.turn
        if cmath.isnan(voltage):
            row[:2] = estimated.real, estimated.imag
            root[:4, :4] = np.eye(4) * _UNSEEN_RATE * self._period
            root[2:4] *= _UNIFORM
            return Drive(row, beyond, root, True)

        level = float(noise.max())
        last, second, third = (
            self.relative(past) * cmath.exp(1j * self.turn * age)
            for age, past in enumerate(self._past[:3], 1)
        )
        change = voltage - last
        bend = change - (last - second)
        bend_before = last - 2 * second + third
        bow = 0j
        if abs(bend - bend_before) > _BEYOND_NOISE * _THIRD_DIFFERENCE * level:
            root[2, 2] = root[3, 3] = min(abs(change), abs(bend - bend_before)) * _UNIFORM / 2
            if abs(change) > abs(last - second) and abs(bend) > _STEP_OVER_BEND * abs(bend_before):
                row[kernel.JUMP : kernel.WHICH] = bend.real, bend.imag
                root[4, 4] = _UNIFORM
        elif abs(bend + bend_before) > _BEYOND_NOISE * level:
            bow = -(bend + bend_before) / 24

        # Noise could take an exciter to its limits, so it enters only through the slopes.
        is_noise = abs(voltage - estimated) < _BEYOND_NOISE * _FIRST_DIFFERENCE * level / 2
        centre = estimated if is_noise else voltage
        row[: kernel.JUMP] = centre.real, centre.imag, bow.real, bow.imag
        beyond[:2] = (voltage - centre).real, (voltage - centre).imag
        root[:2, :2] = noise_root(voltage, noise)
        return Drive(row, beyond, root, False)


def noise_root(phasor: complex, noise: Array) -> Array:
    """Return a square root of a phasor's covariance, from its noise along and across itself."""
    along = cmath.exp(1j * cmath.phase(phasor))
    return np.array([[along.real, -along.imag], [along.imag, along.real]]) * noise
