"""Second moments of the paper's increments, against the time level and the particle level."""

import numpy as np

from scripts.markdown import header, row
from scripts.paper.figures import Curve, Panel, draw
from scripts.paper.fitting import Measured, mean_of
from scripts.paper.lab import BASE_LEVELS, CASES, Lab, Samples
from unbiased_dask._estimators.paper import SingleTerm

PARTICLES = 25
LEVELS, PARTICLE_LEVELS = 5, 6
_PER_CELL = 250


def _second_moment(samples: Samples, level: int, particle_level: int) -> Measured:
    """A single-term sample is its increment over the probability of its cell."""
    estimator = samples.estimator
    assert isinstance(estimator, SingleTerm)
    probability = estimator.joint.probability(level - estimator.plan.base_level, particle_level)
    cell = (samples.levels == level) & (samples.particle_levels == particle_level)
    return mean_of(np.square(samples.values[cell] * probability).sum(axis=1))


def _increments(lab: Lab, problem: str, variant: str, levels: int, particle_levels: int) -> Samples:
    # So small an alpha draws every cell about equally often.
    return lab.run(
        problem, lab.count(_PER_CELL * (levels + 1) * (particle_levels + 1)), method="single-term",
        variant=variant, base_level=BASE_LEVELS[problem], max_level=BASE_LEVELS[problem] + levels,
        base_particles=PARTICLES, max_particle_level=particle_levels, alpha=0.001,
    )  # fmt: skip


def against_step(lab: Lab, problem: str, variant: str) -> Curve:
    samples = _increments(lab, problem, variant, LEVELS, 1)
    levels = [BASE_LEVELS[problem] + 1 + k for k in range(LEVELS)]
    moments = [_second_moment(samples, level, 1) for level in levels]
    return Curve(f"{problem}, {variant}", [2.0**-level for level in levels], moments)


def against_particles(lab: Lab, problem: str, variant: str) -> Curve:
    """From p = 1, since the term at p = 0 is no difference between ensemble sizes."""
    samples = _increments(lab, problem, variant, 1, PARTICLE_LEVELS)
    drawn = range(1, PARTICLE_LEVELS + 1)
    moments = [_second_moment(samples, BASE_LEVELS[problem] + 1, p) for p in drawn]
    return Curve(f"{problem}, {variant}", [PARTICLES << p for p in drawn], moments)


def study(lab: Lab) -> None:
    header("Second moment", "Slope against the step", "Slope against N")
    steps, sizes = [], []
    for case in CASES:
        steps.append(against_step(lab, *case))
        sizes.append(against_particles(lab, *case))
        row(steps[-1].label, steps[-1].rate, sizes[-1].rate)
    panels = [
        Panel("Against l, at p = 1", "step", "second moment", steps),
        Panel("Against p, one level above the base", "particles N", "second moment", sizes),
    ]
    draw(lab.images / "paper-moments.png", panels)
