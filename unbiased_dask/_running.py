"""`estimate` and `resume`: check everything, then hand a store and a cluster to the driver."""

import logging
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any

from threadpoolctl import threadpool_limits

from unbiased_dask._aggregate import Result
from unbiased_dask._checks import whole_number
from unbiased_dask._errors import InputError, RunError
from unbiased_dask._estimators import Plan, Settings, method_of
from unbiased_dask._farm.clusters import ClusterOptions, connect
from unbiased_dask._farm.driver import Driver
from unbiased_dask._farm.interrupts import Interrupts
from unbiased_dask._farm.pool import Pool
from unbiased_dask._farm.stopping import Stop
from unbiased_dask._farm.version import version
from unbiased_dask._filters.system import System, build_system
from unbiased_dask._problem import Problem, dumps, from_record, to_record
from unbiased_dask._reading import as_problem
from unbiased_dask._report.progress import show_progress
from unbiased_dask._store import Damaged, Writer, check_new

_log = logging.getLogger("unbiased_dask")
_Path = str | os.PathLike[str]


class Diverged(RunError):
    """A sample diverged. `result` has the counts and costs, and no estimate."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.warnings[-1])
        self.result = result


def estimate(
    problem: Problem | _Path,
    *,
    store: _Path | None = None,
    samples: int | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    method: str = "tuned",
    variant: str = "deterministic",
    scheme: str | None = None,
    seed: int | None = None,
    base_level: int | None = None,
    max_level: int | None = None,
    base_particles: int | None = None,
    max_particle_level: int | None = None,
    distribution: str | None = None,
    alpha: float | None = None,
    client: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    scheduler_file: _Path | None = None,
    cluster: _Path | None = None,
    samples_per_task: int | None = None,
    timeout: float | None = None,
    progress: bool = False,
) -> Result:
    """Estimate the limit of the ensemble Kalman-Bucy filter for a problem, a file or a preset.

    The keywords are the options of `unbiased-dask run`. Without `store` the samples stay in memory.
    Raises InputError before anything starts, and RunError if the run fails or a sample diverges.
    """
    stop = Stop.checked(samples, tol, time_limit)
    deadline = _deadline(stop)
    samples_per_task = whole_number("samples_per_task", samples_per_task, 1, 10**9)
    settings = Settings.checked(
        method=method, variant=variant, scheme=scheme, seed=seed, base_level=base_level,
        max_level=max_level, base_particles=base_particles, max_particle_level=max_particle_level,
        distribution=distribution, alpha=alpha,
    )  # fmt: skip
    options = ClusterOptions(client, workers, scheduler, scheduler_file, cluster, timeout)
    problem = as_problem(problem)
    system = _system_of(problem)
    method_of(settings).check(settings, system, stop.tol)
    if store is not None:
        check_new(store)
    run: dict[str, Any] = {
        "version": version(),
        "settings": asdict(settings),
        "requested": stop.samples,
        "tol": stop.tol,
        "pilot_tol": stop.tol,
        "finished": False,
        "history": [],
    }
    with Interrupts() as interrupts, show_progress(progress) as report, ExitStack() as outer:
        with _pool(options, problem) as pool:
            with interrupts.held():
                writer = Writer.create(
                    store, run=run, problem=to_record(problem), value_shape=problem.value_shape,
                    component_names=problem.component_names,
                    time_labels=None if problem.times is None else problem.time_labels,
                    bias_term=method_of(settings).has_bias_term,
                )  # fmt: skip
                outer.enter_context(writer)
            _log.info(f"Seed {settings.seed}" + (f", store {store}" if store else ""))
            driver = Driver(
                writer, problem, system, None, deadline, samples_per_task, report, interrupts
            )
            driver.run(pool)
        return _checked(driver.result())


def resume(
    store: _Path,
    *,
    samples: int | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    drift: Callable[..., Any] | None = None,
    phi: Callable[..., Any] | None = None,
    client: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    scheduler_file: _Path | None = None,
    cluster: _Path | None = None,
    samples_per_task: int | None = None,
    timeout: float | None = None,
    progress: bool = False,
) -> Result:
    """Finish a stored run, or extend it to `samples` in all or to a tighter `tol`.

    A store keeps no code, so a problem with its own `drift` or `phi` needs the same one again.
    """
    stop = Stop.checked(samples, tol, time_limit)
    deadline = _deadline(stop)
    samples_per_task = whole_number("samples_per_task", samples_per_task, 1, 10**9)
    options = ClusterOptions(client, workers, scheduler, scheduler_file, cluster, timeout)
    with (
        Interrupts() as interrupts,
        show_progress(progress) as report,
        Writer.open(store) as writer,
    ):
        for repair in writer.repairs:
            _log.info(repair)
        problem = from_record(*writer.reader().load_part("problem"), drift=drift, phi=phi)
        for name in problem.missing_functions:
            raise InputError(
                f"{store} keeps no code, and its problem has a {name} of your own; pass it again, "
                f"as --{name} FILE.py:FUNCTION or in Python as {name}="
            )
        with interrupts.held():
            _set_goal(writer, stop)
        driver = Driver(
            writer, problem, _system_of(problem), _stored_plan(writer), deadline,
            samples_per_task, report, interrupts,
        )  # fmt: skip
        if not driver.reduce():
            with _pool(options, problem) as pool:
                driver.run(pool)
        return _checked(driver.result())


def _deadline(stop: Stop) -> float | None:
    return None if stop.time_limit is None else time.monotonic() + stop.time_limit


def _system_of(problem: Problem) -> System:
    if problem.functions:
        dumps(problem)  # refuses, before a cluster starts, a function that cannot travel
    # LAPACK's last bits can depend on its thread count, and a seed must not.
    with threadpool_limits(1, "blas"):
        return build_system(problem)


def _set_goal(writer: Writer, stop: Stop) -> None:
    """Repeating the options of an unfinished run leaves its stages as they were."""
    length = writer.reader().length
    goal: dict[str, Any]
    if stop.samples is not None:
        if stop.samples < length:
            _log.info(f"The store already reaches {length:,} samples, and none is ever dropped")
        goal = {"requested": max(stop.samples, length), "tol": None}
    elif stop.tol is not None and stop.tol != writer.run["tol"]:
        goal = {"requested": length or None, "tol": stop.tol}
    elif stop.time_limit and writer.run["requested"] is None and writer.run["tol"] is None:
        writer.update_run(finished=False)  # a run with no goal but time gets more of it
        return
    else:
        return
    if any(writer.run[name] != value for name, value in goal.items()):
        writer.update_run(**goal, finished=False)


def _stored_plan(writer: Writer) -> Plan | None:
    reader = writer.reader()
    if "plan" not in reader.part_names():
        return None
    try:
        return Plan.from_part(*reader.load_part("plan"))
    except Damaged as error:
        _log.info(str(error))
        return None


@contextmanager
def _pool(options: ClusterOptions, problem: Problem) -> Iterator[Pool]:
    with connect(options, processes=bool(problem.functions)) as connection:
        if connection.dashboard:
            _log.info(f"Dashboard at {connection.dashboard}")
        with Pool(connection, options.wait_seconds) as pool:
            yield pool


def _checked(result: Result) -> Result:
    if result.diverged:
        raise Diverged(result)
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=3)
    return result
