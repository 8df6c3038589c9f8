"""The default method: one drawn cell per sample, antithetic and centred, with an endless tail."""

from dataclasses import replace
from itertools import count

import numpy as np

from unbiased_dask._estimators.base import (
    Estimator,
    Measure,
    Plan,
    check_sizes,
    chosen,
    increment,
)
from unbiased_dask._estimators.distributions import Joint, paper_distribution
from unbiased_dask._estimators.pilot import bias_size
from unbiased_dask._estimators.settings import Settings
from unbiased_dask._estimators.tuning import first_level, tune
from unbiased_dask._filters.specification import Filters, Scheme
from unbiased_dask._filters.system import System
from unbiased_dask._types import Array, Integers


class Tuned(Estimator):
    """value = (increment - centre of the cell) / P(cell) + the sum of all cells' centres."""

    min_samples = 400

    def __init__(self, settings: Settings, times: Array, plan: Plan) -> None:
        super().__init__(settings, times, plan)
        self.joint = Joint.from_json(plan.details["distribution"])
        centres, last = plan.arrays["centres"], self.joint.levels.last
        listed = len(centres) if last is None else min(len(centres), last + 1)
        self._offset = (
            centres[:listed].sum(axis=0)
            + plan.arrays["tail_centre"] * _halvings(None if last is None else last + 1 - listed)
            + plan.arrays["particle_centre"] * _halvings(plan.max_particle_level)
        )

    @classmethod
    def scheme(cls, settings: Settings) -> Scheme:
        return Scheme(settings.vanilla, stable=settings.scheme != "euler", centred=True)

    @classmethod
    def check(cls, settings: Settings, system: System, tol: float | None) -> None:
        super().check(settings, system, tol)
        base = first_level(settings, system)
        check_sizes(system, base, chosen(settings.max_level, base), 2)

    @classmethod
    def make_plan(
        cls, settings: Settings, system: System, tol: float | None, measure: Measure
    ) -> Plan:
        tuning = tune(settings, system, measure)
        pilot, best = tuning.pilot, tuning.allocation
        base, top, top_particles = best.base_level, settings.max_level, settings.max_particle_level
        last = None if top is None else top - base
        own = settings.distribution is None and settings.alpha is None
        joint = (
            best.joint(last, top_particles)
            if own
            else paper_distribution(settings, last, top_particles)
        )
        antithetic = pilot.rungs[base].antithetic
        biases = [] if top is None else [pilot.time_bias(top)]
        if top_particles is not None:
            biases.append(pilot.particle_bias(antithetic, best.base_particles << top_particles))
        growing = own and settings.vanilla and top_particles is None
        arrays = {
            "centres": best.centres,
            "tail_centre": best.tail_centre,
            "particle_centre": best.particle_centre,
            "uncentred": best.uncentred,
        }
        plan = Plan(
            pilot.grid.base_level, base, best.base_particles, top, top_particles, best.mean_cost,
            bias=bias_size(biases) if biases else 0.0,
            variance=best.variance if own else None,
            pilot_cost=pilot.cost,
            grid_ramp=pilot.grid.ramp,
            warnings=tuning.warnings,
            details={
                "distribution": joint.to_json(),
                "tail_level": base + len(joint.levels.weights) - 1,
                "ensembles_grow": growing,
                "base_particle_bias": bias_size(
                    [pilot.particle_bias(antithetic, best.base_particles)]
                ),
            },
            arrays=arrays if tuning.doubt is None else {**arrays, "doubt": tuning.doubt},
        )  # fmt: skip
        method = cls(settings, system.times, plan)
        costs = (
            p * method.cost(base + k, q + int(method._first_particle_level(base + k)))
            for k, q, p in joint.likely_cells()
        )
        return replace(plan, mean_cost=sum(costs))

    def _first_particle_level(self, level: int | Integers) -> Integers:
        """Deep in its tail, the vanilla variant doubles its ensembles every second level.

        The particle terms of a level sum to the same limit from any first size. With this growth
        its second moments fall fast enough for a finite variance and a finite expected cost.
        """
        beyond = np.maximum(0, np.subtract(level, self.plan.details["tail_level"]))
        return beyond // 2 * self.plan.details["ensembles_grow"]

    def draw(self, start: int, stop: int) -> tuple[Integers, Integers]:
        levels, particle_levels = self.joint.draw(self.settings.key, start, stop)
        levels += self.plan.base_level
        return levels, particle_levels + self._first_particle_level(levels)

    def filters(self, level: int, particle_level: int) -> list[Filters]:
        particles = self.plan.base_particles << particle_level
        halves = bool(particle_level > self._first_particle_level(level))
        return [Filters(self.grid, level, particles, level > self.plan.base_level, halves)]

    def _centre(self, k: int, q: int) -> Array | float:
        arrays, listed = self.plan.arrays, len(self.plan.arrays["centres"])
        if q > 0:
            return arrays["particle_centre"] * 0.5**q if k == 0 else 0.0
        return (
            arrays["centres"][k] if k < listed else arrays["tail_centre"] * 0.5 ** (k + 1 - listed)
        )

    def combine(
        self, level: int, particle_level: int, outputs: list[Array]
    ) -> tuple[Array, Array | None]:
        k, q = level - self.plan.base_level, particle_level - int(self._first_particle_level(level))
        centred = increment(outputs[0]) - self._centre(k, q)
        return centred / self.joint.probability(k, q) + self._offset, None

    def unseen_error(self, samples: int) -> Array | float:
        """Levels too rare to be drawn show no spread, yet what their centres miss is an error."""
        levels, uncentred = self.joint.levels, self.plan.arrays["uncentred"]
        rare = next(k for k in count(1) if samples * levels.at_least(k) < 3)
        if not levels.at_least(rare):
            return 0.0
        row = min(rare, len(uncentred))
        return uncentred[row - 1] * 0.5 ** (rare - row)

    def particle_bias(self, particle_level: int) -> float | None:
        return self.plan.details["base_particle_bias"] * 0.5**particle_level


def _halvings(terms: int | None) -> float:
    """1/2 + 1/4 + ..., to so many terms or for ever."""
    return 1.0 if terms is None else 1 - 0.5**terms
