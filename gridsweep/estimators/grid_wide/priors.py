"""A prior's settings turned into a mean and a covariance."""

import numpy as np

from gridsweep.estimators.options import DiagonalPrior, EnsemblePrior
from gridsweep.estimators.seeds import random_for
from models.dynamics.paper import GridModel
from models.dynamics.priors import FaultEnsemble
from models.dynamics.stiffness import fault_step
from models.simulation.trajectories import process_variance, simulate
from numerics.arrays import Array

_FASTEST_SWING = 10.0  # rad/s, more than a machine slips and stays in step
# These standard deviations were set by trial; see "How the defaults were chosen" in
# docs/filters.md. The first are of the states that the paper's priors do not know, in pu.
_OTHER_SPREADS = {
    "tm": 0.05,
    "efd": 0.5,
    "kd": 0.05,
    "kq": 0.05,
    "reference": 0.005,
    "exciter": 0.01,
    "governor": 0.01,
    "stabiliser": 1e-4,
}
# Where nothing is known of the event but that the grid has not yet settled.
_UNSETTLED = {"delta": 0.2, "omega": 1.0, "eq_prime": 0.05, "ed_prime": 0.05} | _OTHER_SPREADS


def prior_moments(
    prior: DiagonalPrior | EnsemblePrior, model: GridModel, branch: int, seed: int
) -> tuple[Array, Array]:
    """Return m0 and P0 at the clearing, knowing only that this branch tripped.

    An ensemble's covariance has a low rank, until the caller adds process noise.
    """
    if isinstance(prior, EnsemblePrior):
        return _ensemble_moments(prior, model, branch, seed)
    spreads = {"delta": prior.delta_std, "omega": prior.omega_std} | _OTHER_SPREADS
    variances = [spreads.get(kind, prior.flux_std) ** 2 for kind in model.state_types]
    return model.equilibrium, np.diag(variances)


def unsettled_moments(model: GridModel) -> tuple[Array, Array]:
    """Return m0 and P0 for a grid that may be swinging about its equilibrium."""
    return model.equilibrium, np.diag([_UNSETTLED[kind] ** 2 for kind in model.state_types])


def ensemble_variance(
    prior: DiagonalPrior | EnsemblePrior,
    model: GridModel,
    branch: int,
    seed: int,
    step: float,
    steps: int,
    share: float,
) -> Array:
    """Return the paper's Q for one step, from the course of the ensemble's mean, not the truth's.

    That is (share max_k |x[k+1] - x[k]|)^2 for each state, over so many `steps` of `step` seconds.
    A filter whose prior is no ensemble gets the default one here.
    """
    start = _ensemble_moments(prior, model, branch, seed)[0]
    substeps = int(np.ceil(step * model.substeps / model.period - 1e-9))
    stepping = model.with_network(model.admittance, step, substeps)
    course = simulate(stepping, start, np.zeros((steps, len(start))))
    variance = process_variance(course, share)
    # A machine that runs away moves far in a step, and yet no less predictably. Noise in its angle
    # would only let the filter do without its speed.
    angles = model.state_types == "delta"
    variance[angles] = np.minimum(variance[angles], (share * _FASTEST_SWING * step) ** 2)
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
