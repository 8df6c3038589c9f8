"""Runs a pilot's jobs on the pool, and saves their results so that a kill loses little."""

import math
import time
from contextlib import suppress

import numpy as np

from unbiased_dask._estimators import Job
from unbiased_dask._farm.interrupts import Interrupts
from unbiased_dask._farm.pool import Pool
from unbiased_dask._farm.tasks import Replicates
from unbiased_dask._filters.system import System
from unbiased_dask._store import Damaged, Writer
from unbiased_dask._types import Array

_PREFIX = "pilot-"
_SAVE_SECONDS = 2.0
_TASK_COST = 2e7  # particle-steps times states


class PilotFarm:
    def __init__(self, pool: Pool, writer: Writer, system: System, interrupts: Interrupts) -> None:
        self._pool, self._writer, self._interrupts = pool, writer, interrupts
        self._task_cost = _TASK_COST / system.dim / (20 if callable(system.drift) else 1)
        self._known: dict[tuple[int, int], Array] = {}  # by stream and replicate
        self._unsaved: list[tuple[Replicates, Array]] = []
        self._saved_at = time.monotonic()
        reader = writer.reader()
        self._parts = [name for name in reader.part_names() if name.startswith(_PREFIX)]
        for name in self._parts:
            with suppress(Damaged):  # its replicates just run again
                meta, arrays = reader.load_part(name)
                for number, (stream, first) in enumerate(meta["pieces"]):
                    self._learn(int(stream), first, arrays[f"piece{number}"])

    def _learn(self, stream: int, first: int, output: Array) -> None:
        self._known.update(((stream, first + k), row) for k, row in enumerate(output))

    def measure(self, job: Job) -> Array:
        size = math.ceil(self._task_cost / job.filters.cost)
        keys = [(job.stream, replicate) for replicate in range(job.replicates)]
        tasks = (
            Replicates(job, first, min(size, job.replicates - first))
            for first in range(0, job.replicates, size)
            if not all(key in self._known for key in keys[first : first + size])
        )
        for finished in self._pool.run(lambda: next(tasks, None)):
            for task, output in finished:
                self._learn(job.stream, task.first, output)
            self._unsaved += finished
            if time.monotonic() - self._saved_at > _SAVE_SECONDS:
                self.save()
        return np.array([self._known.pop(key) for key in keys])

    def save(self) -> None:
        if self._unsaved:
            # Streams are written as text, since they are too large for some JSON readers.
            pieces = [[str(task.job.stream), task.first] for task, _ in self._unsaved]
            arrays = {f"piece{k}": output for k, (_, output) in enumerate(self._unsaved)}
            number = max((int(name.removeprefix(_PREFIX)) for name in self._parts), default=0) + 1
            with self._interrupts.held():
                self._writer.save_part(f"{_PREFIX}{number:04}", {"pieces": pieces}, arrays)
                self._parts.append(f"{_PREFIX}{number:04}")
                self._unsaved = []
        self._saved_at = time.monotonic()


def drop_pilot_results(writer: Writer) -> None:
    """Once the plan is stored, they have served their purpose."""
    for name in writer.reader().part_names():
        if name.startswith(_PREFIX):
            writer.drop_part(name)
