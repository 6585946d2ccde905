"""The estimators under the name of an earlier release. They are those of `gridsweep.estimators`."""

from gridsweep import estimators
from gridsweep.lazy_names import lazy_getattr

__all__ = list(estimators.__all__)
__getattr__ = lazy_getattr(__name__, dict.fromkeys(__all__, estimators.__name__))
