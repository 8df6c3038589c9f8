"""A stretch of continuous time as one discrete step, for a stack of stretches at once.

With s = (state, y, 1) at the start and independent standard normal v and w, a stretch says that
`information` s + v was read as 0, and that the state at its end is `transition` s + `root` w.
A short stretch comes from Gauss collocation, and a long one from doubling that, so the cost grows
as the logarithm of the stiffness.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from unbiased_dask._types import Array, Integers

# Together these are exact to rounding over half of the shortest time constant.
NODES = 6
TERMS = 16


class Element(NamedTuple):
    transition: Array  # (stack, d, n)
    excess: Array  # (stack, d): its diagonal less 1, which keeps slow rates beside fast ones
    root: Array  # (stack, d, d)
    information: Array  # (stack, n, n)
    log_det: Array  # (stack,): what the state's noise takes from twice the log-likelihood


def elements(drift: Array, root: Array, sensor: Array, lengths: Array) -> Element:
    """Stretches of dX = `drift` s dt + `root` dW, over which `sensor` s dt + dV is read as 0."""
    counts = _doublings(drift, root, sensor, lengths)
    whole = _short_element(drift, root, sensor, np.ldexp(lengths, -counts))
    for done in range(counts.max()):
        short = counts > done
        doubled = _doubled(Element(*(part[short] for part in whole)))
        for part, values in zip(whole, doubled, strict=True):
            part[short] = values
    return whole


def fastest_rate(matrix: Array) -> Array:
    """The norm of each matrix in the units that make it least."""
    return np.abs(np.linalg.eigvals(np.abs(matrix))).max(axis=-1)


def narrowed(root: Array) -> Array:
    """A square lower triangle L with L L' = root root'."""
    return np.asarray(np.linalg.qr(root.mT, mode="r")).mT


def _doublings(drift: Array, root: Array, sensor: Array, lengths: Array) -> Integers:
    dim = root.shape[1]
    A, H = drift[..., :dim], sensor[..., :dim]
    hamiltonian = np.block([[A, root @ root.mT], [H.mT @ H, A.mT]])
    # A chain of integrators has no rate, but needs more nodes the longer it is.
    pieces = np.maximum(2 * fastest_rate(hamiltonian) * lengths, max(1, dim / 2))
    return np.frexp(np.nextafter(pieces, 0))[1].astype(np.int64)


@cache
def _collocation() -> tuple[Array, Array]:
    """Gauss weights on [0, 1], and powers of the matrix that integrates to each node and to 1."""
    nodes, weights = legendre.leggauss(NODES)
    basis = np.linalg.inv(legendre.legvander(nodes, NODES - 1))
    integral = np.zeros((NODES + 1, NODES + 1))
    integral[:-1, :-1] = legendre.legval(nodes, legendre.legint(basis, lbnd=-1)).T / 2
    integral[-1, :-1] = weights / 2
    powers = [np.linalg.matrix_power(integral, power + 1) for power in range(TERMS)]
    return weights / 2, np.array(powers)[..., :-1]


def _responses(drift: Array, root: Array, lengths: Array) -> tuple[Array, Array]:
    """How far the state has moved at each node and at the end: per s, and per each node's noise."""
    weights, integrals = _collocation()
    (stack, dim, size), step = drift.shape, lengths[:, None, None]
    terms = np.empty((TERMS, stack, dim, size + dim))
    terms[0] = np.concatenate([drift * step, root * np.sqrt(step)], axis=2)
    for power in range(1, TERMS):
        np.matmul(terms[0, ..., :dim], terms[power - 1], out=terms[power])
    by_start = np.tensordot(integrals.sum(axis=2), terms[..., :size], (0, 0)).swapaxes(0, 1)
    by_noise = np.tensordot(integrals / np.sqrt(weights), terms[..., size:], (0, 0))
    return by_start, by_noise.transpose(2, 0, 3, 1, 4).reshape(stack, NODES + 1, dim, -1)


def _short_element(drift: Array, root: Array, sensor: Array, lengths: Array) -> Element:
    stack, dim, size = drift.shape
    by_start, by_noise = _responses(drift, root, lengths)
    change, root = by_start[:, -1], by_noise[:, -1]
    information, log_det = np.zeros((stack, size, size)), np.zeros(stack)
    if sensor.any():
        weighted = np.sqrt(lengths[:, None] * _collocation()[0])[..., None, None] * sensor[:, None]
        seen_noise = (weighted[..., :dim] @ by_noise[:, :-1]).reshape(stack, -1, NODES * dim)
        seen_start = (weighted + weighted[..., :dim] @ by_start[:, :-1]).reshape(stack, -1, size)
        shift, root, information, _ = _conditioned(root, seen_noise, seen_start)
        log_det = _liouville(np.eye(dim) + change[..., :dim], shift[..., :dim])
        change = change - shift
    excess = np.diagonal(change, axis1=1, axis2=2).copy()
    return Element(np.eye(dim, size) + change, excess, narrowed(root), information, log_det)


def _liouville(transition: Array, shift: Array) -> Array:
    """The integral of tr(H P H'), which is how much the data shrink log det `transition`.

    Collocation's own determinant misses the noise between the nodes.
    """
    values = np.linalg.eigvals(np.linalg.solve(transition, shift))
    return -np.log1p(np.abs(values) ** 2 - 2 * values.real).sum(axis=1) / 2


def _conditioned(
    root: Array, seen_noise: Array, seen_start: Array
) -> tuple[Array, Array, Array, Array]:
    """Once `seen_noise` w + `seen_start` s + v is read as 0, `root` w is -shift s + new root w.

    Gives the shift, the new root, the information on s and the log determinant.
    """
    (stack, rows, noises), size = seen_noise.shape, seen_start.shape[2]
    array = np.zeros((stack, noises + max(rows, size), noises + size))
    array[:, :noises, :noises] = np.eye(noises)
    array[:, noises : noises + rows] = np.concatenate([seen_noise, seen_start], axis=2)
    triangle = np.asarray(np.linalg.qr(array, mode="r"))
    precision = triangle[:, :noises, :noises]
    root = root @ np.linalg.inv(precision)
    log_det = 2 * np.log(np.abs(np.diagonal(precision, axis1=1, axis2=2))).sum(axis=1)
    return root @ triangle[:, :noises, noises:], root, triangle[:, noises:, noises:], log_det


def _after(outer: Array, transition: Array) -> Array:
    """A function of s at a stretch's end, as one of s at its start."""
    dim = transition.shape[1]
    result = outer[..., :dim] @ transition
    result[..., dim:] += outer[..., dim:]
    return result


def _doubled(half: Element) -> Element:
    dim = half.root.shape[1]
    square, seen = half.transition[..., :dim], half.information[..., :dim] @ half.root
    shift, root, information, log_det = _conditioned(
        half.root,
        np.concatenate([np.zeros_like(seen), seen], axis=1),
        np.concatenate([half.information, _after(half.information, half.transition)], axis=1),
    )
    transition = _after(half.transition, half.transition - shift)
    across = np.einsum("sij,sji->si", square * (1 - np.eye(dim)), square)
    lost = np.einsum("sij,sji->si", square, shift[..., :dim])
    excess = half.excess * (2 + half.excess) + across - lost
    diagonal = np.einsum("sii->si", transition[..., :dim])
    near_one = np.abs(excess) < 0.5
    diagonal[near_one] = 1 + excess[near_one]
    return Element(
        transition,
        np.where(near_one, excess, diagonal - 1),
        narrowed(np.concatenate([square @ root, half.root], axis=2)),
        information,
        2 * half.log_det + log_det,
    )
