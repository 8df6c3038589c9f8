"""Try a user's drift or phi before a run, and recognise it again by its outputs."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from .models import Model
from .refusals import MAX_PHI_COMPONENTS, check_limit, describe, show

Function = Callable[..., Any]
_CALLS = 15
_SIGNATURE = {"drift": "drift(x, t)", "phi": "phi(x)"}


@dataclass(frozen=True)
class Probes:
    """`outputs` (calls, particles, k) at `points` (calls, particles, dim) and `times` (calls,).

    The points reach far from the prior, so the outputs are NaN wherever the function fails.
    """

    name: str
    points: Array
    times: Array
    outputs: Array


def probe(role: str, function: Function, model: Model, start: float, end: float) -> Probes:
    """Refuse a function that cannot serve as `role`, "drift" or "phi"; else take its outputs."""
    # RandomState's stream is frozen, so the same problem gets the same probes under any NumPy.
    random = np.random.RandomState(0)
    particles = 19 if model.dim == 17 else 17
    noise = random.standard_normal((_CALLS, particles, model.dim)).round(6)
    shares = np.concatenate([[0, 1], (np.arange(2, _CALLS) * 0.618034) % 1])
    times = start + (end - start) * shares

    deviation = np.sqrt(np.diag(model.P0))
    scale = np.where(deviation > 0, deviation, 1)
    eigenvalues, vectors = np.linalg.eigh(model.P0 / np.outer(scale, scale))
    draws = model.m0 + noise[0] @ (vectors * np.sqrt(eigenvalues.clip(0))).T * deviation
    widths = {_check(role, function, draws, float(time)) for time in times[:3]}

    spread = np.sqrt(np.diag(model.P0) + np.diag(model.R1) * (end - start))
    spread = np.where(spread > 0, spread, np.where(model.m0 != 0, np.abs(model.m0), 1))
    clouds = [(model.m0, deviation), (model.m0, spread), (model.m0, 5 * spread), (0, spread)]
    clouds.append((0, np.abs(model.m0) + 1))
    points = np.stack([clouds[i % 5][0] + clouds[i % 5][1] * z for i, z in enumerate(noise)])
    name = getattr(function, "__name__", type(function).__name__)
    return Probes(name, points, times, _outputs(role, function, points, times, max(widths)))


def check_same(role: str, function: Function, probes: Probes) -> None:
    if not callable(function):
        raise InputError(f"{role} is {show(function)}; give the function {_SIGNATURE[role]}.")
    outputs = _outputs(role, function, probes.points, probes.times, probes.outputs.shape[-1])
    if not _agree(outputs, probes.outputs, 1e-11):
        raise InputError(
            f"this {role} gives other values than the one that the run started with "
            f"({probes.name}); pass the original function, or start a new run."
        )


class MissingFunction:
    """Stands for a user's function in a problem that was read from a store without it."""

    def __init__(self, role: str, name: str) -> None:
        self.role, self.name = role, name

    def __call__(self, *arguments: Any) -> Array:
        raise InputError(
            f"a store keeps no code, and this run needs its {self.role} ({self.name}); pass that "
            f"function again as {self.role}."
        )


def _call(role: str, function: Function, x: Array, time: float) -> Array:
    """The function's output as (particles, k). It may change x."""
    title = _SIGNATURE[role]
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = function(x, time) if role == "drift" else function(x)
            output = np.asarray(result)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{title} raised {describe(error)}; it must accept x of shape (particles, state), "
            f"here {x.shape}."
        ) from error
    if output.dtype.kind not in "biuf":
        raise InputError(f"{title} returned {show(result)}; return an array of real numbers.")
    if role == "drift":
        wanted, fits = f"{x.shape}, the shape of x", output.shape == x.shape
    else:
        wanted = f"({len(x)},) or ({len(x)}, k)"
        fits = output.ndim in (1, 2) and len(output) == len(x) and output.size > 0
    if not fits:
        raise InputError(
            f"{title} returned shape {output.shape} for x of shape {x.shape}; return {wanted}, "
            "one row per particle."
        )
    return output.astype(np.float64).reshape(len(x), -1)


def _check(role: str, function: Function, draws: Array, time: float) -> int:
    """Refuse a function that misbehaves on draws from the prior. Returns its components."""
    title = _SIGNATURE[role]
    x = draws.copy()
    output = _call(role, function, x, time)
    check_limit(output.shape[1], MAX_PHI_COMPONENTS, f"components of {role}", "return fewer")
    if not np.array_equal(x, draws):
        raise InputError(f"{title} changes x in place; work on a copy.")
    finite = np.isfinite(output).all(axis=1)
    if not finite.all():
        state = show([float(f"{value:.4g}") for value in draws[finite.argmin()]])
        when = f" and t = {time:g}" if role == "drift" else ""
        raise InputError(
            f"{title} returned NaN or infinity at x = {state}{when}, a draw from the prior; "
            "make it finite at every state that a particle can reach."
        )
    if not _agree(_call(role, function, draws.copy(), time), output, 1e-11):
        raise InputError(
            f"{title} gave two answers for the same x; remove its randomness or its memory."
        )
    some = np.arange(len(draws))[::-2]
    if not _agree(_call(role, function, draws[some], time), output[some], 1e-4):
        raise InputError(
            f"{title} lets one particle's result depend on the others; treat each row of x "
            "alone (sums and rolls need axis=1)."
        )
    return output.shape[1]


def _outputs(role: str, function: Function, points: Array, times: Array, width: int) -> Array:
    outputs = np.full((*points.shape[:2], width), np.nan)
    for index, (x, time) in enumerate(zip(points, times, strict=True)):
        try:
            output = _call(role, function, x.copy(), float(time))
        except InputError:
            continue
        if output.shape[1] == width:
            outputs[index] = np.where(np.isfinite(output), output, np.nan)
    return outputs


def _agree(found: Array, expected: Array, tolerance: float) -> bool:
    """Equal within `tolerance` of each component's largest size over the particles."""
    if found.shape != expected.shape:
        return False
    scale = np.nan_to_num(np.abs(expected)).max(axis=-2, keepdims=True)
    close = np.abs(found - expected) <= tolerance * scale
    return bool((close | (np.isnan(found) & np.isnan(expected))).all())
