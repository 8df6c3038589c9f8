"""A run as its store describes it."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from unbiased_dask._estimators import Estimator, Plan, Settings, method_of
from unbiased_dask._problem import Problem, fingerprint, from_record
from unbiased_dask._store import Reader
from unbiased_dask._types import Array


@dataclass(frozen=True)
class StoredRun:
    reader: Reader
    problem: Problem
    plan: Plan | None  # None until the pilot has finished

    @classmethod
    def open(cls, location: str | os.PathLike[str]) -> "StoredRun":
        reader = Reader.open(location)
        problem = from_record(*reader.load_part("problem"))
        planned = "plan" in reader.part_names()
        return cls(reader, problem, Plan.from_part(*reader.load_part("plan")) if planned else None)

    @property
    def settings(self) -> Settings:
        return Settings(**self.reader.run["settings"])

    @property
    def tol(self) -> float | None:
        return self.reader.run["tol"]

    @property
    def times(self) -> Array:
        """Of the outputs, from the filter's start."""
        return self.problem.output_times - self.problem.observations.edges[0]

    @cached_property
    def estimator(self) -> Estimator | None:
        if self.plan is None:
            return None
        return method_of(self.settings)(self.settings, self.times, self.plan)

    @property
    def requested(self) -> int:
        return max(self.reader.run["requested"] or 0, self.reader.length)

    def expectation(self) -> dict[str, Any]:
        """All that decides the mean of a sample. Runs that agree on it can be pooled."""
        settings, plan = self.settings, self.plan
        found: dict[str, Any] = {
            "problem": fingerprint(self.problem),
            "method": settings.method,
            "variant": settings.variant,
        }
        if plan is None:
            return found
        cut_in_time, cut_in_size = plan.max_level is not None, plan.max_particle_level is not None
        found["truncation"] = (cut_in_time, cut_in_size)
        if cut_in_time or cut_in_size:
            found["scheme"] = method_of(settings).scheme(settings).stable
        if plan.max_level is not None:
            found["top level"] = plan.grid(self.times).steps(plan.max_level).tolist()
        if plan.max_particle_level is not None:
            found["ensemble size"] = plan.base_particles << plan.max_particle_level
        if settings.method != "tuned":
            found["base"] = (plan.base_level, plan.base_particles)
        return found
