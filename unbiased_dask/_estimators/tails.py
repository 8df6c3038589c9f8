"""How the differences go on beyond the levels that the pilot measured."""

import math
from dataclasses import dataclass

import numpy as np

from unbiased_dask._estimators.pilot import Moments
from unbiased_dask._types import Array


@dataclass(frozen=True)
class Tail:
    """The means go on as `centre` times ratio, ratio^2, ... What their sum may miss is `doubt`."""

    centre: Array
    ratio: float
    doubt: Array
    decay: float  # of the size of the means, per level
    order: float  # the variances fall by 2^order a level


def _signal(moments: Moments) -> Array:
    """The squared means, less what noise alone would give."""
    return np.maximum(np.square(moments.mean) - moments.noises, 0.0)


def _ratio(later: Moments, earlier: Moments) -> float:
    """The multiple of one level's means that is nearest to the next one's."""
    if earlier.trust < 0.9:
        return 0.0
    return float(np.clip(later.weights @ (later.mean * earlier.mean) / earlier.square, 0.0, 0.6))


def order_of(finer: list[Moments]) -> float:
    """The rate of the variances over the last three levels, in powers of two."""
    first, last = finer[-3:][0].variance, finer[-1].variance
    steps = len(finer[-3:]) - 1
    return math.log2(first / last) / steps if steps and first > 0 and last > 0 else 2.0


def extrapolate(finer: list[Moments], resolved: bool, spread: Array | None) -> Tail:
    """`resolved` says that the last level is finer than the data and than every known rate.

    Before that a pattern in the means may end at any level, so the whole tail stays in doubt.
    """
    last, order = finer[-1], order_of(finer)
    before = finer[-2] if len(finer) > 1 else last
    decay = math.sqrt(last.trust * last.square / before.square) if before.trust else 0.0
    # A component can be small at one level by chance.
    sizes = np.sqrt(np.maximum(_signal(last), min(decay, 1.0) ** 2 * _signal(before)))
    decay = float(np.clip(decay, 0.35 if resolved else 0.6, 0.75))
    if not resolved:
        # Under rough data the means are erratic, so each borrows from more levels and its fellows.
        recent = [_signal(m) * 0.25**age for age, m in enumerate(reversed(finer[-4:]))]
        sizes = np.maximum(sizes, np.sqrt(np.mean(recent, axis=0)))
        if spread is not None and (spread > 0).all():
            sizes = np.maximum(sizes, spread * np.sqrt(np.mean(np.square(sizes / spread))))
    doubt = sizes * decay / (1 - decay)
    ratio = _ratio(last, before) if len(finer) > 2 else 0.0
    if not ratio or last.weights @ np.square(last.mean - ratio * before.mean) > last.square / 4:
        return Tail(np.zeros_like(doubt), 0.5, doubt, decay, order)
    # How well the same rule would have done one level earlier.
    earlier = _ratio(before, finer[-3])
    miss = np.square(last.mean - earlier * before.mean) - last.noises - earlier**2 * before.noises
    left = np.sqrt(4 * np.maximum(miss, 0.0) + last.noises * (ratio / (1 - ratio)) ** 2)
    # A miss can vanish by chance too.
    doubt = np.minimum(doubt, left + doubt / 12) if resolved else doubt
    return Tail(last.centre, float(f"{ratio:.6f}"), doubt, decay, order)
