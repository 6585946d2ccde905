"""A prior's settings turned into a mean and a covariance."""

import numpy as np

from models.dynamics import GridModel
from models.operating_point import Array
from models.priors import FaultEnsemble
from models.simulation import process_variance, simulate
from models.stiffness import fault_step
from pipeline.config.schema import DiagonalPrior, EnsemblePrior
from pipeline.estimators.seeds import random_for

_FASTEST_SWING = 10.0  # rad/s, more than a machine slips and stays in step
# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
# Of the states that the paper's priors do not know.
_OTHER_SPREADS = {"tm": 0.05, "efd": 0.5, "kd": 0.05, "kq": 0.05}
_OTHER_SPREADS |= {"reference": 0.005, "exciter": 0.01, "governor": 0.01, "stabiliser": 1e-4}
# Where nothing is known of the event but that the grid has not yet settled.
_UNSETTLED = {"delta": 0.2, "omega": 1.0, "eq_prime": 0.05, "ed_prime": 0.05} | _OTHER_SPREADS


def prior_moments(
    prior: DiagonalPrior | EnsemblePrior, model: GridModel, branch: int, seed: int
) -> tuple[Array, Array]:
    """The belief when the fault is cleared, knowing only that this branch tripped.

    An ensemble's covariance has a low rank, until the caller adds process noise.
    """
    if isinstance(prior, EnsemblePrior):
        return _ensemble_moments(prior, model, branch, seed)
    spreads = {"delta": prior.delta_std, "omega": prior.omega_std} | _OTHER_SPREADS
    return model.equilibrium, np.diag(
        [spreads.get(kind, prior.flux_std) ** 2 for kind in model.state_types]
    )


def unsettled_moments(model: GridModel) -> tuple[Array, Array]:
    return model.equilibrium, np.diag([_UNSETTLED[kind] ** 2 for kind in model.state_types])


def ensemble_variance(
    prior: DiagonalPrior | EnsemblePrior,
    model: GridModel,
    branch: int,
    seed: int,
    steps: tuple[float, int],
    share: float,
) -> Array:
    """The paper's Q for one step, from the course of the ensemble's mean and not of the truth.

    `steps` are their length in seconds and their number. A filter whose prior is no ensemble
    gets the default one here.
    """
    start = _ensemble_moments(prior, model, branch, seed)[0]
    substeps = int(np.ceil(steps[0] * model.substeps / model.period - 1e-9))
    stepping = model.with_network(model.admittance, steps[0], substeps)
    variance = process_variance(simulate(stepping, start, np.zeros((steps[1], len(start)))), share)
    # A machine that runs away moves far in a step, and yet no less predictably. Noise in its angle
    # would only let the filter do without its speed.
    angles = model.state_types == "delta"
    variance[angles] = np.minimum(variance[angles], (share * _FASTEST_SWING * steps[0]) ** 2)
    return np.where(np.isin(model.state_types, list(_OTHER_SPREADS)), 0.0, variance)


def _ensemble_moments(
    prior: DiagonalPrior | EnsemblePrior, model: GridModel, branch: int, seed: int
) -> tuple[Array, Array]:
    ensemble = FaultEnsemble()
    if isinstance(prior, EnsemblePrior):
        ensemble = FaultEnsemble(**prior.model_dump(exclude={"kind", "name", "description"}))
    step = fault_step(model.point, model.period / model.substeps)
    random = random_for("prior", model.point.case.branch_label(branch), seed)
    return ensemble.moments(model, branch, step, random)
