"""The parts of a long recording that are worth examining."""

from gridsweep.oscillations.examination import measured_tones, power_noise
from gridsweep.oscillations.tones import Tone
from models.playback.terminals import Terminals

_BEFORE = 30.0  # seconds before an onset that test the model
_DURING = 90.0  # and after it
_MOST_STRETCHES = 3  # of one plant in one recording


def oscillating_frames(terminals: Terminals) -> list[tuple[slice, Tone]]:
    """Return the frames to examine in a whole recording of a plant, each with its tone."""
    count, period = len(terminals.voltage), terminals.period
    tones = measured_tones(terminals, power_noise(terminals, None))
    stretches: list[tuple[slice, Tone]] = []
    for tone in tones:
        onset = tone.frames.start
        if not any(
            frames.start <= onset < frames.stop - _BEFORE / period for frames, _ in stretches
        ):
            frames = slice(max(onset - round(_BEFORE / period), 0), onset + round(_DURING / period))
            is_short = count * period <= _BEFORE + _DURING
            stretches.append((slice(0, count) if is_short else frames, tone))
            if is_short:
                break
    return stretches[:_MOST_STRETCHES]
