"""`aggregate` and `kalman_bucy`: the two answers that need no cluster."""

import os
from dataclasses import dataclass

from unbiased_dask._aggregate import Result, StoredRun, reduce_runs, summarise
from unbiased_dask._errors import InputError
from unbiased_dask._filters.system import build_system
from unbiased_dask._problem import LinearModel, Problem, load_problem
from unbiased_dask._types import Array

_MAX_COVARIANCE_NUMBERS = 2**28


def as_problem(problem: Problem | str | os.PathLike[str]) -> Problem:
    if isinstance(problem, str | os.PathLike):
        return load_problem(problem)
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, a file or a preset's name, not {type(problem).__name__}"
        )
    return problem


def aggregate(*stores: str | os.PathLike[str]) -> Result:
    """The result of a store, finished or not, or of several independent runs pooled."""
    if len(stores) == 1 and isinstance(stores[0], list | tuple):
        stores = tuple(stores[0])
    if not stores:
        raise InputError("aggregate needs at least one store")
    runs = [StoredRun.open(store) for store in stores]
    return summarise(runs, *reduce_runs(runs))


@dataclass(frozen=True, eq=False)
class Reference:
    """The exact filter. When the problem lists times, each field has one entry per time."""

    time: float | str | list[float | str]
    mean: Array
    covariance: Array


def kalman_bucy(problem: Problem | str | os.PathLike[str]) -> Reference:
    """The exact Kalman-Bucy filter of a linear problem, without localisation or inflation."""
    from unbiased_dask._filters.kalman_bucy import finite_filter

    problem = as_problem(problem)
    if not isinstance(problem.model, LinearModel):
        raise InputError("the exact filter needs a linear model, with A; use `run` for a drift")
    if len(problem.output_times) * problem.model.dim**2 > _MAX_COVARIANCE_NUMBERS:
        raise InputError("the covariances at all these times would not fit in memory; list fewer")
    means, covariances = finite_filter(build_system(problem))
    if problem.times is None:
        return Reference(problem.time_labels[0], means[0], covariances[0])
    return Reference(list(problem.time_labels), means, covariances)
