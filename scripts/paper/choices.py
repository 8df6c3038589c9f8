"""The settings with which each biased method reaches a true error most cheaply.

They are chosen with the true bias in hand, which no user has.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from scripts.paper.bias import ensemble_errors, level_means
from scripts.paper.lab import Lab, Samples, exact_mean
from unbiased_dask._estimators.base import PAPER_BASE_LEVEL, PAPER_MAX_LEVEL
from unbiased_dask._types import Array

VARIANT = "deterministic"
PARTICLES, PARTICLE_LEVEL = 25, 5  # the paper's
# The coarsest levels on offer. Below 2, Euler's steps are unstable on ou2-sharp.
COARSEST = {"ou2": 0, "ou2-sharp": 2}
_FINEST = 11
_PROBE_PARTICLES = 200  # enough for a variance that falls as 1 / N


@dataclass(frozen=True)
class Choice:
    """The options of a run, with the true bias and the variance and cost of one sample."""

    options: dict[str, Any]
    bias: float
    variance: float
    mean_cost: float
    min_samples: int

    @classmethod
    def measured(cls, options: dict[str, Any], bias: float, probe: Samples) -> "Choice":
        return cls(options, bias, probe.variance, probe.mean_cost, probe.estimator.min_samples)

    def samples(self, error: float) -> int:
        return max(self.min_samples, math.ceil(self.variance / (error**2 - self.bias**2)))

    def work(self, error: float) -> float:
        return self.samples(error) * self.mean_cost if self.bias < error else math.inf


@dataclass
class Chooser:
    lab: Lab
    problem: str

    def __post_init__(self) -> None:
        self._probes: dict[str, Samples] = {}

    @cached_property
    def _time_biases(self) -> dict[int, Array]:
        levels = range(COARSEST[self.problem], _FINEST + 1)
        means = level_means(self.lab, self.problem, VARIANT, levels)
        return {level: mean - exact_mean(self.problem) for level, mean in means.items()}

    @cached_property
    def _ensemble_bias(self) -> Array:
        """b, where an ensemble of N has the bias b / N. One level's stands for all."""
        return 32 * ensemble_errors(self.lab, self.problem, VARIANT, 32).mean(axis=0)

    def _bias(self, level: int, particles: float) -> float:
        return float(np.linalg.norm(self._time_biases[level] + self._ensemble_bias / particles))

    def _probe(self, samples: int, options: dict[str, Any]) -> Samples:
        """A repeat of its own, so that the run which checks a choice shares no noise with it."""
        name = repr(options)
        if name not in self._probes:
            self._probes[name] = self.lab.run(self.problem, self.lab.count(samples), -1, **options)
        return self._probes[name]

    def randomised(self, method: str, error: float) -> Choice:
        """The paper's truncation, raised where the bias makes that cheaper."""

        def bias(level: int, p: int) -> float:
            # The average of p + 1 independent filters has p + 1 times the bias of one as large.
            return self._bias(level, (PARTICLES << p) / (p + 1))

        def room_per_cost(cut: tuple[int, int]) -> float:
            """Each level of either kind adds the same expected cost, and little variance."""
            level, p = cut
            return (
                (error**2 - bias(level, p) ** 2) / (1 + 1.5 * (level - PAPER_BASE_LEVEL)) / (p + 1)
            )

        cuts = product(range(PAPER_MAX_LEVEL, _FINEST + 1), range(PARTICLE_LEVEL, 16))
        level, p = max(cuts, key=room_per_cost)
        options = {"method": method, "max_level": level, "max_particle_level": p}
        return Choice.measured(options, bias(level, p), self._probe(6000, options))

    def multilevel(self, bases: range, error: float) -> Choice:
        cuts = [(base, top) for base in bases for top in self._tops(base, error)]
        return self._cheapest("multilevel", cuts, error)

    def plain(self, error: float) -> Choice:
        cuts = [(level, level) for level in self._tops(COARSEST[self.problem], error)]
        return self._cheapest("enkbf", cuts, error)

    def _tops(self, lowest: int, error: float) -> list[int]:
        """The first three levels within the error. Past them there is little bias left to shed."""
        return [k for k in range(lowest, _FINEST + 1) if self._bias(k, math.inf) < error][:3]

    def _cheapest(self, method: str, cuts: list[tuple[int, int]], error: float) -> Choice:
        choices = []
        for base, top in cuts:
            options: dict[str, Any] = {"method": method, "base_level": base}
            if method == "multilevel":
                options["max_level"] = top
            fewest = PARTICLES << (top - base)
            probed = max(fewest, _PROBE_PARTICLES)
            probe = self._probe(500, {**options, "base_particles": probed})
            for particles in (fewest << doublings for doublings in range(16)):
                growth = particles / probed
                choices.append(
                    Choice(
                        {**options, "base_particles": particles}, self._bias(top, particles),
                        probe.variance / growth, probe.mean_cost * growth,
                        probe.estimator.min_samples,
                    )
                )  # fmt: skip
        return min(choices, key=lambda choice: choice.work(error))
