"""State estimators for any state-space model.

Algorithm numbers are those of Qi, Sun, Wang and Liu, DOI 10.1109/TSG.2016.2580584.
"""

from filters.base import Diverged, Filter, Halted, Innovation, Problem
from filters.model import Model
from filters.run import Result, estimate
from filters.stream import Estimate, Stream

__all__ = [
    "Diverged",
    "Estimate",
    "Filter",
    "Halted",
    "Innovation",
    "Model",
    "Problem",
    "Result",
    "Stream",
    "estimate",
]
