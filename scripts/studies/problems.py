"""Problems with known answers, for the studies and the tests."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import unbiased_dask as ud
from scripts.studies.density import Function, Limit, density_filter, wells_drift


def expected(name: str) -> dict[str, Any]:
    """A preset's answer, worked out by other means than this package's."""
    return json.loads((Path(__file__).with_name("expected") / f"{name}.json").read_text())


def simulated(
    model: ud.LinearModel | ud.NonlinearModel, drift: Function, sensor: Function = lambda x: x, *,
    rows: int, spacing: float, seed: int, kind: str = "discrete",
) -> ud.Observations:  # fmt: skip
    """Of a model with one state and one sensor, whose truth takes 100 Euler steps a row."""
    m0, P0, R1, R2 = (getattr(model, name).item() for name in ("m0", "P0", "R1", "R2"))
    random, step = np.random.default_rng(seed), spacing / 100
    x, path = m0 + P0**0.5 * random.standard_normal(), []
    for kick in random.normal(0, (R1 * step) ** 0.5, 100 * rows).tolist():
        path.append(x := x + step * drift(x) + kick)
    seen = sensor(np.reshape(path, (rows, -1)))
    seen, variance = (seen[:, -1], R2) if kind == "discrete" else (seen.mean(axis=1), R2 / spacing)
    values = random.normal(seen, variance**0.5)
    return ud.Observations(spacing * np.arange(1, rows + 1), values, kind, start=0)


def bent_sensor(x: np.ndarray) -> np.ndarray:
    return x + 0.4 * np.sin(1.5 * x)


def bent(kind: str, variant: str, rows: int = 10, **target: Any) -> tuple[ud.Problem, Limit]:
    """The drift of `wells` under a nonlinear sensor, and its limit at every row."""
    model = ud.NonlinearModel(
        ud.load_problem("wells").model.drift, sensor=["u + 0.4*sin(1.5*u)"], R1=0.25, R2=0.2,
        m0=[0.2], P0=0.2, state_names=["u"],
    )  # fmt: skip
    data = simulated(model, wells_drift, bent_sensor, rows=rows, spacing=0.5, seed=1, kind=kind)
    problem = ud.Problem(model, data, times="rows", **target)
    return problem, density_filter(problem, wells_drift, bent_sensor, variant=variant)


def linear_inversion(data: int = 5) -> tuple[ud.Problem, np.ndarray]:
    """Three unknowns, and their posterior's mean followed by its covariance."""
    random = np.random.default_rng(3)
    G, R2 = random.standard_normal((data, 3)), random.uniform(0.1, 0.4, data)
    m0, P0 = np.array([1.0, 0, -1]), np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 0.5]])
    y = random.normal(G @ random.multivariate_normal(m0, P0), np.sqrt(R2))
    covariance = np.linalg.inv(np.linalg.inv(P0) + G.T / R2 @ G)
    mean = m0 + covariance @ (G.T / R2) @ (y - G @ m0)
    problem = ud.InverseProblem(lambda u: u @ G.T, y, R2, m0, P0, quantity=["mean", "covariance"])
    return problem, np.append(mean, covariance)


def elliptic(quantity: Any = "mean", **changes: Any) -> ud.Problem:
    """The preset, with other arguments."""
    own = ud.load_problem("elliptic")
    model = own.model
    keys = {"forward": model.rules["sensor"].given, "data": own.observations.rates[0]}
    keys |= {"R2": model.R2, "m0": model.m0, "P0": model.P0}
    return ud.InverseProblem(**keys | changes, quantity=quantity)


def elliptic_forward(u: np.ndarray) -> np.ndarray:
    return np.array([0.25, 0.75]) * u[..., 1:] + 0.09375 * np.exp(-u[..., :1])


def in_other_units(
    problem: ud.Problem, time: float = 1.0, scale: float = 1.0, shift: float = 0.0
) -> ud.Problem:
    """The same problem with t' = time * t and x' = scale * x + shift. A shift needs A = 0."""
    m, observations = problem.model, problem.observations
    if shift and m.A.any():
        raise ValueError("a linear model with a drift has no shifted twin")
    readings = scale * observations.rates + shift * m.C.sum(axis=1)
    model = ud.LinearModel(
        A=m.A / time,
        C=m.C,
        R1=m.R1 * scale**2 / time,
        R2=m.R2 * scale**2 * time,
        m0=m.m0 * scale + shift,
        P0=m.P0 * scale**2,
    )
    edges = observations.edges * time
    return ud.Problem(model, ud.Observations(edges[1:], readings, start=edges[0]))


def retargeted(problem: ud.Problem, **target: Any) -> ud.Problem:
    return ud.Problem(problem.model, problem.observations, **target)


def scores(result: ud.Result, exact: np.ndarray) -> np.ndarray:
    """The error of each component, in standard errors."""
    return (result.estimate - np.reshape(exact, result.estimate.shape)) / result.std_error


def listed(values: np.ndarray, form: str) -> str:
    return ", ".join(format(value, form) for value in np.ravel(values))
