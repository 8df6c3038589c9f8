"""The line that tells a user what was read, so that a misreading shows."""

from typing import TYPE_CHECKING

import numpy as np

from unbiased_dask._problem.refusals import show
from unbiased_dask._types import Array

if TYPE_CHECKING:
    from unbiased_dask._problem.observations import Observations

_MOST_NAMED = 12


def summarise(observations: "Observations") -> str:
    edges, values, clock = observations.edges, observations.rates, observations.clock
    path = observations.kind == "path"
    times = edges if path else edges[1:]
    if observations.kind == "increments":
        values = values * np.diff(edges)[:, None]
    first, last = (observations.label(t) if clock else f"{t:.12g}" for t in times[[0, -1]])
    span = f"at {first}" if first == last else f"from {first} to {last}"
    steps = np.diff(times)
    if steps.any():
        spacing = _range(steps[steps > 0])
        unit = f" {clock.unit}{'s' * (spacing != '1')}" if clock else ""
        span += f", every {spacing}{unit}"
    parts = [f"{show(observations.time_name)} {span}"]
    names, slope = observations.sensor_names, "slope " * path
    for name, column in zip(names[:_MOST_NAMED], values.T, strict=False):
        parts.append(f"{show(name)} {slope}{_readings(column)}")
    if len(names) > _MOST_NAMED:
        rest = _readings(values[:, _MOST_NAMED:])
        parts.append(f"{_count(len(names) - _MOST_NAMED, 'more sensor')} {slope}{rest}")
    parts += [f"input {show(name)} {_range(held)}" for name, held in observations.inputs.items()]
    return f"Read {_count(len(times), 'row')}: {'; '.join(parts)}."


def _readings(values: Array) -> str:
    gaps = int(np.isnan(values).sum())
    return "empty" if gaps == values.size else f"{_range(values)}, {_count(gaps, 'gap')}"


def _range(values: Array) -> str:
    low, high = f"{np.nanmin(values):.6g}", f"{np.nanmax(values):.6g}"
    return low if low == high else f"{low} to {high}"


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}" if count else f"no {noun}s"
