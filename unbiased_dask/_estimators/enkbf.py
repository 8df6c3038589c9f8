"""The plain ensemble filter. One sample is one filter; a pilot estimates its bias."""

from unbiased_dask._estimators.base import (
    PAPER_BASE_LEVEL,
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
from unbiased_dask._estimators.time_scale import coarsest_level
from unbiased_dask._filters.specification import Filters
from unbiased_dask._filters.system import System
from unbiased_dask._types import Array


def _first_level(settings: Settings, system: System, tol: float | None) -> int:
    # Euler's gain needs steps well inside the time scale.
    return chosen(
        settings.base_level, PAPER_BASE_LEVEL if tol is None else coarsest_level(system) + 2
    )


class PlainFilter(Estimator):
    min_samples = 32
    unused_options = ("max_level", "max_particle_level", "distribution", "alpha")

    @classmethod
    def check(cls, settings: Settings, system: System, tol: float | None) -> None:
        super().check(settings, system, tol)
        level = _first_level(settings, system, tol)
        check_sizes(system, level, level, 2)

    @classmethod
    def make_plan(
        cls, settings: Settings, system: System, tol: float | None, measure: Measure
    ) -> Plan:
        first = level = _first_level(settings, system, tol)
        particles = chosen(settings.base_particles, paper_particles(settings))
        pilot = Pilot.start(settings, system, first, measure)
        # A tolerance sharpens the pilot only where it has a level to choose.
        precision = tol if settings.base_level is None else None
        if not measure_level(pilot, level, False, precision):
            raise blow_up_error(level, pilot.particles // 2)
        if precision is not None:
            level = level_for(pilot, level, precision)
        measure_above(pilot, level, precision)
        if tol is not None and settings.base_particles is None:
            particles = particles_for(pilot, level, tol, pilot.particles // 2)
        rung = pilot.rungs[level]
        return Plan(
            first, level, particles, level, 0,
            mean_cost=Filters(pilot.grid, level, particles).cost,
            bias=bias_size(
                [pilot.time_bias(level), pilot.particle_bias(rung.antithetic, particles)]
            ),
            variance=rung.plain.variance * pilot.particles / particles,
            pilot_cost=pilot.cost,
        )  # fmt: skip

    def filters(self, level: int, particle_level: int) -> list[Filters]:
        return [Filters(self.grid, level, self.plan.base_particles)]

    def combine(
        self, level: int, particle_level: int, outputs: list[Array]
    ) -> tuple[Array, Array | None]:
        return increment(outputs[0]), None
