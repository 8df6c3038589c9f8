"""The tuned method against the exact filter."""

import numpy as np
from scipy import stats

import unbiased_dask as ud
from scripts.markdown import header, row
from scripts.studies.problems import in_other_units, listed, scores
from unbiased_dask._options import VARIANTS


def efficiency(estimate) -> None:
    header(
        "Problem", "`--tol`", "Variant", "rmse^2 x cost, median", "Range", "Largest `pilot_cost`"
    )
    for name, tol in (("ou2", 0.01), ("ou2-sharp", 0.002), ("ou10", 0.02)):
        for variant in VARIANTS:
            results = [estimate(name, tol=tol, variant=variant, seed=seed) for seed in range(1, 6)]
            work = [result.rmse**2 * result.cost for result in results]
            pilot = max(result.pilot_cost for result in results)
            spread = f"{min(work):.1e} to {max(work):.1e}"
            row(f"`{name}`", tol, variant, f"{np.median(work):.1e}", spread, f"{pilot:.1e}")


def bias(estimate) -> None:
    exact = ud.kalman_bucy("ou2-sharp").mean
    runs = {f"`tuned`, {variant}": {"variant": variant, "tol": 0.001} for variant in VARIANTS}
    runs["`enkbf`, level 3, 25 particles"] = {
        "method": "enkbf", "base_level": 3, "base_particles": 25, "tol": 0.001,
    }  # fmt: skip
    header("Run", "Error", "In standard errors")
    for name, options in runs.items():
        result = estimate("ou2-sharp", seed=1, **options)
        row(name, listed(result.estimate - exact, ".4f"), listed(scores(result, exact), ".1f"))


def coverage(estimate) -> None:
    header("Problem", "Stop", "Median samples", "Covered, per component", "Runs that warned")
    for name, loose in (("ou2", 0.1), ("ou2-sharp", 0.02), ("nile", 2.0)):
        problem = ud.load_problem(name)
        exact = ud.kalman_bucy(problem).mean
        for tol in (None, loose):
            results = [estimate(problem, tol=tol, seed=seed) for seed in range(1, 201)]
            covered = np.mean([(r.ci_low <= exact) & (exact <= r.ci_high) for r in results], axis=0)
            row(
                f"`{name}`", "default" if tol is None else f"`--tol {tol:g}`",
                f"{np.median([r.samples for r in results]):,.0f}", listed(covered, ".1%"),
                f"{np.mean([bool(r.warnings) for r in results]):.1%}",
            )  # fmt: skip


def cost_and_error(estimate, tol: float, seeds: range) -> tuple[float, float]:
    """On ou2: the mean cost, and the root-mean-square distance from the exact mean."""
    problem = ud.load_problem("ou2")
    exact = ud.kalman_bucy(problem).mean
    results = [estimate(problem, tol=tol, seed=seed) for seed in seeds]
    error = np.sqrt(np.mean([np.square(r.estimate - exact).sum() for r in results]))
    return float(np.mean([r.cost for r in results])), float(error)


def slope(estimate) -> None:
    """Fewer repeats at the tight end, where one run costs as much as all the loose ones."""
    points, first_seed = [], 1
    header("`--tol`", "Runs", "True error (rms)", "Mean cost")
    for tol, runs in ((0.1, 48), (0.03, 48), (0.01, 32), (0.003, 16), (0.001, 10)):
        seeds, first_seed = range(first_seed, first_seed + runs), first_seed + runs
        cost, error = cost_and_error(estimate, tol, seeds)
        points.append((np.log(cost), np.log(error)))
        row(tol, runs, f"{error:.2g}", f"{cost:.1e}")
    # The error is the noisy one, so it is fitted against the cost.
    fit = stats.linregress(*zip(*points, strict=True))
    print(
        f"\nSlope of log cost on log error: {1 / fit.slope:.2f} ± {fit.stderr / fit.slope**2:.2f}"
    )


def units(estimate) -> None:
    changes = {
        "time x 1,000": {"time": 1e3},
        "time / 1,000": {"time": 1e-3},
        "state x 1e6": {"scale": 1e6},
        "state + 1e6": {"shift": 1e6},
    }
    header("Problem", "Change", "Largest error, in standard errors", "Cost ratio, pilot included")
    for name, tol in (("nile", 0.1), ("ou2", 0.01), ("ou2-sharp", 0.002)):
        problem = ud.load_problem(name)
        exact, plain = ud.kalman_bucy(problem).mean, estimate(problem, tol=tol, seed=1)
        for label, change in changes.items():
            scale, shift = change.get("scale", 1.0), change.get("shift", 0.0)
            if shift and problem.model.A.any():
                continue
            result = estimate(in_other_units(problem, **change), tol=tol * scale, seed=1)
            worst = np.abs(scores(result, exact * scale + shift)).max()
            ratio = (result.cost + result.pilot_cost) / (plain.cost + plain.pilot_cost)
            row(f"`{name}`", label, f"{worst:.1f}", f"{ratio:.2f}")


def large(estimate) -> None:
    """Errors are correlated within a block, which widens the statistic's spread."""
    problem = ud.load_problem("ou500")
    exact = ud.kalman_bucy(problem).mean
    header("Variant", "Samples", "rmse", "Chi-square of 500", "Its standard error", "Covered")
    for variant in VARIANTS:
        result = estimate(problem, variant=variant, seed=1)
        by_block = np.square(scores(result, exact)).reshape(50, 10).sum(axis=1)
        covered = np.mean((result.ci_low <= exact) & (exact <= result.ci_high))
        row(
            variant, result.samples, f"{result.rmse:.2g}", f"{by_block.sum():.0f}",
            f"{by_block.std(ddof=1) * np.sqrt(50):.0f}", f"{covered:.1%}",
        )  # fmt: skip
