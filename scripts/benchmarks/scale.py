"""A simulation of a large cluster: real workers on this machine, whose samples only sleep."""

import logging
import math
import time
import warnings
from functools import partial
from typing import Any

from distributed import Client, LocalCluster, get_worker

import unbiased_dask as ud
from scripts.markdown import header, row

THREADS_PER_WORKER = 125
NAP_SECONDS = 0.25
# No pilot, and every sample is one small filter of two steps.
ALIKE = {
    "method": "single-term",
    "base_level": 0,
    "max_level": 0,
    "max_particle_level": 0,
    "seed": 1,
}


def sleepy_drift(x: Any, t: float) -> Any:
    try:
        naps = get_worker().naps
    except ValueError:  # the driver tries the drift too
        return -x
    time.sleep(NAP_SECONDS)
    naps.append(None)
    return -x


def take_naps(dask_worker: Any) -> int:
    """The naps since the last call."""
    naps, dask_worker.naps = getattr(dask_worker, "naps", []), []
    return len(naps)


def simulate(threads: int, seconds: float) -> None:
    """Only the naps count as busy. The time is all of `estimate`, on workers that have started."""
    workers = math.ceil(threads / THREADS_PER_WORKER)
    model = ud.NonlinearModel(sleepy_drift, C=1, R1=1, R2=1, m0=[1], P0=1)
    problem = ud.Problem(model, ud.Observations([1.0, 2.0], [0.5, 0.2], kind="samples"))
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=threads // workers, memory_limit=0,
            host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=logging.ERROR,
            scheduler_kwargs={"dashboard": False}, worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):  # fmt: skip
        run = partial(ud.estimate, problem, client=client, **ALIKE)

        def slept() -> float:
            return NAP_SECONDS * sum(client.run(take_naps).values())

        slept()
        # This also loads the kernels on every worker.
        run(samples=4 * workers, samples_per_task=1)
        each = slept() / (4 * workers)
        samples = round(threads * seconds / each)
        began, cpu_began = time.perf_counter(), time.process_time()
        run(samples=samples)
        wall, cpu = time.perf_counter() - began, time.process_time() - cpu_began
        row(
            f"{threads:,}", f"{samples:,} of {each:g} s", f"{wall:.1f}",
            f"{slept() / threads / wall:.1%}", f"{cpu / wall:.0%}",
        )  # fmt: skip


def scale() -> None:
    header("Threads", "Samples", "Time (s)", "Threads busy", "Driver and scheduler, of one core")
    simulate(1000, 100)
