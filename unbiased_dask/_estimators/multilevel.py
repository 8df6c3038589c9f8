"""The paper's Algorithm 1, the multilevel EnKBF. One sample is one replicate of the whole sum."""

from unbiased_dask._estimators.base import (
    PAPER_BASE_LEVEL,
    PAPER_MAX_LEVEL,
    Estimator,
    Measure,
    Plan,
    check_sizes,
    chosen,
    increment,
    paper_particles,
)
from unbiased_dask._estimators.pilot import Pilot, bias_size, blow_up_error
from unbiased_dask._estimators.settings import Settings
from unbiased_dask._estimators.sizing import level_for, measure_above, measure_level, particles_for
from unbiased_dask._filters.grid import Grid
from unbiased_dask._filters.specification import Filters
from unbiased_dask._filters.system import System
from unbiased_dask._types import Array


def _terms(settings: Settings, grid: Grid, top: int, particles: int) -> list[Filters]:
    """Ensembles in proportion to the step, but none below the paper's smallest."""
    fewest, base = min(particles, paper_particles(settings)), grid.base_level
    return [
        Filters(grid, level, max(fewest, particles >> (level - base)), coupled=level > base)
        for level in range(base, top + 1)
    ]


class Multilevel(Estimator):
    min_samples = 32
    unused_options = ("max_particle_level", "distribution", "alpha")

    @classmethod
    def check(cls, settings: Settings, system: System, tol: float | None) -> None:
        super().check(settings, system, tol)
        base = chosen(settings.base_level, PAPER_BASE_LEVEL)
        top = chosen(settings.max_level, PAPER_MAX_LEVEL if tol is None else base)
        particles = chosen(settings.base_particles, paper_particles(settings) << max(0, top - base))
        check_sizes(system, base, top, particles)

    @classmethod
    def make_plan(
        cls, settings: Settings, system: System, tol: float | None, measure: Measure
    ) -> Plan:
        base = chosen(settings.base_level, PAPER_BASE_LEVEL)
        top = chosen(settings.max_level, PAPER_MAX_LEVEL)
        pilot = Pilot.start(settings, system, base, measure)
        precision = tol if settings.max_level is None else None
        if not measure_level(pilot, base, False, precision):
            raise blow_up_error(base, pilot.particles // 2)
        if precision is not None:
            top = level_for(pilot, base, precision)
        measure_above(pilot, top, precision)
        particles = chosen(settings.base_particles, paper_particles(settings) << (top - base))
        if tol is not None and settings.base_particles is None:
            particles = particles_for(pilot, base, tol, particles)

        terms = _terms(settings, pilot.grid, top, particles)
        biases, variance = [pilot.time_bias(top)], 0.0
        for term in terms:
            rung = pilot.rungs[term.level]
            antithetic = rung.antithetic_difference or rung.antithetic
            biases.append(pilot.particle_bias(antithetic, term.particles))
            variance += (rung.difference or rung.plain).variance * pilot.particles / term.particles
        return Plan(
            base, base, particles, top, 0,
            mean_cost=sum(term.cost for term in terms),
            bias=bias_size(biases),
            variance=variance,
            pilot_cost=pilot.cost,
        )  # fmt: skip

    def filters(self, level: int, particle_level: int) -> list[Filters]:
        return _terms(self.settings, self.grid, level, self.plan.base_particles)

    def combine(
        self, level: int, particle_level: int, outputs: list[Array]
    ) -> tuple[Array, Array | None]:
        return sum(map(increment, outputs[1:]), start=increment(outputs[0])), None
