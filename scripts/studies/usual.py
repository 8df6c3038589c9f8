"""The usual ensemble Kalman filter and inversion in NumPy, and their cheapest way to an error.

One ensemble of N members with n steps has the squared error (a / n^p)^2 + v / N. The bias comes
from an infinite ensemble, so the term in 1 / N is left out, in this method's favour.
"""

from dataclasses import dataclass

import numpy as np

import unbiased_dask as ud
from scripts.studies.density import density_filter, wells_drift
from scripts.studies.problems import elliptic_forward, expected


@dataclass(frozen=True)
class Law:
    a: float
    p: float
    v: float

    @classmethod
    def fitted(cls, biases: dict[int, float], v: float) -> "Law":
        slope, intercept = np.polyfit(np.log(list(biases)), np.log(list(biases.values())), 1)
        return cls(np.exp(intercept), -slope, v)

    def best(self, error: float) -> tuple[int, int]:
        """The steps and members with the least product."""
        steps = round((self.a * np.sqrt(1 + 2 * self.p) / error) ** (1 / self.p))
        return steps, round(self.v / (error**2 - (self.a / steps**self.p) ** 2))

    def __str__(self) -> str:
        return (
            f"a bias of {self.a:.3g} / steps^{self.p:.2f} and a variance of {self.v:.3g} / members"
        )


def wells_filters(steps: int, members: int, replicates: int, seed: int) -> np.ndarray:
    """(replicates, rows) means, with Euler-Maruyama steps and perturbed observations."""
    problem, random = ud.load_problem("wells"), np.random.default_rng(seed)
    m0, P0, R1, R2 = (getattr(problem.model, name).item() for name in ("m0", "P0", "R1", "R2"))
    x, means = random.normal(m0, P0**0.5, (replicates, members)), []
    for y, h in zip(
        problem.observations.rates, np.diff(problem.observations.edges) / steps, strict=True
    ):
        for _ in range(steps):
            x += h * wells_drift(x) + random.normal(0, (R1 * h) ** 0.5, x.shape)
        P = x.var(axis=1, ddof=1, keepdims=True)
        x += P / (P + R2) * (random.normal(y, R2**0.5, x.shape) - x)
        means.append(x.mean(axis=1))
    return np.transpose(means)


def wells_law() -> Law:
    """Steps count per reading. An Euler step is a map, which the density filter can take."""
    problem, biases = ud.load_problem("wells"), {}
    model, data = problem.model, problem.observations
    for steps in (8, 16, 32):
        values = np.full((len(data.rates), steps), np.nan)
        values[:, -1:] = data.rates
        rows = ud.Observations(
            np.arange(1, values.size + 1) / steps, values.ravel(), "discrete", start=0
        )
        stepped = ud.LinearModel(
            F=1, C=1, R1=model.R1 / steps, R2=model.R2, m0=model.m0, P0=model.P0
        )
        asked = ud.Problem(stepped, rows, times=data.edges[1:])
        limit = density_filter(asked, lambda x, n=steps: x + wells_drift(x) / n)
        biases[steps] = np.linalg.norm(limit.mean - np.ravel(expected("wells")["mean"]))
    return Law.fitted(biases, 500 * wells_filters(8, 500, 400, 1).var(axis=0, ddof=1).sum())


def elliptic_inversion(z: np.ndarray, weights: np.ndarray, steps: int, t0: float) -> np.ndarray:
    """The mean, from standard normals z (..., members, 2), by square-root updates.

    The steps are even in log(t + t0), so a large t0 gives the equal steps of ES-MDA.
    """
    problem = ud.load_problem("elliptic")
    model, noise = problem.model, problem.model.R2**0.5
    u, y = model.m0 + z * np.diag(model.P0) ** 0.5, problem.observations.rates[0] / noise
    for h in np.diff(np.geomspace(t0, 1 + t0, steps + 1)):
        g = elliptic_forward(u) / noise * h**0.5
        centre = weights @ g
        b = g - centre
        cross = b.mT @ (weights.T * (u - weights @ u))
        values, V = np.linalg.eigh(b.mT @ (weights.T * b))
        S = 1 + values[..., None, :]
        u = u + ((y * h**0.5 - centre) @ V / S - b @ V / (S + S**0.5)) @ (V.mT @ cross)
    return (weights @ u)[..., 0, :]


def elliptic_laws() -> dict[float, Law]:
    """For each t0. Gauss-Hermite nodes stand for the infinite ensemble."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(48)
    # Far nodes weigh nothing, and would overshoot.
    nodes, weights = nodes[np.abs(nodes) < 7], weights[np.abs(nodes) < 7]
    z = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    weights = np.outer(weights, weights).reshape(1, -1) / (2 * np.pi)
    draws, laws = np.random.default_rng(1).standard_normal((200, 2000, 2)), {}
    means = elliptic_inversion(draws, np.full((1, 2000), 1 / 2000), 32, 1e-2)
    for t0 in (1e-3, 3e-3, 1e-2, 3e-2, 0.1, 10):
        biases = {
            n: np.linalg.norm(elliptic_inversion(z, weights, n, t0) - expected("elliptic")["mean"])
            for n in (64, 128, 256)
        }
        laws[t0] = Law.fitted(biases, 2000 * means.var(axis=0, ddof=1).sum())
    return laws
