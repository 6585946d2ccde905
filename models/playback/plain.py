"""A plant's stated model played back as it is, with nothing fitted."""

import numpy as np

from models.plants.dispatch import shift_spreads
from models.playback import kernel, rows
from models.playback.model import PlantModel, Rest
from models.playback.terminals import Signals
from numerics.arrays import Array, Complex
from numerics.products import in_every_lane
from numerics.vectors import LANES


class PlainPlayback:
    """It starts from the first guess of a rest, and each step of the voltage is in mid-frame."""

    def __init__(self, model: PlantModel, signals: Signals) -> None:
        self._signals = signals
        self._structure = model.structure(signals.period)
        voltage, power, slip = (np.array([part]) for part in signals.first_rest())
        rest = Rest(voltage, power, slip, np.zeros((len(shift_spreads(model.layout)), 1)))
        given = {f"step_time_{k}": 0.5 for k in range(rows.MOST_STEPS)}
        given["step"] = signals.period / self._structure.steps
        self._lanes = model.at_rest(np.zeros((1, len(model.parameters.parameters))), rest, given)

    def powers(self, added: Array | None = None, still_from: int | None = None) -> Complex:
        """Return (frame, lane).

        Args:
            added: (frame, 2, some lanes), as `kernel.advance` takes it.
            still_from: the frame from which the voltage stays as it is.
        """
        drive, voltage = self._signals.drive.copy(), self._signals.voltage.copy()
        if still_from is not None:
            voltage[still_from:] = voltage[still_from]
            still = np.zeros(kernel.DRIVE)
            still[:2] = drive[still_from, :2]
            still[kernel.TURN] = drive[:, kernel.TURN].mean()
            drive[still_from + 1 :] = still
        offsets = np.zeros((len(drive), kernel.OFFSETS, LANES))
        if added is not None:
            offsets[:, kernel.ADDED :, : added.shape[-1]] = added
        return self._played(drive, voltage, offsets)

    def noise_powers(self) -> Complex:
        """Return (frame, draw): what other draws of the voltage's noise would add to the power."""
        signals = self._signals
        draws = np.random.default_rng(0).standard_normal((len(signals.voltage), 2, LANES))
        draws[..., 0] = 0
        on_axes = [1, 1j] @ (draws * signals.input_noise[:, :2, None])
        noise = on_axes * np.exp(1j * np.angle(signals.voltage))[:, None]
        powers = self._played(signals.drive, signals.voltage, kernel.voltage_offsets(noise))
        return powers[:, 1:] - powers[:, :1]

    def _played(self, drive: Array, voltage: Complex, offsets: Array) -> Complex:
        constants = in_every_lane(self._lanes.constants[:, 0])
        lanes = in_every_lane(self._lanes.rows[:, 0])
        lanes[rows.VOLTAGE : rows.VOLTAGE + 2] = drive[0, :2, None]
        outputs = kernel.play(constants, lanes, drive, self._structure, offsets)
        return np.asarray(voltage[:, None] * (outputs[:, 0] - 1j * outputs[:, 1]))
