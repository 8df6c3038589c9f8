"""Whether a model suits the data, judged from its standardised innovations.

Under the right model each sensor's innovations are uncorrelated, with a variance of 1. A finding
must be both unlikely by chance and large. Together the tests warn of about 2% of right models.
"""

from typing import Any

import numpy as np

from unbiased_dask._problem import Problem
from unbiased_dask._problem.refusals import show
from unbiased_dask._types import Array

_CHANCE_LARGE, _CHANCE_SMALL, _CHANCE_CORRELATED, _CHANCE_WILD = 0.01, 0.003, 0.005, 0.001
# The ratio of variances, and the correlation, that are large. Continuous data get more room, since
# an average over an interval is checked as if it were a reading at an instant.
_LARGE = {True: (1.4, 0.25), False: (2.0, 0.4)}
_SHOWN, _AFTERMATH = 3, 30


def findings(problem: Problem, z: Array) -> list[str]:
    """`z` is (rows, sensors), with NaN for no reading."""
    from scipy.special import chdtri, ndtri

    seen = np.isfinite(z)
    columns, found = np.flatnonzero(seen.any(axis=0)), []
    if not len(columns):
        return []
    z, counts = np.where(seen, z, np.nan)[:, columns], seen.sum(axis=0)[columns]
    ratio, correlation = _LARGE[problem.discrete]
    # Where all the innovations are too large, no single reading is to blame.
    typical = np.where(counts > 8, np.nanquantile(np.abs(z), 0.25, axis=0) / 0.32, 1).clip(1, 10)
    wild = np.abs(z) > typical * max(5.0, -ndtri(_CHANCE_WILD / 2 / counts.sum()))
    if wild.any():
        return [_wild_readings(problem, z, wild, columns)]
    squares, share = np.nanmean(np.square(z), axis=0), 1 / len(columns)
    z = np.nan_to_num(z)
    lagged = np.array([own[1:] @ own[:-1] for own in (c[c != 0] for c in z.T)])
    lagged /= np.maximum(counts * squares, 1e-300)
    by_chance = -ndtri(_CHANCE_CORRELATED * share / 2) / np.sqrt(counts)
    high, low = (
        chdtri(counts, p) / counts for p in (_CHANCE_LARGE * share, 1 - _CHANCE_SMALL * share)
    )
    tests = [
        (squares > np.maximum(ratio, high), squares,
         "are much too large, with {:.3g} times the variance that the model expects. Raise R2 or "
         "R1, or fit them"),
        (squares < np.minimum(0.8 / ratio, low), squares,
         "are much too small, with {:.2g} times the variance that the model expects. Lower R2 or "
         "R1, or fit them"),
        (np.abs(lagged) > np.maximum(correlation, by_chance), lagged,
         "are correlated from row to row, at {:.2f}. The model misses some of the dynamics, or R1 "
         "and R2 are out of balance"),
    ]  # fmt: skip
    for failed, values, text in tests:
        if failed.any():
            name, others = problem.observations.sensor_names[columns[failed][0]], failed.sum() - 1
            whose = show(name) + (f" (and of {others} more sensors)" if others else "")
            found.append(
                f"Model check: the innovations of {whose} {text.format(values[failed][0])}."
            )
    return found


def misfit(problem: Problem, z: Array) -> list[str]:
    """Of an inversion, where `z` is (data,): each residual over its standard deviation."""
    from scipy.special import chdtri

    square = float(np.square(z).mean())
    if square < max(2.0, chdtri(len(z), _CHANCE_LARGE) / len(z)):
        return []
    return [
        f"Model check: the result misses the data by {square**0.5:.3g} standard deviations on "
        f"average, and datum {np.abs(z).argmax() + 1} by most. Check R2, the prior and forward."
    ]


def _wild_readings(problem: Problem, z: Array, wild: Array, columns: Any) -> str:
    observations, sizes = problem.observations, np.where(wild, np.abs(z), 0.0)
    # A wild reading drags the filter along, so the rows just after it look wild as well.
    rows = sizes.max(axis=1)
    earlier = np.lib.stride_tricks.sliding_window_view(np.pad(rows, (_AFTERMATH, 0)), _AFTERMATH)[
        :-1
    ]
    firsts = np.flatnonzero((rows > earlier[:, -1]) & (rows > earlier.max(axis=1) / 2))
    names = [observations.sensor_names[column] for column in columns]
    places = [
        f"row {observations.rows[row]} of {show(names[sizes[row].argmax()])} by {rows[row]:.3g}"
        for row in firsts[:_SHOWN]
    ]
    more = f", and {len(firsts) - _SHOWN} more" if len(firsts) > _SHOWN else ""
    return (
        f"Model check: readings are wildly off, in standard deviations: {', '.join(places)}{more}. "
        "Correct them, or declare a marker for gaps with missing."
    )
