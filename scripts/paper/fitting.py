"""The studies' statistics: means, mean squared errors and power laws, each with its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unbiased_dask._types import Array


@dataclass(frozen=True)
class Measured:
    value: float
    error: float = 0.0  # one standard error; 0 for a value that is computed exactly

    def __str__(self) -> str:
        return f"{self.value:.2f} ± {max(self.error, 0.01):.2f}"

    def reciprocal(self) -> "Measured":
        return Measured(1 / self.value, self.error / self.value**2)


def mean_of(values: Array) -> Measured:
    return Measured(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values)))


def norm_of_mean(rows: Array) -> Measured:
    mean = rows.mean(axis=0)
    return mean_of(rows @ (mean / np.linalg.norm(mean)))


def mean_squared_error(rows: Array, exact: Array, group: int) -> Measured:
    """Of the average of `group` rows, over every way of splitting i.i.d. rows into such groups.

    One split would measure the same thing with more noise. The average over all of them is
    |mean - exact|^2 + variance (1 / group - 1 / rows).
    """
    count = len(rows)
    offset, anomalies = rows.mean(axis=0) - exact, rows - rows.mean(axis=0)
    spread = mean_of(np.square(anomalies).sum(axis=1) * count / (count - 1))
    value = offset @ offset + spread.value * (1 / group - 1 / count)

    # The trace of the covariance's square, without the products of a row with itself, which
    # would swamp it when there are more components than rows.
    own = np.square(np.square(anomalies).sum(axis=1)).sum()
    trace = max(0.0, np.square(anomalies.T @ anomalies).sum() - own) / (count * (count - 1))
    along_bias = max(0.0, np.var(anomalies @ offset, ddof=1) - trace / count)
    of_offset = 2 * trace / count**2 + 4 * along_bias / count
    return Measured(float(value), math.sqrt((spread.error / group) ** 2 + of_offset))


@dataclass(frozen=True)
class PowerLaw:
    """y = factor x^slope."""

    slope: Measured
    factor: float

    @classmethod
    def fit(cls, x: Sequence[float], y: Sequence[Measured]) -> "PowerLaw":
        """Weighted least squares on logarithms, for three or more independent points.

        The slope's error grows when the points scatter more than their errors allow, so that it
        also shows a curve that is no power law. Exact points have their scatter alone.
        """
        values, errors = np.array([(point.value, point.error) for point in y]).T
        sampled = bool(errors.all())
        weights = values / errors if sampled else np.ones(len(y))
        line, covariance = np.polyfit(np.log(x), np.log(values), 1, w=weights, cov="unscaled")
        misses = weights * (np.log(values) - np.polyval(line, np.log(x)))
        scatter = max(misses @ misses / (len(y) - 2), 1.0 if sampled else 0.0)
        return cls(Measured(line[0], math.sqrt(covariance[0, 0] * scatter)), math.exp(line[1]))
