"""What the picture of the path holds: which states and sensors, and their series in time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbiased_dask._aggregate import Result
from unbiased_dask._problem import Observations, Problem
from unbiased_dask._report.exact import affordable_path
from unbiased_dask._types import Array

_MOST_COMPONENTS = 4
_MOST_SENSORS = 2
_MOST_TIMES = 1000
# The slope of a rough path is nearly all noise until it is averaged over long stretches.
_MOST_POINTS = {"samples": 600, "increments": 40, "path": 40}


class Series(NamedTuple):
    times: Array
    values: Array
    half_width: Array | None = None


@dataclass
class Panel:
    title: str
    is_sensor: bool = False
    observed: Series | None = None
    estimate: Series | None = None  # with its 95% Monte Carlo interval
    exact: Series | None = None  # with two standard deviations of the filter


def shown_components(problem: Problem) -> list[int]:
    """All of a few components, or the first three of many."""
    count = problem.value_shape[-1]
    return list(range(count if count <= _MOST_COMPONENTS else _MOST_COMPONENTS - 1))


def component_title(problem: Problem, name: str) -> str:
    return f"variance of {name}" if problem.quantity == "variance" else name


def _rows_in_view(problem: Problem) -> int:
    edges = problem.observations.edges
    return min(int(np.searchsorted(edges, problem.output_times[-1])), len(edges) - 1)


def is_binned(problem: Problem) -> bool:
    return _rows_in_view(problem) > _MOST_POINTS[problem.observations.kind]


def observed(observations: Observations, sensor: int, rows: int) -> Series:
    """dY/dt over the first rows, which is C x plus noise. A bin with no reading gives no point."""
    edges, rates = observations.edges[: rows + 1], observations.rates[:rows, sensor]
    seen, bins = ~np.isnan(rates), _MOST_POINTS[observations.kind]
    lengths = np.diff(edges)[seen]
    middles = edges[1:][seen] - lengths / 2
    if rows <= bins:
        return Series(edges[1:][seen] if observations.kind == "samples" else middles, rates[seen])
    where = ((middles - edges[0]) * (bins / (edges[-1] - edges[0]))).astype(np.int64)
    covered = np.bincount(where, lengths)
    filled = covered > 0
    times, values = (
        np.bincount(where, lengths * column)[filled] / covered[filled]
        for column in (middles, rates[seen])
    )
    return Series(times, values)


def panels(problem: Problem, result: Result, with_exact: bool) -> list[Panel]:
    """Sensors are drawn on their states if none mixes states, and else in panels of their own."""
    C, observations, rows = problem.model.C, problem.observations, _rows_in_view(problem)
    shown, is_mean = shown_components(problem), problem.quantity == "mean"
    found = [Panel(component_title(problem, result.components[i])) for i in shown]
    spare = list(range(len(C)))
    if is_mean and (np.count_nonzero(C, axis=1) <= 1).all():
        for state, panel in zip(shown, found, strict=True):
            for sensor in np.flatnonzero(C[:, state])[:1]:
                times, values, _ = observed(observations, sensor, rows)
                panel.observed = Series(times, values / C[sensor, state])
                spare.remove(sensor)
    sensors = [] if all(panel.observed for panel in found) else spare[:_MOST_SENSORS]
    found += [
        Panel(f"sensor {observations.sensor_names[j]}", True, observed(observations, j, rows))
        for j in sensors
    ]
    if result.estimate is not None and result.ci_high is not None:
        count = len(problem.output_times)
        kept = np.unique(np.linspace(0, count - 1, _MOST_TIMES).round().astype(int))
        times, estimate = problem.output_times[kept], result.estimate.reshape(count, -1)[kept]
        half = result.ci_high.reshape(count, -1)[kept] - estimate
        for i, panel in zip(shown, found, strict=False):
            panel.estimate = Series(times, estimate[:, i], half[:, i])
        if is_mean:
            # An interval for C x would need the covariance of the errors, which is not kept.
            for j, panel in zip(sensors, found[len(shown) :], strict=True):
                panel.estimate = Series(times, estimate @ C[j])
    if with_exact:
        _add_exact(problem, found, shown, sensors)
    return found


def _add_exact(problem: Problem, found: list[Panel], shown: list[int], sensors: list[int]) -> None:
    dim = problem.model.dim
    pairs = [divmod(i, dim) if problem.quantity == "covariance" else (i, i) for i in shown]
    states = sorted({state for pair in pairs for state in pair})
    path = affordable_path(problem, np.vstack([np.eye(dim)[states], problem.model.C[sensors]]))
    if path is None:
        return
    places = [(states.index(i), states.index(j)) for i, j in pairs]
    places += [(k, k) for k in range(len(states), len(states) + len(sensors))]
    for panel, (i, j) in zip(found, places, strict=True):
        covariance = path.covariance[:, i, j]
        if panel.is_sensor or problem.quantity == "mean":
            panel.exact = Series(path.times, path.mean[:, i], 2 * np.sqrt(covariance.clip(0)))
        else:
            panel.exact = Series(path.times, covariance)
