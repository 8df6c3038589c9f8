"""A run sample by sample, reduced to a few hundred points in one pass over the store."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from unbiased_dask._aggregate import Spread, StoredRun
from unbiased_dask._types import Array, Integers

_CHECKPOINTS = 200
_STRETCHES = 40


@dataclass(frozen=True)
class Running:
    """The estimate and the half-width of its 95% interval, (n, columns), after `counts` samples."""

    counts: Integers
    mean: Array
    half_width: Array


@dataclass(frozen=True)
class Work:
    """The particle-steps and seconds of the finished samples between each two `edges`."""

    edges: Integers
    cost: Array
    seconds: Array


def trace(run: StoredRun, prefix: int, columns: list[int]) -> tuple[Running | None, Work]:
    """The running estimate covers samples 0 to prefix - 1, which must be finished and finite."""
    reader, estimator = run.reader, run.estimator
    # Intervals from a handful of samples are so wide that they would flatten the rest.
    first = 2 if prefix < 20 else min(max(10, prefix // 100), 100)
    counts = np.unique(np.geomspace(first, max(prefix, first), _CHECKPOINTS).round().astype(int))
    edges = np.unique(np.linspace(0, reader.length, _STRETCHES + 1).astype(np.int64))
    cost, seconds = np.zeros((2, len(edges) - 1))
    spread, means, errors = Spread(), [], []
    for chunk in reader.chunks():
        rows = chunk.rows
        stretch = np.searchsorted(edges, rows.index, side="right") - 1
        cost += np.bincount(stretch, rows.cost, len(cost))
        seconds += np.bincount(stretch, rows.seconds, len(cost))
        values = rows.value[: np.searchsorted(rows.index, prefix), columns]
        start = spread.count
        for count in counts[(counts > start) & (counts <= start + len(values))]:
            spread.add(values[spread.count - start : count - start])
            unseen = 0.0 if estimator is None else estimator.unseen_error(int(count))
            spread.unseen = np.broadcast_to(unseen, rows.value.shape[1])[columns]
            means.append(spread.mean)
            errors.append(spread.std_error)
        spread.add(values[spread.count - start :])
    work = Work(edges, cost, seconds)
    if not means:
        return None, work
    counts = counts[: len(means)]
    return Running(counts, np.array(means), stdtrit(counts - 1, 0.975)[:, None] * errors), work
