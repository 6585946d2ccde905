"""Forced oscillations, from what `local` adds to its models.

Each innovation moves a filter's remainders, so a periodic remainder is a line in the innovations'
spectrum. That is cheap to look for at all plants together. Only a plant with such a line is then
examined, as a validation does it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from gridsweep.estimators.estimate import Estimate
from gridsweep.oscillations.examination import examine
from gridsweep.oscillations.oscillation import Cause, Oscillation
from gridsweep.oscillations.stretches import oscillating_frames
from gridsweep.oscillations.tones import LEAST_SECONDS, LOWEST
from models.case import Case
from models.plants.finding import MeasuredPlant
from models.playback.model import PlantModel
from models.playback.parameters import PlantParameters
from models.playback.terminals import AT_REST, Terminals
from models.pmus.channels import Channels
from numerics.arrays import Array, Complex, Indices

# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_LINE = 20.0  # times the median power around it; noise reaches that at one frequency in a million
_LEAST_BAND = 16  # frequencies that a median is taken of
_LARGEST = 3.0  # standard deviations, at which a fault's innovations are cut off
_LONGEST = 60.0  # seconds in one spectrum


def with_periodic_remainders(estimates: Estimate, channels: Channels, period: float) -> Indices:
    """Return the plants that have a line in their innovations.

    Each plant's innovation is divided by its standard deviation, and put on its voltage's axes. The
    periodogram of each part is then cut into octaves, and has a line where

        largest power in an octave > `_LINE` * median power in that octave.

    Args:
        channels: the plants' voltages, and then their currents.
    """
    frames, count = len(estimates.mean), len(channels) // 2
    if frames * period < LEAST_SECONDS:
        return np.zeros(0, np.int64)
    voltage = channels.to_phasors(estimates.measurement)[:, :count]
    with np.errstate(all="ignore"):
        spreads = np.sqrt(estimates.innovation_variance[:, channels.rows].mean(axis=1))
        both = np.nan_to_num(channels.to_phasors(estimates.innovation) / spreads)
        turned = np.nan_to_num((both[:, :count] + both[:, count:]) * abs(voltage) / voltage)
    parts = np.stack([turned.real, turned.imag]).clip(-_LARGEST, _LARGEST)
    has_line = np.zeros(count, bool)
    for piece in np.array_split(parts, np.ceil(frames * period / _LONGEST), axis=1):
        power = abs(fft.rfft(piece - piece.mean(axis=1, keepdims=True), axis=1)) ** 2
        low = int(np.ceil(LOWEST * piece.shape[1] * period))
        while low < power.shape[1] // 2:
            band = power[:, low : max(2 * low, low + _LEAST_BAND)]
            has_line |= (band.max(axis=1) > _LINE * np.median(band, axis=1)).any(axis=0)
            low += band.shape[1]
    return np.flatnonzero(has_line)


def suspect_oscillations(
    case: Case, plant: MeasuredPlant, time: Array, phasors: Sequence[Complex], period: float
) -> list[Oscillation]:
    """Return the oscillations that a plant forces or may force, given its voltage and current."""
    voltage, current = phasors[0], phasors[1] * case.base_mva / plant.layout.mva
    whole = np.flatnonzero(np.isfinite(voltage + current))

    def terminals(frames: slice) -> tuple[Terminals, float]:
        """Return those from the first whole frame on, and its time."""
        first = whole[min(np.searchsorted(whole, frames.start), len(whole) - 1)]
        chosen = slice(first, frames.stop)
        no_field = np.full(len(voltage[chosen]), np.nan)
        quiet = min(round(AT_REST / period) + 2, len(no_field))
        return Terminals(voltage[chosen], current[chosen], no_field, period, quiet), time[first]

    if len(whole) * period < LEAST_SECONDS:
        return []
    model = PlantModel(PlantParameters(plant.layout), case.frequency)
    found: list[Oscillation] = []
    for frames, _ in oscillating_frames(terminals(slice(0, None))[0]):
        in_record = slice(whole[0] + frames.start, whole[0] + frames.stop)
        found += examine(model, *terminals(in_record))
    return [replace(one, site=plant.site) for one in found if one.cause >= Cause.undecided]
