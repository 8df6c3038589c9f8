"""From the pilot's moments to a distribution over cells, for one base level and ensemble size.

Variance times cost is least when P(cell) is in proportion to sqrt(second moment / cost). The
second moments are measured where the pilot went, and follow the known rates beyond.
"""

import math
from dataclasses import dataclass

import numpy as np

from unbiased_dask._estimators.distributions import Discrete, Joint
from unbiased_dask._estimators.pilot import Moments, Pilot
from unbiased_dask._types import Array

TAIL = 2**-1.5  # second moments fall by 4 and costs grow by 2
VANILLA_TAIL = 2**-1.75  # where its ensembles also double every second level
_FLOOR = 1e-3  # no level is rarer than this times what the rates alone predict


@dataclass(frozen=True)
class Allocation:
    base_level: int
    base_particles: int
    level_weights: list[float]  # of the (level, 0) cells
    halves_weights: list[float]  # of (level, 1), relative to (level, 0)
    level_tail: float
    centres: Array  # (measured levels, width)
    tail_centre: Array  # the centres beyond those are this times 1/2, 1/4, ...
    particle_centre: Array  # those of (base, 1), (base, 2), ... are this times 1/2, 1/4, ...
    uncentred: Array  # see `_uncentred`
    variance: float
    mean_cost: float

    @property
    def work(self) -> float:
        """Variance times cost: the cost of a unit error."""
        return self.variance * self.mean_cost

    def joint(self, last_level: int | None, last_particle_level: int | None) -> Joint:
        particles = [Discrete([1.0, w], TAIL, last_particle_level) for w in self.halves_weights]
        pairs = zip(self.level_weights, particles, strict=True)
        weights = [weight * given.weight_from(0) for weight, given in pairs]
        return Joint(Discrete(weights, self.level_tail, last_level), particles)


def _residual(moments: Moments) -> float:
    """The squared mean that is left once the shrunk estimate of it is subtracted."""
    return max(moments.trust, 0.5) * moments.noise


def _smooth(values: Array, counts: Array, trend: Array) -> Array:
    """Average each level with its neighbours, by replicates, after dividing out the known rate."""

    def pooled(x: Array) -> Array:
        return np.convolve(x, [0.5, 1.0, 0.5])[1:-1]

    return pooled(counts * values / trend) / pooled(counts) * trend


def allocate(pilot: Pilot, base: int, particles: int, vanilla: bool) -> Allocation:
    """Needs halves at `base`, and at least one measured level above it."""
    rung, finer = pilot.rungs[base], pilot.differences(base)
    assert rung.antithetic is not None
    measured, scale = len(finer), pilot.particles / particles
    smooth_from = pilot.grid.first_level_within(pilot.system.spacing) - base
    # The vanilla variant keeps a term in step / N^2, which leads once the step is small enough.
    listed = max(measured, smooth_from + (particles.bit_length() if vanilla else 0)) + 1
    k = np.arange(listed + 1)
    trend = np.ldexp(1.0, -k - np.maximum(0, k - max(smooth_from, 0)))

    counts = np.array([moments.count for moments in finer], dtype=float)
    seen = _smooth(np.array([m.variance for m in finer]), counts, trend[1 : measured + 1])
    variances = np.concatenate(
        [[rung.plain.variance], seen, seen[-1] * trend[measured + 1 :] / trend[measured]]
    )
    tail_centre, tail_squares = _extrapolate(finer)
    squares = np.concatenate(
        [
            [rung.plain.noise, *map(_residual, finer)],
            tail_squares.sum() * np.ldexp(1.0, 2 * (measured - k[measured + 1 :])),
        ]
    )
    first = scale * variances + squares

    ratios = [
        (both.square + both.variance) / level.difference.variance
        for level in (pilot.rungs[base + 1 + j] for j in range(measured))
        if (both := level.antithetic_difference) and level.difference and level.difference.variance
    ]
    second = variances * (np.mean(ratios) if ratios else 1 / pilot.particles)
    if vanilla:
        slow = np.ldexp(1.0, np.maximum(0, k - max(smooth_from, measured)))
        first += second * (slow - 1) * scale**2
        second *= slow
    second[0] = rung.antithetic.variance + _residual(rung.antithetic)
    second *= (scale / 2) ** 2

    # A pilot that saw no variance at all still gives every cell a chance.
    unit = first.max() or 1.0
    first = np.maximum(first, _FLOOR**2 * unit * trend)
    second = np.maximum(second, _FLOOR**2 * first / particles)
    costs = particles * pilot.grid.total(base + k) * np.where(k > 0, 1.5, 1.0)
    weights, halves = np.sqrt(first / costs), np.sqrt(second / (4 * first))

    level_tail = VANILLA_TAIL if vanilla else TAIL
    beyond = np.where(k == listed, 1 / (1 - 2 ** (-0.25 if vanilla else -0.5)), 1.0)
    root = float((beyond * weights * costs * (1 + 4 * halves / (1 - 2 * TAIL))).sum())
    total = float((weights * (1 + halves / (1 - TAIL))).sum())
    base_centre = rung.plain.mean + (1 - scale) * rung.antithetic.centre
    return Allocation(
        base_level=base,
        base_particles=particles,
        level_weights=_rounded(weights / weights[0]),
        halves_weights=_rounded(halves),
        level_tail=level_tail,
        centres=np.array([base_centre, *(m.centre for m in finer)]),
        tail_centre=tail_centre,
        particle_centre=scale * rung.antithetic.centre,
        uncentred=_uncentred(finer, tail_squares),
        variance=root * total,
        mean_cost=root / total,
    )


def _extrapolate(finer: list[Moments]) -> tuple[Array, Array]:
    """The mean to halve beyond the last measured level, and the squares of what it may miss."""
    last, recent = finer[-1], enumerate(reversed(finer[-3:]))
    whole = np.mean([np.square(m.centre) / 4**age for age, m in recent], axis=0)
    if len(finer) == 1:
        return np.zeros_like(last.mean), whole
    miss = np.square(last.mean - finer[-2].mean / 2)
    halving = (miss.sum() < last.square / 2) | (last.clear & (miss < np.square(last.mean) / 2))
    # A clear mean that falls by less than half leaves a longer tail than the centres subtract.
    with np.errstate(all="ignore"):
        ratio = np.clip(last.mean / finer[-2].mean, 0.5, 0.9)
    slow = np.where(last.clear & finer[-2].clear, last.mean * (2 * ratio - 1) / (1 - ratio), 0.0)
    left = np.maximum(miss, np.square(slow)) + last.variances / last.count
    return np.where(halving, last.centre, 0.0), np.where(halving, left, whole + np.square(slow))


def _uncentred(finer: list[Moments], beyond: Array) -> Array:
    """Row k: the likely size of the centres' summed error, from level base + 1 + k upwards."""
    squares = np.array([*(m.variances / m.count for m in finer), beyond])
    return np.sqrt(np.cumsum(squares[::-1], axis=0)[::-1])


def _rounded(values: Array) -> list[float]:
    """To three digits, which is more than the pilot knows."""
    return [round(value, 2 - math.floor(math.log10(value))) for value in values.tolist()]
