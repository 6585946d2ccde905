"""A command's settings turned into what the library's estimators take."""

from typing import Any

from gridsweep.estimators.inputs import FilterInputs
from gridsweep.estimators.options import OVERRIDABLE, FilterChoice
from models.dynamics.fidelity import FIDELITIES
from pipeline.config.estimate import EstimateSettings
from pipeline.config.schema import Experiment


def filter_inputs(name: str, settings: Experiment | EstimateSettings, **data: Any) -> FilterInputs:
    """Settle each `auto` for one filter. `data` are the fields that describe the frames."""
    chosen = settings.filters[name]
    given = settings.estimator.model_dump()
    shares_model = data.get("shared_model") is not None

    def settled(key: str, on_own_model: Any, on_others: Any) -> Any:
        if (setting := given.get(key, "auto")) != "auto":
            return setting
        return on_own_model if shares_model else on_others

    fidelity = FIDELITIES[settled("machines", "simple", "detailed")]
    unknown_inputs = settled("unknown_inputs", False, True)
    wants_controllers = settled("controllers", "generic", "own") == "own"
    own_controllers = wants_controllers and fidelity.has_controllers and unknown_inputs
    process_noise = chosen.process_noise or given.get("process_noise", "frame")
    calibration_uncertainty = data.pop("calibration_uncertainty", 0.0)
    if given["calibration_uncertainty"] is not None:
        calibration_uncertainty = given["calibration_uncertainty"]
    overrides = tuple(key for key in OVERRIDABLE if getattr(chosen, key) is not None)
    return FilterInputs(
        filter=FilterChoice(name, chosen.method, chosen.options, overrides),
        prior=chosen.prior or settings.prior,
        drift=settings.drift,
        substeps=chosen.substeps or given["substeps"],
        fidelity=fidelity,
        unknown_inputs=unknown_inputs,
        own_controllers=own_controllers,
        inverter_models=own_controllers and given["inverters"] == "model",
        adaptive=settled("adaptive", False, True),
        process_noise="frame" if process_noise == "step" and not shares_model else process_noise,
        noise_from=settled("noise_from", "truth", "ensemble"),
        parameter_uncertainty=given["parameter_uncertainty"],
        load_uncertainty=given["load_uncertainty"],
        calibration_uncertainty=calibration_uncertainty,
        divergence_limit=given["divergence_limit"],
        **data,
    )
