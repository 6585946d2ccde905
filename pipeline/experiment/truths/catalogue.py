"""The truths by the `kind` of their settings."""

from typing import Any

from pipeline.config.schema import Experiment
from pipeline.experiment.truths.andes.truth import AndesTruth
from pipeline.experiment.truths.base import Truth
from pipeline.experiment.truths.detailed import DetailedTruth
from pipeline.experiment.truths.file_truth import FileTruth
from pipeline.experiment.truths.own_model import ModelTruth

TRUTHS: dict[str, type[Truth[Any]]] = {
    "model": ModelTruth,
    "detailed": DetailedTruth,
    "andes": AndesTruth,
    "files": FileTruth,
}


def truth_of(experiment: Experiment) -> Truth[Any]:
    return TRUTHS[experiment.truth.kind](experiment, experiment.truth)
