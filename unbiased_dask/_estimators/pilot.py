"""The pilot: replicated filters at one level after another, on streams of their own.

It counts particle-steps and never reads a clock, so a seed always gives the same pilot.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from unbiased_dask._errors import RunError
from unbiased_dask._estimators.base import MAX_STEPS, Job, Measure, increment
from unbiased_dask._estimators.settings import Settings
from unbiased_dask._filters.grid import Grid
from unbiased_dask._filters.specification import Filters
from unbiased_dask._filters.system import System
from unbiased_dask._types import Array

BUDGET = 3e7  # particle-steps, for a compiled model of up to ten states
MIN_REPLICATES, MAX_REPLICATES = 8, 96
_MAX_NUMBERS = 2**24  # in the replicates of one level


@dataclass(frozen=True)
class Moments:
    """Of one kind of term, over a level's replicates. Both arrays have shape (width,)."""

    mean: Array
    variances: Array
    count: int

    @classmethod
    def of(cls, terms: Array) -> "Moments":
        return cls(terms.mean(axis=0), terms.var(axis=0, ddof=1), len(terms))

    @property
    def variance(self) -> float:
        return float(self.variances.sum())

    @property
    def square(self) -> float:
        return float(np.square(self.mean).sum())

    @property
    def noise(self) -> float:
        """The expected squared error of `mean`."""
        return self.variance / self.count

    @property
    def trust(self) -> float:
        """James and Stein's factor: 0 for a mean that is no larger than its noise."""
        return 1 - self.noise / self.square if self.square > self.noise else 0.0

    @property
    def clear(self) -> NDArray[np.bool_]:
        """The components whose mean stands out from its own noise, however noisy the others are."""
        return np.square(self.mean) > 16 * self.variances / self.count

    @property
    def centre(self) -> Array:
        """The mean, shrunk towards 0 where it may be noise."""
        return np.where(self.clear, self.mean, self.trust * self.mean)


@dataclass(frozen=True)
class Rung:
    """What the pilot saw at one level."""

    plain: Moments  # the filter
    difference: Moments | None  # the filter minus the coarse one
    antithetic: Moments | None  # the filter minus its halves
    antithetic_difference: Moments | None

    @classmethod
    def of(cls, output: Array) -> "Rung":
        coupled, halves = output.shape[1] == 2, output.shape[2] == 2
        return cls(
            Moments.of(output[:, 0, 0]),
            Moments.of(increment(output[:, :, :1])) if coupled else None,
            Moments.of(increment(output[:, :1])) if halves else None,
            Moments.of(increment(output)) if coupled and halves else None,
        )


def _blew_up(output: Array) -> bool:
    """Whether a filter overflowed, or landed absurdly far from its fellows."""
    if not (np.abs(output) < 1e150).all():
        return True
    middle = np.median(output, axis=0)
    distances = np.square(output - middle).sum(axis=-1)
    # The floor spares a quantity with few values, such as the probability of a rare event.
    usual = np.median(distances, axis=0) + 1e-20 * np.square(middle).sum(axis=-1)
    return bool(((distances.max(axis=0) > 1e4 * usual) & (usual > 0)).any())


@dataclass
class Pilot:
    system: System
    grid: Grid
    particles: int
    measure: Measure
    rungs: dict[int, Rung] = field(default_factory=dict)
    cost: int = 0

    @classmethod
    def start(cls, settings: Settings, system: System, grid: Grid, measure: Measure) -> "Pilot":
        """With ensembles large enough for a covariance, whose halves test any smaller choice."""
        tapered = system.blocks[0].taper is not None
        particles = 128 if tapered else max(128, 1 << (4 * system.largest_block - 1).bit_length())
        if callable(system.drift):
            particles = max(particles, 512)  # to spread the cost of calling Python
        if settings.base_particles is not None:
            particles = min(particles, 2 * settings.base_particles)
        return cls(system, grid, particles, measure)

    @property
    def budget(self) -> float:
        return BUDGET * min(1.0, 10 / self.system.dim)

    def job(self, level: int, coupled: bool, halves: bool, replicates: int | None = None) -> Job:
        filters = Filters(self.grid, level, self.particles, coupled, halves)
        if replicates is None:
            replicates = min(int(self.budget / 16 / filters.cost), MAX_REPLICATES)
        replicates = max(MIN_REPLICATES, min(replicates, _MAX_NUMBERS // self.system.width))
        stream = 2**62 | (level + 1024) << 40 | self.particles << 2 | coupled << 1 | halves
        return Job(filters, stream, replicates)

    def climb(self, job: Job) -> bool:
        """Measure a level. False if a filter blew up, and then nothing is kept."""
        if self.grid.total(job.filters.level) > MAX_STEPS:
            raise RunError(
                f"the pilot needs more than {MAX_STEPS:.2g} steps for one filter, since the model "
                "is far faster than the horizon is long; filter a shorter stretch of the data"
            )
        output = self.measure(job)
        self.cost += job.filters.cost * job.replicates
        if _blew_up(output):
            return False
        self.rungs[job.filters.level] = Rung.of(output)
        return True

    def differences(self, above: int) -> list[Moments]:
        """Of the measured levels above one, coarsest first."""
        found = (self.rungs[level].difference for level in sorted(self.rungs) if level > above)
        return [moments for moments in found if moments is not None]

    def time_bias(self, level: int) -> tuple[Array, float]:
        """The bias of a level, and the size of the doubt about it.

        It is minus the sum of all finer differences, which halve beyond the last one measured.
        """
        finest = max(self.rungs)
        finer, last = self.differences(level), self.differences(finest - 1)[0]
        beyond = 2.0 ** min(0, finest - level)
        bias = -beyond * last.mean - sum(moments.mean for moments in finer)
        noise = sum(moments.noise for moments in finer) + beyond**2 * (last.square + last.noise)
        return bias, math.sqrt(noise)

    def particle_bias(self, antithetic: Moments | None, particles: float) -> tuple[Array, float]:
        """A bias b / N makes the whole minus its halves -b / N on average."""
        if antithetic is None:
            return np.zeros(self.system.width), 0.0
        ratio = self.particles / particles
        return -ratio * antithetic.mean, ratio * math.sqrt(antithetic.noise)


def bias_size(parts: list[tuple[Array, float]]) -> float:
    """The norm of the biases' sum plus the doubt about it, so that it errs on the high side."""
    total = np.sum([bias for bias, _ in parts], axis=0)
    return math.sqrt(np.square(total).sum()) + math.hypot(*(doubt for _, doubt in parts))


def blow_up_error(level: int, particles: int) -> RunError:
    return RunError(
        f"the pilot's filters blew up at level {level} with {particles} particles; try a higher "
        "--base-level, more --base-particles or --scheme stable, and check that the model itself "
        "stays finite"
    )
