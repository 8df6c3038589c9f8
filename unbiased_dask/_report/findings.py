"""All that a report says about a store, read once."""

import os
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbiased_dask._aggregate import Reduction, Result, StoredRun, reduce_runs, summarise
from unbiased_dask._problem import from_record
from unbiased_dask._report.exact import affordable_value
from unbiased_dask._report.increments import Increments, increments
from unbiased_dask._report.panels import Panel, panels, shown_components
from unbiased_dask._report.trace import Running, Work, trace
from unbiased_dask._store import Damaged, Reader
from unbiased_dask._types import Array


@dataclass(frozen=True)
class Findings:
    run: StoredRun
    reduction: Reduction
    result: Result

    @classmethod
    def read(cls, store: str | os.PathLike[str]) -> "Findings":
        try:
            run = StoredRun.open(store)
        except Damaged:
            # Only a lost plan leaves something to show. Any other loss is raised again here.
            reader = Reader.open(store)
            run = StoredRun(reader, from_record(*reader.load_part("problem")), None)
            lost = Reduction(damage=["The stored plan is damaged, so no sample is used"])
            return cls(run, lost, summarise([run], lost, False))
        reduction, complete = reduce_runs([run])
        return cls(run, reduction, summarise([run], reduction, complete))

    @cached_property
    def exact(self) -> Array | None:
        return affordable_value(self.run.problem)

    @cached_property
    def shown(self) -> list[int]:
        return shown_components(self.run.problem)

    @cached_property
    def panels(self) -> list[Panel]:
        return panels(self.run.problem, self.result, with_exact=self.exact is not None)

    @cached_property
    def increments(self) -> Increments | None:
        return increments(self.run, self.reduction)

    @cached_property
    def _trace(self) -> tuple[Running | None, Work]:
        """Of the shown components at the last time."""
        earlier = int(np.prod(self.run.problem.value_shape)) - len(self.result.components)
        prefix = 0 if self.result.estimate is None else self.result.samples
        return trace(self.run, prefix, [earlier + i for i in self.shown])

    @property
    def running(self) -> Running | None:
        return self._trace[0]

    @property
    def work(self) -> Work:
        return self._trace[1]

    def at_last_time(self, values: Array) -> Array:
        """(components,) from an array in the shape of the estimate."""
        return values.reshape(-1, len(self.result.components))[-1]
