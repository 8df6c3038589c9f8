"""The filters on one core, against the NumPy baseline and against the machine's limits."""

import re
import time
from collections.abc import Callable

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import unbiased_dask as ud
from scripts import baseline
from scripts.markdown import header, row
from unbiased_dask._filters.ensembles import Runner
from unbiased_dask._filters.grid import Grid
from unbiased_dask._filters.noise import fill_normals, seed
from unbiased_dask._filters.simd import LANES, data, fma, splat, total
from unbiased_dask._filters.specification import Filters, Scheme
from unbiased_dask._filters.system import build_system

TARGETS = {(2, 50): 80, (2, 800): 30, (10, 50): 15, (10, 800): 6, (100, 50): 2, (100, 800): 2.5}


def best_of(action: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def baseline_problem(dim: int) -> ud.Problem:
    """The model and data that `baseline.seconds_per_particle_step` times."""
    rng = np.random.default_rng(0)
    C, dt = rng.random((dim, dim)) / (10 * dim), 2.0**-5
    dy = np.sqrt(dt) * rng.standard_normal((256, dim))
    return ud.Problem(
        ud.LinearModel(A=-0.1, C=C, R1=1, R2=1, m0=np.full(dim, 6.0), P0=1),
        ud.Observations(dt * np.arange(1, 257), dy, kind="increments"),
    )


def seconds_per_particle_step(problem: ud.Problem, particles: int, scheme: Scheme) -> float:
    """Of coupled filters at level 5, a few to a call as in a task, noise and set-up included."""
    system = build_system(problem)
    runner = Runner(system, scheme, (1, 2))
    runner.compile()
    filters = Filters(Grid(system.times, 4), 5, particles, coupled=True)
    indices = np.arange(max(1, int(1e7 / system.dim / filters.cost)))
    with threadpool_limits(1):
        return best_of(lambda: runner.run(filters, indices, 0)) / (len(indices) * filters.cost)


def against_baseline() -> None:
    header("d", "Particles", "Variant", "Baseline (ns)", "Kernel (ns)", "Multiple", "Target")
    for (dim, particles), target in TARGETS.items():
        for vanilla in (False, True):
            with threadpool_limits(1):
                slow = baseline.seconds_per_particle_step(dim, particles, vanilla=vanilla)
            scheme = Scheme(vanilla, stable=False, centred=False)
            fast = seconds_per_particle_step(baseline_problem(dim), particles, scheme)
            row(
                dim, particles, "vanilla" if vanilla else "deterministic", f"{slow * 1e9:.0f}",
                f"{fast * 1e9:.3g}", f"{slow / fast:.3g}", f"{target * (0.7 if vanilla else 1):.3g}",
            )  # fmt: skip


@numba.njit
def _noise(state: np.ndarray, out: np.ndarray, repeats: int) -> None:
    seed(data(state), (np.uint64(1), np.uint64(2)), 0, 0, 0)
    for _ in range(repeats):
        fill_normals(data(state), data(out), len(out))


@numba.njit
def _multiply_adds(x: float, repeats: int) -> float:
    """Six chains that never wait for memory or for each other."""
    a, b, c, d, e, f = splat(1.0), splat(2.0), splat(3.0), splat(4.0), splat(5.0), splat(6.0)
    for _ in range(repeats):
        a, b, c, d = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x)
        e, f = fma(e, x, x), fma(f, x, x)
    return total(a + b + c + d + e + f)


def against_limits() -> None:
    state, out = np.zeros(4 * LANES), np.zeros(1600)
    normal = best_of(lambda: _noise(state, out, 10**4)) / (10**4 * len(out))
    generator = np.random.default_rng(0)
    numpy_normal = best_of(lambda: generator.standard_normal(10**6)) / 10**6
    peak = 2 * LANES * 6 * 10**7 / best_of(lambda: _multiply_adds(0.5, 10**7))
    assembly = fill_normals.inspect_asm(fill_normals.signatures[0])
    packed, scalar = (
        len(re.findall(rf"v(?:fn?m(?:add|sub)\d+|add|sub|mul|div|sqrt){kind}\b", assembly))
        for kind in ("pd", "sd")
    )
    print(f"A normal takes {normal * 1e9:.2f} ns; NumPy's takes {numpy_normal * 1e9:.1f} ns.")
    print(f"Its x86 assembly has {packed} vector and {scalar} scalar arithmetic instructions.")
    print(f"The core's peak is {peak / 1e9:.1f} GFLOP/s.\n")
    header("d", "Particles", "Kernel (ns)", "Noise alone (ns)", "Matrix arithmetic, share of peak")
    for dim, particles in TARGETS:
        seconds = seconds_per_particle_step(
            baseline_problem(dim), particles, Scheme(False, False, False)
        )
        # B u, half a covariance, and P S shared among the particles; two of three steps draw noise.
        operations = 2 * dim**2 + dim * (dim + 1) + 2 * dim**3 / particles
        row(
            dim, particles, f"{seconds * 1e9:.3g}", f"{normal * dim / 1.5 * 1e9:.3g}",
            f"{operations / seconds / peak:.0%}",
        )  # fmt: skip


def blocks() -> None:
    header("Variant", "ou10 (ns)", "ou500 (ns)", "Ratio", "Target")
    for vanilla in (False, True):
        small, large = (
            seconds_per_particle_step(ud.load_problem(name), 256, Scheme(vanilla, True, True))
            for name in ("ou10", "ou500")
        )
        row(
            "vanilla" if vanilla else "deterministic", f"{small * 1e9:.3g}", f"{large * 1e9:.0f}",
            f"{large / small:.1f}", "at most 60",
        )  # fmt: skip
