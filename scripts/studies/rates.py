"""The rates that the tuned method's tail rests on, measured on its own filters."""

import numpy as np
from scipy import stats
from unbiased_dask._filters.ensembles import Runner

import unbiased_dask as ud
from scripts.markdown import header, row
from unbiased_dask._estimators.base import increment
from unbiased_dask._filters.grid import Grid
from unbiased_dask._filters.specification import Filters, Scheme
from unbiased_dask._filters.system import System, build_system

REPLICATES = 200


def increments(
    system: System, vanilla: bool, level: int, particles: int, *, coupled: bool, halves: bool,
    replicates: int = REPLICATES,
) -> np.ndarray:  # fmt: skip
    runner = Runner(system, Scheme(vanilla, stable=True, centred=True), (1, 2))
    filters = Filters(Grid(system.times, level - 1), level, particles, coupled, halves)
    return increment(runner.run(filters, np.arange(replicates), (level + 64) * 2**20 + particles))


def fall(moments: list[float]) -> tuple[float, float]:
    """The factor by which the moments fall at each step, and its standard error."""
    fit = stats.linregress(range(len(moments)), np.log(moments))
    return np.exp(-fit.slope), np.exp(-fit.slope) * fit.stderr


def fall_with_size(system: System, vanilla: bool, level: int) -> tuple[float, float]:
    terms = (
        increments(system, vanilla, level, 128 << p, coupled=False, halves=True) for p in range(4)
    )
    return fall([np.square(x).sum(axis=1).mean() for x in terms])


def fall_with_level(system: System, vanilla: bool, levels: range) -> tuple[float, float]:
    terms = (increments(system, vanilla, k, 128, coupled=True, halves=False) for k in levels)
    return fall([x.var(axis=0, ddof=1).sum() for x in terms])


def _shown(rate: tuple[float, float]) -> str:
    return "{:.2f} ± {:.2f}".format(*rate)


def rates(_) -> None:
    header("Problem", "Variant", "Per doubling of N", "Per level, coarser than the data", "Finer")
    cases = {
        "ou2-sharp": (4, range(4, 9), range(9, 12)),
        "nile": (0, None, range(2, 7)),
        "double-well": (5, None, range(7, 11)),
        "lorenz63": (8, None, range(9, 13)),
    }
    for name, (level, coarser, finer) in cases.items():
        system = build_system(ud.load_problem(name))
        for variant, vanilla in (("deterministic", False), ("vanilla", True)):
            above = "" if coarser is None else _shown(fall_with_level(system, vanilla, coarser))
            below = _shown(fall_with_level(system, vanilla, finer))
            row(f"`{name}`", variant, _shown(fall_with_size(system, vanilla, level)), above, below)


def vanilla_tail(_) -> None:
    """Far below the data's spacing, small ensembles expose a term in step / N^2."""
    nile = ud.load_problem("nile")
    observations = ud.Observations(np.arange(1.0, 9), nile.observations.rates[:8])
    system = build_system(ud.Problem(nile.model, observations))
    header("Variant", "Level variance, per level from 7 to 10", "At level 10, per doubling of N")
    for variant, vanilla in (("deterministic", False), ("vanilla", True)):
        by_level, by_size = (
            [
                increments(system, vanilla, k, n, coupled=True, halves=False, replicates=800).var()
                for k, n in cells
            ]
            for cells in ([(k, 16) for k in range(7, 11)], [(10, 16 << p) for p in range(4)])
        )
        row(variant, _shown(fall(by_level)), _shown(fall(by_size)))
