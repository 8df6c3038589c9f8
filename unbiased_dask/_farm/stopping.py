"""When a run stops. Apart from a time limit, the sample count follows from the seed alone."""

import math
from dataclasses import dataclass

from unbiased_dask._checks import positive_number, whole_number
from unbiased_dask._errors import InputError, RunError
from unbiased_dask._estimators import Estimator

MAX_SAMPLES = 10**11
DEFAULT_COST = 5e8  # particle-steps times states: under a second of compute
_MOST_BY_DEFAULT = 10**5
_MARGIN = 1.05


@dataclass(frozen=True)
class Stop:
    samples: int | None
    tol: float | None
    time_limit: float | None

    @classmethod
    def checked(cls, samples: object, tol: object, time_limit: object) -> "Stop":
        if samples is not None and tol is not None:
            raise InputError("--samples and --tol each say when to stop; give only one")
        return cls(
            whole_number("samples", samples, 1, MAX_SAMPLES),
            positive_number("tol", tol),
            positive_number("time_limit", time_limit),
        )


def default_samples(estimator: Estimator, dim: int) -> int:
    affordable = int(DEFAULT_COST / dim / estimator.plan.mean_cost)
    return max(estimator.min_samples, min(affordable, _MOST_BY_DEFAULT))


def planned_samples(estimator: Estimator, tol: float) -> int:
    """Half the pilot's prediction, which counts rare cells that most runs never draw."""
    predicted = (estimator.plan.variance or 0.0) / tol / tol
    return max(estimator.min_samples, _affordable(predicted / 2, tol))


def topped_up(estimator: Estimator, samples: int, rmse: float | None, tol: float) -> int:
    """The next stage's count; `samples` itself once the tolerance is met."""
    if rmse is None or samples < estimator.min_samples:
        return planned_samples(estimator, tol)
    if rmse <= tol:
        return samples
    needed = _affordable(_MARGIN * samples * (rmse / tol) * (rmse / tol), tol)
    # One large sample inflates the variance, and its effect fades as the count grows.
    return min(needed, max(2 * samples, needed // 4))


def _affordable(samples: float, tol: float) -> int:
    if samples > MAX_SAMPLES:
        raise RunError(
            f"--tol {tol:g} would take about {samples:.1g} samples, past the limit of "
            f"{MAX_SAMPLES:.0e}; resume with a larger --tol. If the variance is absurd, filters "
            "are close to blowing up: start again with a higher --base-level or --scheme stable"
        )
    return math.ceil(samples)
