"""From a sample's index to its value and cost. Each method is one file, listed in `_METHODS`."""

from unbiased_dask._estimators.base import Estimator, Job, Measure, Plan, cells_of
from unbiased_dask._estimators.enkbf import PlainFilter
from unbiased_dask._estimators.multilevel import Multilevel
from unbiased_dask._estimators.paper import CoupledSum, SingleTerm
from unbiased_dask._estimators.settings import Settings
from unbiased_dask._estimators.tuned import Tuned

__all__ = ["Estimator", "Job", "Measure", "Plan", "Settings", "cells_of", "method_of"]

_METHODS: dict[str, type[Estimator]] = {
    "tuned": Tuned,
    "single-term": SingleTerm,
    "coupled-sum": CoupledSum,
    "multilevel": Multilevel,
    "enkbf": PlainFilter,
}


def method_of(settings: Settings) -> type[Estimator]:
    return _METHODS[settings.method]
