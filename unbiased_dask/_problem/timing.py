"""How a drift or a sensor varies with t, which steps must follow and a pilot cannot see.

Coarse steps can all miss a pulse, or all land on one phase of a cycle, and then agree with each
other. So the function is scanned at fixed states and at times that lie on no lattice.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from unbiased_dask._problem.rules import Formulas, Known, Rule
from unbiased_dask._types import Array

MAX_JUMPS = 4_000
_GROUPS = 16  # more components than this are scanned as so many random sums
_SLOPES = 256

Signal = Callable[[Array], Array]
"""From (n,) times to (n, components) values."""


@dataclass(frozen=True)
class Timing:
    """Steps end at the `jumps`. Between them, `rate` is the fastest change, per unit time."""

    jumps: Array = field(default_factory=lambda: np.empty(0))
    rate: float = 0.0
    warnings: tuple[str, ...] = ()

    def __add__(self, other: "Timing") -> "Timing":
        jumps, rate = np.union1d(self.jumps, other.jumps), max(self.rate, other.rate)
        return Timing(jumps, rate, self.warnings + other.warnings)


class _Untouchable:
    """Stands for t. Arithmetic on it fails, as on any object, and so does every test of it."""

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError("t was used")

    __bool__ = __eq__ = __hash__ = __array__ = __repr__ = _refuse


def _uses_time(rule: Rule, states: Array, known: Known) -> bool:
    if isinstance(rule, Formulas):
        return "t" in rule.names and "t" not in known
    with suppress(Exception):
        rule(states.copy(), {**known, "t": _Untouchable()})
        return False
    return True


def _signal(rule: Rule, states: Array, known: Known) -> Signal:
    weights = np.random.RandomState(0).uniform(1, 2, (len(states), 1))

    def reduced(values: Array) -> Array:
        values = (values * weights).sum(axis=-2)
        starts = np.linspace(0, values.shape[-1], min(_GROUPS, values.shape[-1]), endpoint=False)
        return np.nan_to_num(np.add.reduceat(values, starts.astype(int), axis=-1), posinf=0)

    def one(time: float) -> Array:
        output = np.asarray(rule(states.copy(), {**known, "t": time}), dtype=float)
        return output.reshape(len(states), -1)

    def several(times: Array) -> Array:
        if not isinstance(rule, Formulas):
            return reduced(np.array([one(time) for time in times.tolist()]))
        x = np.broadcast_to(states, (len(times), *states.shape))
        return reduced(rule(x, {**known, "t": times[:, None]}))

    return lambda times: np.vstack(
        [several(p) for p in np.array_split(times, len(times) // 512 + 1)]
    )


def scan(rule: Rule, states: Array, known: Known, start: float, end: float) -> Timing:
    """`states` is (2, dim), and `known` holds the parameters and some values of the inputs."""
    if end <= start or not _uses_time(rule, states, known):
        return Timing()
    count = 2**17 if isinstance(rule, Formulas) else 2**15 if rule.vectorised else 2**13
    jitter = np.random.RandomState(0).uniform(0.25, 0.75, count)
    times = start + (end - start) * np.concatenate([[0], (np.arange(count) + jitter) / count, [1]])
    signal = _signal(rule, states, known)
    values = signal(times)
    reach = np.ptp(values, axis=0)
    varying = reach > 1e-10 * np.abs(values).max(axis=0)
    if not varying.any():
        return Timing()

    def scaled(at: Array) -> Array:
        return signal(at)[:, varying] / reach[varying]

    changes = _distance(np.diff(values[:, varying], axis=0) / reach[varying])
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(changes, 3, "reflect"), 7)
    sudden = np.flatnonzero(changes > 3 * np.median(nearby, axis=1) + 1e-9)
    sudden = np.sort(sudden[np.argsort(-changes[sudden])[: MAX_JUMPS + 1]])
    jumps, sizes = _bisect(scaled, times[sudden], times[sudden + 1])
    sharp = sizes > 0.25 * changes[sudden]
    jumps, changes[sudden[sharp]] = jumps[sharp], 0.0
    # The slopes are local, so a cycle faster than the scan still shows its rate.
    steepest = np.argsort(-changes)[:_SLOPES]
    middles, spacing = (times[steepest] + times[steepest + 1]) / 2, (end - start) / count
    nudged = np.maximum(middles + 1e-4 * spacing, np.nextafter(middles, np.inf))
    slopes = _distance(scaled(nudged) - scaled(middles)) / (nudged - middles)
    # Pulses that are no wider than the scan's spacing show in few intervals, and flat ones.
    blurred = 1.0 if (np.diff(jumps) < 3 * spacing).any() else changes.max()
    warning = (
        f"The {rule.role} changes with t as fast as a scan at every {spacing:.2g} can see, so "
        "steps may miss a short pulse. Give what varies as a column of inputs."
    )
    doubtful = len(jumps) > MAX_JUMPS or blurred > 0.5
    inside = (start < jumps) & (jumps < end)
    return Timing(jumps[inside], 2 * float(np.sort(slopes)[-2]), (warning,) * bool(doubtful))


def _distance(differences: Array) -> Array:
    return np.abs(differences).max(axis=1)


def _bisect(signal: Signal, low: Array, high: Array) -> tuple[Array, Array]:
    """Follow the larger change in each interval to its end: the time, and the change left there."""
    if not len(low):
        return low, low
    left, right = signal(low), signal(high)
    for _ in range(44):
        middle = (low + high) / 2
        found = signal(middle)
        first = _distance(found - left) >= _distance(right - found)
        low, high = np.where(first, low, middle), np.where(first, middle, high)
        left, right = np.where(first[:, None], left, found), np.where(first[:, None], found, right)
    return high, _distance(right - left)
