"""Nonlinear drifts, where a plain filter with a fine step and a large ensemble is the yardstick."""

import numpy as np

import unbiased_dask as ud
from scripts.markdown import header, row
from unbiased_dask._options import VARIANTS
from unbiased_dask._problem import simulated_truth


def agreement(estimate) -> None:
    """The coarser level of each problem is the control: Euler's bias still shows there."""
    header(
        "Problem", "Variant", "Plain filter's level", "`rmse` of `tuned`, and of it",
        "Differences in standard errors, rms", "Largest",
    )  # fmt: skip
    for name, levels in (("double-well", (11, 6)), ("lorenz63", (17, 14))):
        for variant in VARIANTS:
            tuned = estimate(name, variant=variant, samples=1000, seed=1)
            for level in levels:
                plain = estimate(
                    name, method="enkbf", variant=variant, base_level=level, base_particles=4096,
                    samples=32, seed=2,
                )  # fmt: skip
                errors = np.hypot(tuned.std_error, plain.std_error)
                scores = (tuned.estimate - plain.estimate) / errors
                row(
                    f"`{name}`", variant, level, f"{tuned.rmse:.2g}, {plain.rmse:.2g}",
                    f"{np.sqrt(np.square(scores).mean()):.2f}", f"{np.abs(scores).max():.1f}",
                )  # fmt: skip


def climatological_spread(problem: ud.Problem) -> float:
    """The standard deviation of a long run of the model with no noise and no data."""
    x, step = problem.model.m0 + np.random.default_rng(0).standard_normal((50, 40)), 0.005
    for _ in range(4000):
        halfway = x + step / 2 * problem.model.evaluate_drift(x, 0.0)
        x = x + step * problem.model.evaluate_drift(halfway, 0.0)
    return float(x.std())


def tracking_error(problem: ud.Problem, result: ud.Result) -> float:
    times, states = simulated_truth("lorenz96")
    truth = states[np.searchsorted(times, problem.output_times - 1e-9)]
    return float(np.sqrt(np.square(result.estimate - truth).mean()))


def tracking(estimate) -> None:
    problem = ud.load_problem("lorenz96")
    result, spread = estimate(problem, seed=1), climatological_spread(problem)
    error = tracking_error(problem, result)
    print(f"Error against the truth {error:.2f}, {error / spread:.2f} of the spread {spread:.2f}.")
    print(
        f"{result.samples} samples, rmse {result.rmse:.2g}, warnings: {result.warnings or 'none'}"
    )
