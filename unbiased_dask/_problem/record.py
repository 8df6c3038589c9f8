"""A problem as JSON and numeric arrays, for the store. Stores written so must always open.

Layout 1. The JSON object holds:

    layout        1
    name          text or null
    drift         "linear", "function", "lorenz63", "lorenz96" or "double-well"
    parameters    {name: number} of a built-in drift, else {}
    inflation     number
    state_names   [text]
    sensor_names  [text]
    kind          "samples", "increments" or "path"
    clock         null, or for dates {unit, origin, month_offset, utc, whole_days}; origin is the
                  ISO timestamp of model time 0, and the others are the fields of `Clock`
    quantity      "mean", "variance", "covariance" or "function"
    functions     {"drift" or "phi": the function's name}

The arrays are float64:

    C, R1, R2, m0, P0   the model, each at full size
    A                   if the drift is linear
    taper               (dim, dim), if there is localisation
    edges, rates        (n + 1,) and (n, sensors), with NaN for gaps
    times               (k,), if target times are listed
    ROLE_points         (calls, particles, dim), for each ROLE in `functions`
    ROLE_times          (calls,)
    ROLE_outputs        (calls, particles, components), with NaN where the function failed
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np

from .._errors import InputError
from .._types import Array
from .clock import Clock
from .drifts import BUILT_IN
from .models import LinearModel, NonlinearModel
from .observations import Observations
from .probes import Function, MissingFunction, Probes, check_same
from .problem import Problem
from .refusals import describe

LAYOUT = 1
_MATRICES = ("C", "R1", "R2", "m0", "P0")
_PROBE_ARRAYS = ("points", "times", "outputs")
T = TypeVar("T")


def to_record(problem: Problem) -> tuple[dict[str, Any], dict[str, Array]]:
    model, observations = problem.model, problem.observations
    arrays = {field: getattr(model, field) for field in _MATRICES}
    arrays |= {"edges": observations.edges, "rates": observations.rates}
    optional = {"A": getattr(model, "A", None), "taper": model.taper, "times": problem.times}
    arrays |= {key: array for key, array in optional.items() if array is not None}
    for role, probes in problem.probes.items():
        arrays |= {f"{role}_{field}": getattr(probes, field) for field in _PROBE_ARRAYS}
    clock = None
    if observations.clock is not None:
        origin = str(np.datetime64(observations.clock.origin, "us"))
        clock = asdict(observations.clock) | {"origin": origin}
    drift = getattr(model, "drift", "linear")
    meta = {
        "layout": LAYOUT,
        "name": problem.name,
        "drift": "function" if callable(drift) else drift,
        "parameters": dict(getattr(model, "parameters", {})),
        "inflation": model.inflation,
        "state_names": list(model.state_names),
        "sensor_names": list(observations.sensor_names),
        "kind": observations.kind,
        "clock": clock,
        "quantity": "function" if callable(problem.quantity) else problem.quantity,
        "functions": {role: probes.name for role, probes in problem.probes.items()},
    }
    return meta, arrays


def from_record(
    meta: Mapping[str, Any],
    arrays: Mapping[str, Any],
    *,
    drift: Function | None = None,
    phi: Function | None = None,
) -> Problem:
    """The recorded problem. A function that is given is checked, and one that is not is missing."""
    if meta.get("layout") != LAYOUT:
        raise InputError(
            f"the stored problem has layout {meta.get('layout')}, which this version cannot read; "
            "upgrade unbiased-dask."
        )
    given = {role: f for role, f in (("drift", drift), ("phi", phi)) if f is not None}
    try:
        copies = {key: np.array(arrays[key], dtype=np.float64, order="C") for key in arrays}
        problem = _assemble(meta, copies, given)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"the stored problem is damaged ({describe(error)}); use another copy of the store."
        ) from None
    for role, function in given.items():
        if role not in problem.probes:
            raise InputError(f"this run has no {role} function of your own; leave {role} out.")
        check_same(role, function, problem.probes[role])
    return problem


def fingerprint(problem: Problem) -> str:
    """A SHA-256 of what decides the answer. Names, labels and the form of the data are left out."""
    meta, arrays = to_record(problem)
    decisive = {key: meta[key] for key in ("drift", "parameters", "inflation", "quantity")}
    digest = hashlib.sha256(json.dumps(decisive, sort_keys=True).encode())
    for key, array in sorted(arrays.items()):
        if key.endswith("_outputs"):
            # The last bits of a user's function differ between machines.
            fraction, exponent = np.frexp(array)
            array = np.ldexp(np.round(fraction * 2**26), exponent - 26)
        # Equal numbers can have different bits: NaNs, and the two zeros.
        canonical = np.where(np.isnan(array), np.inf, array + 0.0).astype("<f8")
        digest.update(f"{key}{array.shape}".encode())
        digest.update(canonical.tobytes())
    return digest.hexdigest()


def _assemble(
    meta: Mapping[str, Any], arrays: dict[str, Array], given: dict[str, Function]
) -> Problem:
    names = meta["functions"]
    functions = {role: MissingFunction(role, name) for role, name in names.items()} | given
    shared = {field: arrays[field] for field in _MATRICES} | {
        "state_names": tuple(meta["state_names"]),
        "taper": arrays.get("taper"),
        "inflation": float(meta["inflation"]),
    }
    model: LinearModel | NonlinearModel
    if meta["drift"] == "linear":
        model = _restore(LinearModel, A=arrays["A"], **shared)
    elif meta["drift"] == "function":
        model = _restore(NonlinearModel, drift=functions["drift"], parameters={}, **shared)
    else:
        # The order of the parameters matters to the kernels, and JSON does not promise one.
        order = BUILT_IN[meta["drift"]].defaults
        parameters = {key: float(meta["parameters"][key]) for key in order}
        model = _restore(NonlinearModel, drift=meta["drift"], parameters=parameters, **shared)
    clock = None
    if meta["clock"] is not None:
        origin = int(np.datetime64(meta["clock"]["origin"], "us").astype(np.int64))
        clock = Clock(**{**meta["clock"], "origin": origin})
    observations = _restore(
        Observations,
        edges=arrays["edges"],
        rates=arrays["rates"],
        sensor_names=tuple(meta["sensor_names"]),
        kind=meta["kind"],
        clock=clock,
        _day_first=None,
    )
    return _restore(
        Problem,
        model=model,
        observations=observations,
        name=meta["name"],
        quantity=functions["phi"] if meta["quantity"] == "function" else meta["quantity"],
        times=arrays.get("times"),
        probes={
            role: Probes(name, *(arrays[f"{role}_{field}"] for field in _PROBE_ARRAYS))
            for role, name in names.items()
        },
    )


def _restore(cls: type[T], **attributes: Any) -> T:
    """Skip the constructor: what was accepted once must open under any later version's checks."""
    instance = cls.__new__(cls)
    vars(instance).update(attributes)
    return instance
