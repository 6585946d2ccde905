"""A recording's voltage played into a model, with no filter to hold it to the recorded power."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from filters.regression import NormalEquations, Posterior
from gridsweep.calibration.fitting.copies import Plant, Start
from gridsweep.calibration.fitting.fit import Fit, shortened
from gridsweep.calibration.fitting.likelihood import smooth
from gridsweep.calibration.fitting.misfit import DENOISED, FIRST_DRAW, Playback, compared
from gridsweep.calibration.fitting.unknowns import MAGNITUDE, SLIP, Prior, Unknowns
from models.inverters import unit
from models.playback import kernel as model
from models.playback.rows import first_row
from models.playback.terminals import Signals
from numerics.arrays import Array, Indices
from numerics.chi_square import BAND
from numerics.products import in_blocks, in_every_lane
from numerics.vectors import LANES

# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_SETTLING = 0.5  # seconds, in which the state of a machine in motion is found
_STEPS_IN_MOTION = 3  # of `_rest_correction`; one will do after frames at rest
_FREE_CYCLES = 2  # for which an oscillation of its own is played back, before the phases part
_REST_NUDGE = 1e-5  # well above the rounding of a smoothed state


def play_back(fit: Fit, changes: Array, events: Sequence[int]) -> list[Playback]:
    """Play events back with these parameters. Their nuisances come from the fit."""
    whole, deviations = fit.given_parameters(changes)
    playbacks = []
    for event in events:
        signals = fit.plant.events[event]
        at = fit.unknowns.of_event(event, whole)
        rest = fit.unknowns.nuisance_places(MAGNITUDE, SLIP + 1)
        # With no frames at rest, the set points are known only from the playback.
        of_whole = fit.spreads if signals.starts_in_motion else deviations
        spreads = fit.unknowns.of_event(event, of_whole)[rest]
        steps = _STEPS_IN_MOTION if signals.starts_in_motion else 1
        for _ in range(0 if signals.recorded.own_cycle else steps):
            at[rest] += _rest_correction(fit, event, at, rest, spreads)
        (start,) = _starts(fit, event, at[None])
        simulated, commands = simulate(signals, start, _restarts(fit, event, start))
        playbacks.append(compared(signals, simulated, commands))
    return playbacks


def play_back_unfitted(plant: Plant, prior: Prior, event: int) -> Playback:
    """Play an event back with the stated parameters, from the first guess of its rest."""
    unknowns = Unknowns(plant.parameters, prior, plant.events)
    at = unknowns.of_event(event, 0 * unknowns.spreads)
    (start,) = plant.starts([event], at[None], [np.zeros(0, int)])
    signals = plant.events[event]
    return compared(signals, *simulate(signals, start, {0: start.copies.lanes[0, :, 0]}))


def simulate(signals: Signals, start: Start, states: dict[int, Array]) -> tuple[Array, Array]:
    """Return P, Q and E_fd as (frame, signal, lane), from the `states` in their frames.

    Also returns each inverter's commands and whether it is limited, (frame, inverter, 3).

    The lanes are those that `misfit` names. Each draw adds as much noise again as the recording
    has, to the voltage that is played in and to the outputs.
    """
    frames = len(signals.drive)
    draws = np.random.default_rng(0).standard_normal((6, frames, LANES))
    draws[..., :FIRST_DRAW] = 0
    voltage = signals.voltage[:, None]
    along, across, _ = signals.input_noise.T[..., None]
    noise = (along * draws[0] + 1j * across * draws[1]) * np.exp(1j * np.angle(voltage))
    noise[:, DENOISED] = signals.denoised[:, 0] - signals.voltage
    walked = np.exp(1j * np.cumsum(signals.angle_walk[:, None] * draws[5], axis=0))
    offsets = (voltage + noise) * walked - voltage

    plant = start.record.structure
    inverters = [first_row(plant.machines, k) for k in range(plant.machines, len(plant.weights))]
    reported = np.add.outer(np.array(inverters, int), [unit.I_P, unit.I_Q, unit.LIMITED])
    watched = [*model.OUTPUT_ROWS, *reported.ravel()]
    outputs = np.full((frames, len(watched), LANES), np.nan)
    constants = in_every_lane(start.copies.constants[0, :, 0])
    played_in = model.voltage_offsets(offsets)
    for first, last in pairwise([*states, frames]):
        later = slice(first + 1, last + 1)
        lanes = in_every_lane(states[first])
        outputs[later] = model.play(
            constants, lanes, signals.drive[later], plant, played_in[later], watched
        )
    commands = outputs[:, len(model.OUTPUT_ROWS) :, DENOISED].reshape(frames, *reported.shape)

    along, across, on_field = signals.noise.T[..., None] * draws[2:5]
    direction = np.exp(1j * np.angle(np.nan_to_num(signals.current[:, None])))
    current = outputs[:, 0] + 1j * outputs[:, 1] + (along + 1j * across) * direction
    # The recorded power has the recorded voltage's noise too, so a draw's is left out of its power.
    power = (voltage + offsets * (np.arange(LANES) == DENOISED)) * walked * current.conj()
    efd = outputs[:, 2] + on_field if signals.compares_field else np.full(on_field.shape, np.nan)
    return np.stack([power.real, power.imag, efd], axis=1), commands


def _starts(fit: Fit, event: int, values: Array) -> list[Start]:
    """Start one event with each row of `values`, and with no lanes for slopes."""
    return fit.plant.starts([event] * len(values), values, [np.zeros(0, int)] * len(values))


def _first_frame(signals: Signals) -> int:
    if not signals.starts_in_motion:
        return 0
    return min(round(_SETTLING / signals.period), (len(signals.drive) - 1) // 2)


def _restarts(fit: Fit, event: int, start: Start) -> dict[int, Array]:
    """Return the states that a playback starts from, by frame: the rest, or else smoothed ones."""
    signals = fit.plant.events[event]
    rest = start.copies.lanes[0, :, 0].copy()
    frames = [_first_frame(signals)]
    if cycle := signals.recorded.own_cycle:
        every = max(round(_FREE_CYCLES * cycle / signals.period), 1)
        frames = [*range(frames[0], len(signals.drive) - 1, every)]
    states = {frame: rest.copy() for frame in frames}
    if frames != [0]:
        _, smoothed = smooth(fit.plant, event, start, fit.filtered[event].scales)
        for frame in filter(None, frames):
            states[frame][fit.plant.states] = smoothed[frame]
            states[frame][fit.plant.model.remainder_rows()] = 0
    return states


def _rest_correction(fit: Fit, event: int, at: Array, rest: Indices, spreads: Array) -> Array:
    """Return the change of the plant's first rest that best suits its playback.

    A filter forgets its start, and a playback does not: an exciter that nearly integrates turns an
    error of 0.00005 pu in its set point into a drift of Q as large as a mild event. This is one
    Gauss-Newton step on the playback's errors, and stays within the 95% intervals of the `spreads`.
    """
    signals = fit.plant.events[event]
    values = np.tile(at, (1 + len(rest), 1))
    values[1 + np.arange(len(rest)), rest] += _REST_NUDGE
    later = slice(_first_frame(signals) + 1, None)
    currents = _currents(fit, event, values, later)

    from_voltage = signals.input_noise[later].max(axis=1) / (fit.plant.model.reactance or 1)
    noise = np.hypot(signals.noise[later, :2].max(axis=1), from_voltage)[:, None]
    errors = (signals.measured[later, :2] - currents[..., 0]) / noise
    slopes = (currents[..., 1:] - currents[..., :1]) / (_REST_NUDGE * noise[..., None])
    if not np.isfinite(slopes).all():
        return np.zeros(len(spreads))  # the playback runs away, and will be seen to
    known = np.isfinite(errors)
    equations = NormalEquations.of(errors[known], slopes[known], at=np.zeros(len(spreads)))
    return shortened(Posterior.of(equations, spreads).mean, BAND * spreads)


def _currents(fit: Fit, event: int, values: Array, frames: slice) -> Array:
    """Play the recorded voltage with up to eight rows of `values`: (frame, part, row)."""
    starts = _starts(fit, event, values)
    starts += [starts[0]] * (LANES - len(starts))
    first = _first_frame(fit.plant.events[event])
    constants = np.column_stack([start.copies.constants[0, :, 0] for start in starts])
    lanes = np.column_stack([_restarts(fit, event, start)[first] for start in starts])
    drive = fit.plant.events[event].drive[frames]
    offsets = model.voltage_offsets(np.zeros((len(drive), LANES), complex))
    plant = starts[0].record.structure
    outputs = model.play(in_blocks(constants)[0], in_blocks(lanes)[0], drive, plant, offsets)
    return outputs[:, :2, : len(values)]
