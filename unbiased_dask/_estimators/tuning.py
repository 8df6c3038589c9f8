"""The tuned method's pilot: find a stable base, climb from it, and keep the best allocation."""

from dataclasses import dataclass

import numpy as np

from unbiased_dask._estimators.allocation import Allocation, allocate
from unbiased_dask._estimators.base import Measure
from unbiased_dask._estimators.pilot import Pilot, blow_up_error
from unbiased_dask._estimators.settings import Settings
from unbiased_dask._estimators.time_scale import coarsest_level, ramp_for
from unbiased_dask._filters.grid import Grid
from unbiased_dask._filters.system import System
from unbiased_dask._types import Array

_LEVELS_ABOVE_BASE = 3  # the fewest that the pilot measures, whatever they cost
_OVERSPEND = 8  # times the budget, while the best base still moves to finer levels
_MAX_BLOW_UPS = 9
_NEAR_BEST = 1.1  # of two allocations this close, the one with the cheaper samples wins


@dataclass(frozen=True)
class Tuning:
    pilot: Pilot
    allocation: Allocation
    warnings: list[str]
    doubt: Array | None  # added to the half-width of the intervals when the coupling fails


def first_level(settings: Settings, system: System) -> int:
    if settings.base_level is not None:
        return settings.base_level
    level = coarsest_level(system)
    return level if settings.max_level is None else min(level, settings.max_level)


def tune(settings: Settings, system: System, measure: Measure) -> Tuning:
    level = first_level(settings, system)
    grid = Grid(system.times, level, ramp_for(system, level))
    pilot = Pilot.start(settings, system, grid, measure)
    lowest, blow_ups, best = level, 0, None
    while True:
        above = 0 if best is None else level - 1 - best.base_level
        job = pilot.job(level, coupled=level > lowest, halves=above < _LEVELS_ABOVE_BASE)
        spent = pilot.cost + job.filters.cost * job.replicates
        if best is not None and len(pilot.rungs) > _LEVELS_ABOVE_BASE:
            allowed = pilot.budget * (1 if above >= _LEVELS_ABOVE_BASE else _OVERSPEND)
            if spent > allowed:
                return _conclude(pilot, best, settings)
        if pilot.climb(job):
            best = _best_allocation(pilot, settings) if level > lowest else None
            level += 1
            continue
        blow_ups += 1
        level = lowest = _retreat(pilot, settings, level, blow_ups)
        pilot.rungs.clear()
        best = None


def _retreat(pilot: Pilot, settings: Settings, level: int, blow_ups: int) -> int:
    """After a blow-up, enlarge the ensembles or return a finer level to start from again."""
    # A run takes far more steps than its pilot, so it keeps a level's distance from trouble.
    finer = level + 2 if settings.max_level is None else min(level + 2, settings.max_level)
    may_refine = settings.base_level is None and finer > level
    may_grow = settings.base_particles is None and pilot.particles < 2**13
    exhausted = blow_ups > _MAX_BLOW_UPS or pilot.cost > 8 * _OVERSPEND * pilot.budget
    if exhausted or not (may_refine or may_grow):
        raise blow_up_error(level, pilot.particles // 2)
    if may_refine and not (may_grow and blow_ups % 3 == 0):
        return finer
    pilot.particles *= 4
    return level if may_refine else min(pilot.rungs, default=level)


def _best_allocation(pilot: Pilot, settings: Settings) -> Allocation:
    lowest, finest = min(pilot.rungs), max(pilot.rungs)
    highest = lowest if settings.base_level is not None else max(lowest, finest - 2)
    if settings.max_level is not None:
        highest = min(highest, settings.max_level)
    sizes = [(pilot.particles // 2) << doublings for doublings in range(6)]
    candidates = [
        allocate(pilot, base, particles, settings.vanilla)
        for base in range(lowest, highest + 1)
        if pilot.rungs[base].antithetic is not None
        for particles in (sizes if settings.base_particles is None else [settings.base_particles])
    ]
    least = min(candidate.work for candidate in candidates)
    near = [candidate for candidate in candidates if candidate.work <= _NEAR_BEST * least]
    return min(near, key=lambda candidate: candidate.mean_cost)


def _conclude(pilot: Pilot, best: Allocation, settings: Settings) -> Tuning:
    """Warn when, at some output time, the finest pair of filters has drifted apart."""
    finest = pilot.rungs[max(pilot.rungs)]
    last, times = pilot.differences(best.base_level)[-1], len(pilot.system.times)
    difference = last.variances.reshape(times, -1).sum(axis=1)
    plain = finest.plain.variances.reshape(times, -1).sum(axis=1)
    # Unrelated filters give a ratio of 2; coupled ones, by now, a small fraction of 1.
    broken = (difference > 0.5 * plain) & (plain > 0)
    if not broken.any():
        return Tuning(pilot, best, [], None)
    moment = pilot.system.start + pilot.system.times[broken.argmax()]
    warning = (
        f"The coupling between levels fails from model time {moment:g}: at level "
        f"{max(pilot.rungs)}, fine and coarse filters still differ as much as unrelated ones, as "
        "under chaos. The rates decay too slowly for the tail, so the standard errors cannot be "
        "trusted, and the intervals are widened by the last level's difference. Ask for earlier "
        "times, observe more of the state, or cut the tail with --max-level."
    )
    spread = np.sqrt(np.square(last.mean) + last.variances)
    # Large ensembles pay off only where the rates hold.
    particles = settings.base_particles or pilot.particles
    modest = allocate(pilot, best.base_level, particles, settings.vanilla)
    return Tuning(pilot, modest, [warning], spread * np.repeat(broken, len(spread) // times))
