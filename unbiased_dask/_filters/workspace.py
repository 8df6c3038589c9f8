"""The memory that the kernel reads and writes, laid out in whole, aligned vectors."""

import math
from typing import NamedTuple

import numpy as np

from unbiased_dask._filters.system import Block
from unbiased_dask._types import Array

LANES = 8
MEAN, VARIANCE, COVARIANCE = range(3)


class Model(NamedTuple):
    """One block's matrices, with padded rows."""

    A: Array
    m0: Array
    prior_root: Array
    noise_root: Array
    noise_band: tuple[int, int]
    taper: Array
    parameters: Array


class Workspace(NamedTuple):
    """Each half of an ensemble is padded with zero columns to a whole number of vectors."""

    levels: int  # 2 with a coarse filter
    splits: int  # 2 with antithetic halves
    particles: int
    columns: int
    half_columns: int
    stride: int
    ensembles: Array  # (levels, splits, old and new, dim, stride)
    summaries: Array  # (levels, whole and two halves, mean + centre + covariance, width)
    mask: Array
    noise: Array  # (levels, signal noise and perturbation, dim, stride)
    spare: Array
    data: Array  # (levels, b + S, width)
    reached: Array
    roots: Array  # of the step's two noise covariances
    scratch: Array
    generator: Array


def _padded(count: int) -> int:
    return -(-count // LANES) * LANES


def _zeros(*shape: int) -> Array:
    """Aligned to a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES)
    skip = -memory.ctypes.data // 8 % LANES
    return memory[skip : skip + size].reshape(shape)


def pad_rows(matrices: Array) -> Array:
    out = _zeros(*matrices.shape[:-1], _padded(matrices.shape[-1]))
    out[..., : matrices.shape[-1]] = matrices
    return out


def pack_model(block: Block, parameters: Array) -> Model:
    rows, columns = np.nonzero(block.noise_root)
    return Model(
        A=pad_rows(block.A),
        m0=block.m0.copy(),
        prior_root=pad_rows(block.prior_root),
        noise_root=pad_rows(block.noise_root),
        noise_band=(int((rows - columns).max(initial=0)), int((columns - rows).max(initial=0))),
        taper=pad_rows(np.ones_like(block.A) if block.taper is None else block.taper),
        parameters=parameters.copy(),
    )


def bytes_per_particle(dim: int, levels: int, splits: int, vanilla: bool) -> int:
    """What `allocate` takes for a large ensemble."""
    return 8 * (dim * (2 * levels * splits + levels * (1 + vanilla) + 1) + 1)


def allocate(dim: int, particles: int, levels: int, splits: int, vanilla: bool) -> Workspace:
    half_columns, width = _padded(particles // splits), _padded(dim)
    columns = splits * half_columns
    # An odd number of vectors per row keeps the rows from sharing cache sets.
    stride = columns | LANES
    mask = _zeros(splits, half_columns)
    mask[:, : particles // splits] = 1.0
    return Workspace(
        levels, splits, particles, columns, half_columns, stride,
        ensembles=_zeros(levels, splits, 2, dim, stride),
        summaries=_zeros(levels, 3, dim + 2, width),
        mask=mask.reshape(-1),
        noise=_zeros(levels, 1 + vanilla, dim, stride),
        spare=_zeros(dim * stride + LANES),
        data=_zeros(levels, dim + 1, width),
        reached=_zeros(dim),
        roots=_zeros(2, dim, width),
        scratch=_zeros(2 * (dim + 1) * width),
        generator=_zeros(4 * LANES),
    )  # fmt: skip


def particles_of(work: Workspace, steps_taken: int, level: int, split: int) -> Array:
    """The whole ensemble, or both halves one after the other, as (particles, dim)."""
    dim = len(work.reached)
    columns = work.ensembles[level, split, (steps_taken >> level) & 1, :, : work.columns]
    x = columns[:, work.mask > 0].T.copy()
    members = (1, 2) if split else (0,)
    for member, part in zip(members, np.split(x, len(members)), strict=True):
        mean, centre = work.summaries[level, member, :2, :dim]
        part += mean - centre
    return x
