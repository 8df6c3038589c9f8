"""Fits against maxima that are known, and how often their intervals hold the truth."""

import numpy as np
from scipy.optimize import minimize

import unbiased_dask as ud
from scripts.markdown import header, row
from scripts.studies.density import density_filter
from scripts.studies.desk import Desk
from scripts.studies.problems import expected, retargeted, scores, simulated

TRUTH = {"a": 1.0, "s": 0.7}
FREE = {"a": None, "s": (0, None)}


def cubic(seed: int, rows: int = 100) -> ud.Problem:
    """A double well whose depth and state noise are to be fitted, from a start that is off."""
    model = ud.NonlinearModel(
        ["a*u - u**3"], C=1, R1="s**2", R2=0.05, m0=[1], P0=0.1, parameters=TRUTH, state_names=["u"]
    )
    data = simulated(model, lambda u: TRUTH["a"] * u - u**3, rows=rows, spacing=0.25, seed=seed)
    return ud.Problem(model.with_parameters({"a": 0.5, "s": 1.0}), data)


def density_maximum(problem: ud.Problem) -> np.ndarray:
    """Of the likelihood of a `cubic` problem."""

    def loss(point: np.ndarray) -> float:
        a, s = point
        moved = problem.with_parameters({"a": a, "s": s})
        return -density_filter(moved, lambda u: a * u - u**3, reach=3, points=128).log_likelihood[0]

    bounds = [(-2.5, 2.5), (0.4, 1.2)]  # within which the grid holds the density
    found = minimize(
        loss, list(TRUTH.values()), bounds=bounds, options={"eps": 1e-6, "ftol": 1e-13}
    )
    if np.abs(found.jac).max() > 1e-2:
        raise RuntimeError(f"the density filter's maximum was not found: {found}")
    return found.x


def known_start_lynx_hare() -> tuple[ud.Problem, dict[str, tuple[float, float]]]:
    """The preset with two more parameters in place of its prior, and all that are free."""
    preset = ud.load_problem("lynx-hare")
    model = ud.NonlinearModel(
        preset.model.drift, C=1, R1="wander**2", R2="noise**2", m0=["hare0", "lynx0"], P0=0,
        parameters=preset.model.parameters | {"hare0": 3.4, "lynx0": 1.5},
        state_names=preset.model.state_names,
    )  # fmt: skip
    return ud.Problem(model, preset.observations), preset.free | {"hare0": None, "lynx0": None}


def least_squares_lynx_hare() -> tuple[ud.Problem, dict[str, tuple[float, float]]]:
    """With a known start and no state noise, the fit is least squares."""
    problem, free = known_start_lynx_hare()
    del free["wander"]
    return problem.with_parameters({"wander": 0.0}), free


def exact(desk: Desk) -> None:
    header("Fit", "Largest relative error of", "Value", "Log-likelihood", "Expected")
    nile, known = ud.load_problem("nile-discrete"), expected("nile-discrete")
    fits = {}
    for factor in (0.01, 100):
        start = {name: factor * value for name, value in known["fit"]["parameters"].items()}
        name = f"`nile-discrete`, from {factor:g} times the answer"
        fits[name] = ud.fit(nile.with_parameters(start)), known["fit"]
    result = desk.fit(*least_squares_lynx_hare(), seed=1)
    fits["`lynx-hare`, no state noise"] = result, expected("lynx-hare")["fit"]
    for name, (result, wanted) in fits.items():
        for field in ("parameters", "std_error"):
            if field in wanted:
                found = getattr(result, field)
                error = max(abs(found[key] / value - 1) for key, value in wanted[field].items())
                values = (f"{x:.5f}" for x in (result.log_likelihood, wanted["log_likelihood"]))
                row(name, f"`{field}`", f"{error:.1g}", *values)
    smoothed = retargeted(nile, times="rows", smooth=True, quantity=["mean", "variance"])
    wanted = np.hstack([known["smoothed"], known["smoothed_variance"]])
    reference = ud.kalman_bucy(smoothed)
    error = np.abs(np.hstack([reference.mean, reference.covariance[:, 0]]) - wanted).max()
    print(f"\nThe Nile's exact smoother, mean and variance, is off by at most {error:.1g}.")
    result = desk.estimate(smoothed, samples=desk.count(200, 20), seed=1)
    inside = (result.ci_low <= wanted) & (wanted <= result.ci_high)
    print(
        f"The sampled one has {inside.sum()} of {inside.size} inside its 95% intervals, and is off "
        f"by at most {np.abs(scores(result, wanted)).max():.1f} standard errors."
    )


def sampled(desk: Desk) -> None:
    header(
        "Data set", "Parameter", "`fit`", "Density filter's maximum", "Monte Carlo error",
        "Difference in those", "Standard error",
    )  # fmt: skip
    for seed in desk.seeds(3):
        problem = cubic(seed)
        result = desk.fit(problem, FREE, seed=seed)
        for name, best in zip(FREE, density_maximum(problem), strict=True):
            value, noise = result.parameters[name], result.monte_carlo_error[name]
            row(
                seed, name, f"{value:.5f}", f"{best:.5f}", f"{noise:.2g}",
                f"{(value - best) / noise:.1f}", f"{result.std_error[name]:.2g}",
            )  # fmt: skip


def _fitted(desk: Desk, seed: int) -> dict:
    return desk.fit(cubic(seed), FREE, seed=seed).to_dict()


def intervals(desk: Desk) -> None:
    """A fit that gives no interval counts as a miss."""
    fits = desk.map(_fitted, desk.seeds(100))
    header("Parameter", "Truth", "Mean fit", "Data sets", "95% intervals that hold the truth")
    for name, true in TRUTH.items():
        values, low, high = (
            np.array([fit[key][name] for fit in fits], float)
            for key in ("parameters", "ci_low", "ci_high")
        )
        held = np.mean((low <= true) & (true <= high))
        row(name, true, f"{values.mean():.3f}", len(fits), f"{held:.0%}")
    converged, warned = (sum(bool(fit[key]) for fit in fits) for key in ("converged", "warnings"))
    print(f"\n{converged} converged, and {warned} warned.")
