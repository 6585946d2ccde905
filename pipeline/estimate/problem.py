"""What a filter is told about a recording, where there is no truth to take it from."""

from dataclasses import dataclass

import numpy as np

from models.dynamics import GridModel
from models.operating_point import Array
from pipeline.config.estimate import EstimateSettings
from pipeline.priors import Known, prior_moments
from pipeline.recordings.reading import Recording
from pipeline.systems import System

# A recording that starts later than this after the clearing, or has no event, starts from
# the case's equilibrium with these standard deviations.
_FRESH_FOR = 0.25  # seconds
_UNSETTLED = {"delta": 0.2, "omega": 1.0, "eq_prime": 0.05, "ed_prime": 0.05}
_INPUT_SPREAD = {"tm": 0.05, "efd": 0.5}
# All machines together: what is left of the angle reference, and a frequency off nominal.
_COMMON = {"delta": 0.2, "omega": 0.3}
_REFERENCE_FRAMES = 3


@dataclass(frozen=True)
class Setup:
    model: GridModel
    measurements: Array  # from frame 0, the prior's
    lead: int  # frames between the prior and the recording's first
    known: Known
    findings: list[str]


def set_up(
    settings: EstimateSettings, system: System, branch: int | None, recording: Recording
) -> Setup:
    chosen, period = settings.filters[settings.filter], 1 / recording.rate
    substeps = chosen.substeps or settings.estimator.substeps
    model = GridModel(
        system.point,
        system.point.admittance(branch),
        recording.pmus,
        period=period,
        substeps=system.substeps(substeps, period),
        unknown_inputs=settings.estimator.unknown_inputs,
    )
    kinds, drift = model.state_types, settings.drift.model_dump()
    q = np.diag([drift.get(kind, drift["flux"]) ** 2 * period for kind in kinds])
    findings = list(filter(None, [system.stiffness_note(substeps, period)]))

    if branch is not None and recording.time[0] <= _FRESH_FOR:
        lead = max(round(recording.time[0] * recording.rate), 0)
        mean, covariance = prior_moments(chosen.prior or settings.prior, model, branch, q, seed=0)
    else:
        lead, mean = 0, model.equilibrium
        covariance = np.diag([_UNSETTLED.get(kind, 0.0) ** 2 for kind in kinds])
        findings.append(
            "there is no clearing near the first frame, so the prior is a wide one about the "
            "case's equilibrium"
        )
    covariance = covariance + np.diag([_INPUT_SPREAD.get(kind, 0.0) ** 2 for kind in kinds])
    for kind, spread in _COMMON.items():
        covariance += spread**2 * np.outer(kinds == kind, kinds == kind)

    measurements = np.vstack(
        [np.full((lead, 4 * len(recording.pmus)), np.nan), recording.measurements]
    )
    offset = _reference_angle(model, mean, measurements)
    findings.append(
        f"angles keep the recording's reference, about {np.degrees(offset):+.0f} degrees from the "
        "case's"
    )
    case, noise = system.case, settings.pmu
    currents = [
        noise.current_noise_std or noise.noise_std * max(case.machines[pmu].mva / case.base_mva, 1)
        for pmu in recording.pmus
    ]
    known: Known = {
        "mean": mean + offset * (kinds == "delta"),
        "covariance": covariance,
        "process_noise": q,
        "measurement_noise": np.diag(
            np.square([noise.noise_std] * 2 * len(currents) + currents * 2)
        ),
    }
    return Setup(model, measurements, lead, known, findings)


def _reference_angle(model: GridModel, mean: Array, measurements: Array) -> float:
    """How far the first voltages are turned from those that the prior expects."""
    count, state, agreement = len(model.pmus), mean[:, None], 0j
    voltages = measurements[:, :count] + 1j * measurements[:, count : 2 * count]
    usable = np.flatnonzero(np.isfinite(voltages).any(axis=1))[:_REFERENCE_FRAMES]
    for voltage in voltages[: usable[-1] + 1]:
        expected = model.measure(state)[:, 0]
        agreement += np.nansum(voltage * (expected[:count] - 1j * expected[count : 2 * count]))
        state = model.transition(state)
    return float(np.angle(agreement))
