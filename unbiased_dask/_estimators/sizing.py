"""The pilot of the methods whose sample is one replicate: their bias, and sizes for a tolerance."""

import math
from dataclasses import replace

from unbiased_dask._errors import RunError
from unbiased_dask._estimators.base import MAX_STEPS
from unbiased_dask._estimators.pilot import Pilot, bias_size, blow_up_error

_MIN_LEVELS_ABOVE = 2


def measure_level(pilot: Pilot, level: int, coupled: bool, tol: float | None) -> bool:
    """Measure a level, with enough replicates that its noise is small beside the tolerance."""
    job = pilot.job(level, coupled, halves=True)
    if not pilot.climb(job):
        return False
    difference = pilot.rungs[level].difference
    if tol is None or difference is None or difference.noise <= (tol / 8) ** 2:
        return True
    replicates = math.ceil(difference.variance / (tol / 8) ** 2)
    more = pilot.job(level, coupled, halves=False, replicates=replicates)
    with_halves = pilot.rungs[level]
    if not pilot.climb(more):
        return False
    pilot.rungs[level] = replace(with_halves, difference=pilot.rungs[level].difference)
    return True


def measure_above(pilot: Pilot, top: int, tol: float | None) -> None:
    """Measure enough levels above `top` to estimate its bias, and more while they are cheap."""
    level = max(pilot.rungs) + 1
    while True:
        job = pilot.job(level, coupled=True, halves=True)
        spent = pilot.cost + job.filters.cost * job.replicates
        if level > top + _MIN_LEVELS_ABOVE and (tol is not None or spent > pilot.budget):
            return
        if not measure_level(pilot, level, True, tol):
            raise blow_up_error(level - 1, pilot.particles // 2)
        level += 1


def level_for(pilot: Pilot, lowest: int, tol: float) -> int:
    """The first level from `lowest` whose time bias is within half the tolerance."""
    level = lowest
    while pilot.grid.total(level + _MIN_LEVELS_ABOVE) <= MAX_STEPS:
        measure_above(pilot, level, tol)
        if bias_size([(pilot.time_bias(level)[0], 0.0)]) <= tol / 2:
            return level
        level += 1
    raise RunError(f"no level up to {level} brings the bias under the tolerance; raise --tol")


def particles_for(pilot: Pilot, level: int, tol: float, fewest: int) -> int:
    """An ensemble size whose bias is within a quarter of the tolerance."""
    bias_of_one = bias_size([pilot.particle_bias(pilot.rungs[level].antithetic, 1)])
    return max(fewest, math.ceil(bias_of_one / (tol / 4)))
