"""A model, its observations, and what to estimate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from .models import LinearModel, Model, NonlinearModel
from .observations import Observations
from .probes import Function, MissingFunction, Probes, probe
from .refusals import MAX_OUTPUTS, MAX_TIMES, check_limit, choose, listing, show

QUANTITIES = ("mean", "variance", "covariance")
Phi = Callable[[Array], Any]


class Problem:
    """Estimate `quantity` of the filter at `times`, by default the mean at the last observation.

    `times` are increasing numbers, or dates if the observations are dated. They need not be times
    of observations, and one past the data is a forecast. `quantity` is "mean", "variance",
    "covariance", or a function phi from x of shape (particles, dim) to (particles,) or
    (particles, k), whose expectation is then estimated.

    A user's drift and phi are tried here on draws from the prior, so a faulty one is refused
    before any work starts.
    """

    def __init__(
        self,
        model: Model,
        observations: Observations,
        *,
        times: Any = None,
        quantity: str | Phi = "mean",
    ) -> None:
        if not isinstance(model, LinearModel | NonlinearModel):
            raise InputError(f"model is {show(model)}; give a LinearModel or a NonlinearModel.")
        if not isinstance(observations, Observations):
            raise InputError(
                f"observations is a {type(observations).__name__}; wrap it in Observations(...)."
            )
        sensors = observations.sensor_names
        if len(sensors) != len(model.C):
            raise InputError(
                f"the observations have {len(sensors)} sensor column(s) ({listing(sensors)}) but "
                f"C has {len(model.C)} row(s); choose the sensors with columns, or give C one "
                "row for each, as in C = [[1, 0]]."
            )
        shuffled = sensors != model.state_names and sorted(sensors) == sorted(model.state_names)
        if shuffled and np.array_equal(model.C, np.eye(model.dim)):
            raise InputError(
                f"the sensors {listing(sensors)} are not in the order of the state_names that C "
                "gives them; reorder them with columns."
            )
        self.model = model
        self.observations = observations
        self.name: str | None = None
        self.quantity: str | Phi = (
            quantity if callable(quantity) else choose("quantity", quantity, QUANTITIES)
        )
        self.times = None if times is None else _targets(observations, times)
        start, end = float(observations.edges[0]), float(self.output_times[-1])
        self.probes: dict[str, Probes] = {
            role: probe(role, function, model, start, end)
            for role, function in self.functions.items()
        }
        check_limit(
            int(np.prod(self.value_shape)),
            MAX_OUTPUTS,
            "outputs (times x components)",
            "ask for fewer times or a smaller quantity",
        )

    @property
    def output_times(self) -> Array:
        """(k,) model times: `times`, or the last observation's."""
        return self.observations.edges[-1:].copy() if self.times is None else self.times

    @property
    def time_labels(self) -> list[float | str]:
        return [self.observations.label(time) for time in self.output_times]

    @property
    def component_names(self) -> tuple[str, ...]:
        names = self.model.state_names
        if callable(self.quantity):
            return tuple(f"phi{i + 1}" for i in range(self.value_shape[-1]))
        if self.quantity == "covariance":
            return tuple(f"cov({row}, {column})" for row in names for column in names)
        return names

    @property
    def value_shape(self) -> tuple[int, ...]:
        """(components,), or (k, components) when `times` is listed."""
        if callable(self.quantity):
            components = self.probes["phi"].outputs.shape[-1]
        else:
            components = self.model.dim ** (2 if self.quantity == "covariance" else 1)
        return (components,) if self.times is None else (len(self.times), components)

    @property
    def functions(self) -> dict[str, Function]:
        """The user's own code, under the keys "drift" and "phi"."""
        roles = {"drift": getattr(self.model, "drift", None), "phi": self.quantity}
        return {role: function for role, function in roles.items() if callable(function)}

    @property
    def missing_functions(self) -> tuple[str, ...]:
        """The keys of `functions` that are placeholders, because a store keeps no code."""
        return tuple(role for role, f in self.functions.items() if isinstance(f, MissingFunction))

    def __repr__(self) -> str:
        quantity = self.probes["phi"].name if callable(self.quantity) else self.quantity
        return (
            f"Problem({self.model}, {self.observations}, {quantity} at "
            f"{len(self.output_times)} time(s))"
        )


def _targets(observations: Observations, given: Any) -> Array:
    times = observations.model_times("times", given)
    check_limit(len(times), MAX_TIMES, "target times", "ask for fewer")
    edges, label = observations.edges, observations.label
    # The default start is computed, so it can miss the number that the user typed by a rounding.
    if 0 < edges[0] - times[0] <= 4 * np.spacing(np.abs(edges[:2]).max()):
        times[0] = edges[0]
    if observations.clock is not None:
        reach = observations.clock.times(np.array(["10000"], "datetime64[us]").astype(np.int64))
        if np.abs(times).max() >= reach[0]:
            raise InputError(
                "times reaches outside the calendar; give dates, or numbers of time_unit since "
                "the start."
            )
    if times.min() < edges[0]:
        raise InputError(
            f"times holds {label(times.min())}, before the filter starts at {label(edges[0])}; "
            "remove it, or set an earlier start."
        )
    if (np.diff(times) <= 0).any():
        index = int((np.diff(times) <= 0).argmax())
        raise InputError(
            f"times holds {label(times[index + 1])} after {label(times[index])}; list each time "
            "once, in increasing order."
        )
    return times
