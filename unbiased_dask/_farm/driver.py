"""Takes a store from wherever it stands to the end of its run."""

import logging
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from unbiased_dask._aggregate import Reduction, Result, Spread, StoredRun, reduce_runs, summarise
from unbiased_dask._aggregate.reduction import is_diverged
from unbiased_dask._errors import RunError
from unbiased_dask._estimators import Estimator, Plan, Settings, method_of
from unbiased_dask._farm import stopping
from unbiased_dask._farm.interrupts import Interrupts
from unbiased_dask._farm.packing import Packer
from unbiased_dask._farm.piloting import PilotFarm, drop_pilot_results
from unbiased_dask._farm.pool import Pool
from unbiased_dask._farm.version import version
from unbiased_dask._filters.system import System
from unbiased_dask._problem import Problem, dumps
from unbiased_dask._store import Rows, Writer

_log = logging.getLogger("unbiased_dask")

Progress = Callable[[int, int | None, float | None, float], None]
"""Takes the finished samples, the planned ones, the current error and the seconds left."""


@contextmanager
def _on_failure(save: Callable[[], None]) -> Iterator[None]:
    """Save before the cluster is closed, which can be slow. The first error is the one to tell."""
    try:
        yield
    except (KeyboardInterrupt, RunError):
        with suppress(RunError):
            save()
        raise


def _announce(plan: Plan, samples: int | None, tol: float | None) -> None:
    work = f"{plan.mean_cost:.2g} particle-steps a sample"
    if samples is not None and (tol is None or plan.variance is not None):
        work = f"{samples:,} samples, {samples * plan.mean_cost:.2g} particle-steps"
    _log.info(
        f"Base level {plan.base_level} with {plan.base_particles} particles; predicted work: {work}"
    )


@dataclass
class Driver:
    """The store's `run` holds the goal: `requested` samples, then top-ups until `tol` is met."""

    writer: Writer
    problem: Problem
    system: System
    plan: Plan | None
    deadline: float | None
    samples_per_task: int | None
    progress: Progress
    interrupts: Interrupts
    _reduction: Reduction = field(default_factory=Reduction)
    _complete: bool = False

    @property
    def _settings(self) -> Settings:
        return Settings(**self.writer.run["settings"])

    def _stored(self) -> StoredRun:
        return StoredRun(self.writer.reader(), self.problem, self.plan)

    def _update(self, **fields: object) -> None:
        with self.interrupts.held():
            self.writer.update_run(**fields)

    def reduce(self) -> bool:
        """Read the store; returns whether nothing is left to compute."""
        self._reduction, self._complete = reduce_runs([self._stored()])
        return (self._complete and self.plan is not None) or self._reduction.diverged > 0

    def result(self) -> Result:
        return summarise([self._stored()], self._reduction, self._complete)

    def run(self, pool: Pool) -> None:
        began, before = time.monotonic(), self.writer.finished
        leg = {"started": datetime.now(UTC).isoformat(timespec="seconds"), "version": version()}
        history = self.writer.run["history"]
        if (first := self.writer.run.get("version", version())) != version():
            _log.warning(
                f"This run was started by version {first}, and this is {version()}, "
                "so its seed may not repeat it bit for bit"
            )
        pool.ship("system", dumps((self.system, self._settings)))
        pool.warm_up()
        self.plan = self.plan or self._pilot(pool)
        with self.interrupts.held():
            drop_pilot_results(self.writer)
        estimator = method_of(self._settings)(self._settings, self.system.times, self.plan)
        pool.ship("plan", pickle.dumps(estimator))

        def record() -> None:
            self.writer.flush()
            done = {"samples": self.writer.finished - before, "threads": pool.workers.threads}
            self._update(history=[*history, {**leg, **done, "seconds": time.monotonic() - began}])

        with _on_failure(record):
            self._run_stages(pool, estimator)
        record()

    def _pilot(self, pool: Pool) -> Plan:
        settings, farm = self._settings, PilotFarm(pool, self.writer, self.system, self.interrupts)
        method = method_of(settings)
        if not method.has_bias_term:
            _log.info("Running the pilot")
        with _on_failure(farm.save):
            plan = method.make_plan(
                settings, self.system, self.writer.run["pilot_tol"], farm.measure
            )
        with self.interrupts.held():
            self.writer.save_part("plan", *plan.to_part())
        return plan

    def _run_stages(self, pool: Pool, estimator: Estimator) -> None:
        tol, requested = self.writer.run["tol"], self.writer.run["requested"]
        # A run whose only goal is its time keeps no count, so that it can be given more time.
        repairs_only = requested is None and self.writer.run["finished"]
        timed_only = requested is None and tol is None and self.deadline is not None
        endless = timed_only and not repairs_only
        counted = not (timed_only or repairs_only)
        if repairs_only:
            requested = self.writer.reader().length
        elif requested is None:
            requested = (
                stopping.default_samples(estimator, self.system.dim)
                if tol is None
                else stopping.planned_samples(estimator, tol)
            )
        predicted = requested
        if tol is not None and estimator.plan.variance is not None:
            predicted = max(requested, round(estimator.plan.variance / tol / tol))
        _announce(estimator.plan, None if endless else predicted, tol)
        packer = Packer(
            estimator, self.system, pool.workers, self.writer.pending, self.samples_per_task
        )
        while True:
            length = self.writer.reader().length
            requested = max(requested, length)
            if counted:
                self._update(requested=requested)
            if endless:
                packer.aim(stopping.MAX_SAMPLES, self.deadline, max(length, 2))
            else:
                # Long samples ran first, so filling every hole could take the whole run's time.
                packer.aim(requested, self.deadline, 2)
            # The first stage is only part of the way, so the progress bar aims at the prediction.
            self._sample(pool, packer, None if endless else max(requested, predicted))
            predicted = 0
            self.reduce()
            reached = self._reduction.samples
            if self._reduction.diverged:
                return
            if reached < requested and not endless:
                _log.info("Stopped at the time limit, with every issued sample finished")
                return
            if tol is not None:
                requested = stopping.topped_up(estimator, reached, self._reduction.spread.rmse, tol)
            if endless or requested == reached:
                self._update(requested=reached if counted else None, finished=True)
                self._complete = True
                return

    def _sample(self, pool: Pool, packer: Packer, goal: int | None) -> None:
        """Compute what the packer hands out, and stop early only for a diverged sample."""
        running: Spread = replace(self._reduction.spread)
        for finished in pool.run(packer.next_batch):
            diverged = False
            with self.interrupts.held():
                for batch, (values, bias_terms, seconds) in finished:
                    self.writer.add(
                        Rows(
                            batch.indices, values, batch.levels, batch.particle_levels,
                            batch.costs, seconds, bias_terms,
                        )
                    )  # fmt: skip
                    packer.record(batch, float(seconds.sum()))
                    diverged |= bool(is_diverged(values).any())
                    if not diverged:
                        running.add(values)
                self.writer.flush_if_due()
            if diverged:
                break
            left = packer.seconds_for((goal or stopping.MAX_SAMPLES) - self.writer.finished)
            if self.deadline is not None:
                left = min(left, max(0.0, self.deadline - time.monotonic()))
            self.progress(self.writer.finished, goal, running.rmse, left)
        with self.interrupts.held():
            self.writer.flush()
