"""How the sides of a ratio are timed."""

from collections.abc import Callable
from typing import TypeVar

from threadpoolctl import threadpool_limits

Time = TypeVar("Time")


def in_turns(*timers: Callable[[], Time], rounds: int) -> list[Time]:
    """The best time of each. Taking turns lets a slow spell of the machine hit all alike."""
    with threadpool_limits(1):
        times = [[measure() for measure in timers] for _ in range(rounds)]
    return [min(own) for own in zip(*times, strict=True)]
