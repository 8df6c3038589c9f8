"""A preset as the plain values that its problem file would hold."""

from dataclasses import dataclass
from typing import Any

from ..._types import Array
from ..models import LinearModel, NonlinearModel
from ..observations import Observations
from ..problem import Problem


@dataclass(frozen=True)
class Recipe:
    """`model` holds the keys of [model]. `truth` is (times, states), where it is known."""

    description: str
    model: dict[str, Any]
    kind: str
    times: Array
    values: Array
    targets: Array | None = None
    truth: tuple[Array, Array] | None = None

    def problem(self) -> Problem:
        model = LinearModel(**self.model) if "A" in self.model else NonlinearModel(**self.model)
        return Problem(model, Observations(self.times, self.values, self.kind), times=self.targets)
