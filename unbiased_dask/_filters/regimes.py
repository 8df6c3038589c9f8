"""One block's matrices and data, worked out once for each regime.

A regime is a set of values of the inputs and, for the sensors, a pattern of gaps. Readings are
whitened: in each regime they are mixed and scaled so that their errors are independent, with a
variance of 1, or of 0 for an exact sensor. A sensor that is off becomes a reading of 0 = 0 + error.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._filters.system import System
from unbiased_dask._problem.entries import Entries
from unbiased_dask._types import Array, Integers

MAX_BYTES = 4 * 2**30


class Motions(NamedTuple):
    """A is F for a map, and zero where a rule moves the state."""

    A: Array  # (regimes, dim, dim)
    b: Array  # (regimes, dim)
    R1: Array  # (regimes, dim, dim)
    of_edge: Integers  # (rows + 1,) the regime from each edge on


class Sensings(NamedTuple):
    """H takes the state, or a nonlinear sensor's output, to whitened readings."""

    H: Array  # (regimes, k, dim or sensors), or (regimes, k, 1) for a diagonal
    noise: Array  # (regimes, k)
    of_row: Integers  # (rows,) the regime, or -1 if nothing is seen
    y: Array  # (rows, k)
    constants: Array  # (rows,) what a reading's log-likelihood has beside its whitened part


def covariance_root(covariance: Array) -> Array:
    """L with L L' = covariance: triangular, which halves the work, unless it is singular."""
    try:
        return np.linalg.cholesky(covariance).astype(float)
    except np.linalg.LinAlgError:
        spread = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None]
        unit = np.where(spread > 0, spread, 1.0)
        values, vectors = np.linalg.eigh(covariance / (unit * unit.mT))
        return spread * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def motions(system: System, states: Integers) -> Motions:
    entries, dim = system.problem.model.entries, len(states)
    fields = [field for field in ("A", "F", "b", "R1") if field in entries]
    inputs = _inputs(system, (entries[field] for field in fields))
    firsts, of_edge = _distinct(list(inputs.values()), len(system.edges), dim * dim)
    found = {f: _stack(system, f, inputs, firsts, *[states] * (1 + (f != "b"))) for f in fields}
    A = found.get("A", found.get("F", np.zeros((len(firsts), dim, dim))))
    return Motions(A, found.get("b", np.zeros((len(firsts), dim))), found["R1"], of_edge)


def sensings(system: System, states: Integers, sensors: Integers) -> Sensings:
    problem, entries = system.problem, system.problem.model.entries
    y = problem.observations.rates[:, sensors]
    seen, linear = ~np.isnan(y), "C" in entries
    # An error bar is its own row's. C holds over an interval as any input does, from its start.
    bars = {name: values[1:] for name, values in _inputs(system, [entries["R2"]]).items()}
    held = slice(1, None) if problem.discrete and system.durations is None else slice(-1)
    gains = _inputs(system, [entries["C"]] if linear else [])
    gains = {name: values[held] for name, values in gains.items()}
    durations = np.ones(len(y)) if system.durations is None else system.durations
    keys = [np.packbits(seen, axis=1), *bars.values(), *gains.values(), durations]
    size = len(sensors) * (len(states) + (len(sensors) if entries["R2"].numbers.ndim == 2 else 1))
    firsts, regime = _distinct(keys, len(y), size)
    R2 = _stack(system, "R2", bars, firsts, *[sensors] * entries["R2"].numbers.ndim)
    H, noise, log_det = _whitening((R2.T / durations[firsts]).T, seen[firsts])
    y = _mixed(H, regime, np.where(seen, y, 0.0))
    if linear:
        C = _stack(system, "C", gains, firsts, sensors, states)
        H = H * C if H.shape[-1] == 1 else H @ C
        if len(sensors) > len(states) and not problem.discrete:
            # Continuous data enter only through H' H and H' y.
            Q, H = np.linalg.qr(H)
            y, noise = _mixed(Q.mT, regime, y), noise[:, : len(states)]
    constants = -(log_det[regime] + seen.sum(axis=1) * math.log(2 * math.pi)) / 2
    return Sensings(
        H, noise, np.where(seen.any(axis=1), regime, -1), y, constants * problem.discrete
    )


def _whitening(R2: Array, seen: Any) -> tuple[Array, Array, Array]:
    """W with W R2 W' = diag(noise) on the sensors that are seen, noise, and log det R2."""
    count, sensors = seen.shape
    if R2.ndim == 3 and np.count_nonzero(R2) > np.count_nonzero(np.diagonal(R2, 0, 1, 2)):
        both = seen[:, :, None] & seen[:, None, :]
        L, variances = _unit_cholesky(np.where(both, R2, np.eye(sensors)))
        mixing = np.linalg.inv(L) * both
    else:
        diagonal = np.diagonal(R2, 0, 1, 2) if R2.ndim == 3 else R2.reshape(count, -1)
        variances, mixing = np.where(seen, diagonal, 1.0), seen[:, :, None]
    scales = np.where(variances > 0, variances, 1.0)
    return (
        mixing / np.sqrt(scales)[:, :, None],
        (variances > 0).astype(float),
        np.log(scales).sum(axis=1),
    )


def _unit_cholesky(R: Array) -> tuple[Array, Array]:
    """R = L diag(D) L' with ones on the diagonal of L, for a stack that may be singular."""
    L, D = np.zeros_like(R) + np.eye(R.shape[1]), np.zeros(R.shape[:2])
    for j in range(R.shape[1]):
        rest = R[:, j:, j] - (L[:, j:, :j] @ (L[:, j, :j] * D[:, :j])[..., None])[..., 0]
        D[:, j] = np.where(rest[:, 0] > 1e-13 * R[:, j, j], rest[:, 0], 0.0)
        L[:, j + 1 :, j] = rest[:, 1:] / np.where(D[:, j] > 0, D[:, j], np.inf)[:, None]
    return L, D


def _mixed(matrices: Array, regime: Integers, rows: Array) -> Array:
    """Each row times its regime's matrix."""
    if matrices.shape[-1] == 1:
        return rows * matrices[regime, :, 0]
    out = np.empty((len(rows), matrices.shape[1]))
    members = np.split(np.argsort(regime, kind="stable"), np.cumsum(np.bincount(regime))[:-1])
    for matrix, chosen in zip(matrices, members, strict=True):
        out[chosen] = rows[chosen] @ matrix.T
    return out


def _inputs(system: System, parts: Iterable[Entries]) -> dict[str, Array]:
    used = {name for part in parts for name in part.names}
    return {k: v for k, v in system.problem.observations.inputs.items() if k in used}


def _distinct(columns: list[Any], count: int, size: int) -> tuple[Integers, Integers]:
    """The first row of each distinct kind, and each row's kind. A kind takes `size` numbers."""
    keys = np.column_stack(columns) if columns else np.zeros((count, 1))
    starts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(axis=1)))
    if len(starts) == 1:
        return starts, np.zeros(count, np.int64)
    _, firsts, kinds = np.unique(keys[starts], axis=0, return_index=True, return_inverse=True)
    if len(firsts) * size * 8 > MAX_BYTES:
        raise InputError(
            f"the observations have {len(firsts):,} patterns of missing sensors and of inputs, too "
            "many to keep a matrix for each; filter a shorter stretch of the data"
        )
    return starts[firsts], np.repeat(kinds.ravel(), np.diff(starts, append=count))


def _stack(
    system: System, field: str, inputs: dict[str, Array], rows: Integers, *axes: Integers
) -> Array:
    """Part of a matrix, at the inputs of each of these rows."""
    model = system.problem.model
    entries, part = model.entries[field], np.ix_(*axes)
    if not entries.names & set(inputs):
        return np.repeat(getattr(model, field)[part][None], len(rows), axis=0)
    known = model.parameters | {name: values[rows] for name, values in inputs.items()}
    entries = Entries(field, entries.numbers[part], entries.places[part], entries.formulas)
    return entries.stack(known, len(rows))
