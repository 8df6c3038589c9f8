"""Distributions of the time level and the particle level, both counted from 0."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from unbiased_dask._estimators.settings import Settings
from unbiased_dask._types import Array, Integers

# Philox counters are (index, stream, block, lane). Filters use small streams and pilots 2^62 up.
_DRAW_STREAM = 2**61


@dataclass(frozen=True)
class Discrete:
    """P(k) in proportion to `weights`, then falling by `ratio` a step: for ever, or to `last`."""

    weights: list[float]
    ratio: float
    last: int | None

    def weight(self, k: int) -> float:
        listed = min(k, len(self.weights) - 1)
        return self.weights[listed] * self.ratio ** (k - listed)

    def weight_from(self, k: int) -> float:
        """The weight of k and all above it."""
        if self.last is not None:
            return math.fsum(self.weight(j) for j in range(k, self.last + 1))
        tail = self.weight(max(k, len(self.weights))) / (1 - self.ratio)
        return math.fsum([*self.weights[k:], tail])

    def probability(self, k: int) -> float:
        return self.weight(k) / self.weight_from(0)

    def at_least(self, k: int) -> float:
        return self.weight_from(k) / self.weight_from(0)

    @cached_property
    def _survival(self) -> Array:
        count = len(self.weights) if self.last is None else self.last + 1
        return np.array([self.at_least(k) for k in range(1, count + 1)])

    def draw(self, uniform: Array) -> Integers:
        """Small uniforms give the tail, where floats are densest."""
        drawn = np.searchsorted(-self._survival, -uniform, side="right")
        beyond = drawn == len(self._survival)
        if beyond.any():
            further = np.log(uniform[beyond] / self._survival[-1]) / math.log(self.ratio)
            drawn[beyond] += further.astype(np.int64)
        return drawn


@dataclass(frozen=True)
class Joint:
    """A level, then a particle level given it. The last of `particles` serves all later levels."""

    levels: Discrete
    particles: list[Discrete]

    def given(self, level: int) -> Discrete:
        return self.particles[min(level, len(self.particles) - 1)]

    def probability(self, level: int, particle_level: int) -> float:
        return self.levels.probability(level) * self.given(level).probability(particle_level)

    def draw(self, key: tuple[int, int], start: int, stop: int) -> tuple[Integers, Integers]:
        """For samples start to stop - 1. Each reads the Philox output at its own index."""
        generator = np.random.Philox(
            key=np.array(key, np.uint64), counter=np.array([start, _DRAW_STREAM, 0, 0], np.uint64)
        )
        words = generator.random_raw((stop - start, 4))
        levels = self.levels.draw((words[:, 0] + 0.5) * 2.0**-64)
        particle_levels = np.empty_like(levels)
        tables = np.minimum(levels, len(self.particles) - 1)
        for table in np.flatnonzero(np.bincount(tables)):
            rows = tables == table
            particle_levels[rows] = self.particles[table].draw((words[rows, 1] + 0.5) * 2.0**-64)
        return levels, particle_levels

    def likely_cells(self) -> Iterator[tuple[int, int, float]]:
        """(level, particle level, probability) of each cell more likely than one in a billion."""
        for level in range(40 if self.levels.last is None else self.levels.last + 1):
            last = self.given(level).last
            for particle_level in range(30 if last is None else last + 1):
                probability = self.probability(level, particle_level)
                if probability > 1e-9:
                    yield level, particle_level, probability

    def to_json(self) -> dict[str, Any]:
        def plain(part: Discrete) -> dict[str, Any]:
            return {"weights": part.weights, "ratio": part.ratio, "last": part.last}

        return {"levels": plain(self.levels), "particles": [plain(p) for p in self.particles]}

    @classmethod
    def from_json(cls, meta: dict[str, Any]) -> "Joint":
        return cls(Discrete(**meta["levels"]), [Discrete(**given) for given in meta["particles"]])


def paper_distribution(settings: Settings, levels: int | None, particles: int | None) -> Joint:
    """The paper's two choices, with independent levels cut at `levels` and `particles`."""
    if settings.distribution == "log":
        weights, ratio = [2.0**-k * (k + 1) * math.log2(k + 2) ** 2 for k in range(64)], 0.5
    else:
        weights, ratio = [1.0], 2.0 ** -(settings.alpha or 0.999)
    return Joint(Discrete(weights, ratio, levels), [Discrete(weights, ratio, particles)])
