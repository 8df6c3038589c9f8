"""The vector loops of matrix products, and the operator @."""

import operator
from typing import Any

import numpy as np

from unbiased_dask._filters.compiling import compiled, inlined
from unbiased_dask._filters.simd import (
    LANES,
    Pointer,
    at,
    by_reference,
    call,
    first_lanes,
    fma,
    load,
    same,
    splat,
    store,
    total,
)
from unbiased_dask._filters.split.matrix import (
    MATRIX,
    Matrix,
    combine,
    define_operator,
    dgemm_address,
    diagonal,
    empty,
    row_of,
    stride_of,
)

_BLAS_SIZE = 48 * 48  # from this many entries in the left factor, BLAS is faster
_PANEL = 64  # columns of a right factor, which stay in the fastest cache
_NO, _TRANSPOSE = ord("N"), ord("T")


@compiled
def _dgemm(out: Matrix, keep: float, factor: float, a: Matrix, b: Matrix, form: int) -> None:
    """out = keep out + factor a @ b, or b.T by `form`. BLAS sees transposes, so a and b swap."""
    call(dgemm_address(a), (
        by_reference(np.uint8, form), by_reference(np.uint8, _NO),
        by_reference(np.int32, out.columns), by_reference(np.int32, out.rows),
        by_reference(np.int32, a.columns), by_reference(np.float64, factor),
        b.data, by_reference(np.int32, stride_of(b.columns)),
        a.data, by_reference(np.int32, stride_of(a.columns)), by_reference(np.float64, keep),
        out.data, by_reference(np.int32, stride_of(out.columns)),
    ))  # fmt: skip


@inlined
def _has_blas(m: Matrix, size: int) -> bool:
    return size >= _BLAS_SIZE and dgemm_address(m) != 0


@inlined
def _put(to: Pointer, column: int, add: bool, factor: float, value: Any) -> None:
    store(to, column, fma(factor, value, load(to, column)) if add else factor * value)


@inlined
def _multiply_rows(
    out: Matrix, add: bool, factor: float, a: Matrix, b: Matrix, i: int, begin: int, end: int
) -> None:
    """Rows i and i + 1, in some columns. Two rows by four vectors keep the multiply-adds busy."""
    whole, stride = (end + LANES - 1) & -(4 * LANES), stride_of(b.columns)
    pair = i + 1 < a.rows
    top, bottom, up, down = row_of(a, i), row_of(a, i + pair), row_of(out, i), row_of(out, i + pair)
    first, last = 0, a.columns
    while first < last and top[first] == 0 and bottom[first] == 0:
        first += 1
    while first < last and top[last - 1] == 0 and bottom[last - 1] == 0:
        last -= 1
    for column in range(begin, whole, 4 * LANES):
        p = q = r = s = t = u = v = w = splat(0.0)
        for j in range(first, last):
            row, f, g = at(b.data, j * stride + column), top[j], bottom[j]
            k, m = load(row, 0), load(row, LANES)
            n, o = load(row, 2 * LANES), load(row, 3 * LANES)
            p, q, r, s = fma(f, k, p), fma(f, m, q), fma(f, n, r), fma(f, o, s)
            t, u, v, w = fma(g, k, t), fma(g, m, u), fma(g, n, v), fma(g, o, w)
        _put(up, column, add, factor, p)
        _put(up, column + LANES, add, factor, q)
        _put(up, column + 2 * LANES, add, factor, r)
        _put(up, column + 3 * LANES, add, factor, s)
        if pair:
            _put(down, column, add, factor, t)
            _put(down, column + LANES, add, factor, u)
            _put(down, column + 2 * LANES, add, factor, v)
            _put(down, column + 3 * LANES, add, factor, w)
    for column in range(whole, end, LANES):
        p = t = splat(0.0)
        for j in range(first, last):
            k = load(b.data, j * stride + column)
            p, t = fma(top[j], k, p), fma(bottom[j], k, t)
        _put(up, column, add, factor, p)
        if pair:
            _put(down, column, add, factor, t)


@compiled
def multiply(out: Matrix, add: bool, factor: float, a: Matrix, b: Matrix) -> Matrix:
    """out = factor a @ b, plus out if `add`. Zeros at either end of a's rows cost nothing.

    `out` may be b if a is lower triangular, since the last rows are done first.
    """
    dense = a[a.rows - 1, 0] != 0 or a[a.rows // 2, 0] != 0
    if dense and _has_blas(a, a.rows * a.columns):
        if same(out.data, b.data):
            b = combine(empty(b, b.rows, b.columns), 1.0, b, 0.0, b)
        _dgemm(out, 1.0 if add else 0.0, factor, a, b, _NO)
        return out
    panel = _PANEL if dense and a.rows > LANES else b.columns
    for begin in range(0, b.columns, panel):
        for i in range((a.rows - 1) & -2, -1, -2):
            _multiply_rows(out, add, factor, a, b, i, begin, min(begin + panel, b.columns))
    return out


@compiled
def gram(a: Matrix, b: Matrix, factor: float) -> Matrix:
    """factor a @ b.T"""
    out, last = diagonal(a, a.rows, b.rows, 0.0), (a.columns - 1) & -LANES
    if _has_blas(a, a.rows * b.rows):
        _dgemm(out, 0.0, factor, a, b, _TRANSPOSE)
        return out
    symmetric, rest = same(a.data, b.data) and a.rows == b.rows, a.columns - last
    # Two rows by four: eight sums from six loads. Rows past the end repeat the last one.
    for i in range(0, a.rows, 2):
        i2 = min(i + 1, a.rows - 1)
        top, bottom, end = row_of(a, i), row_of(a, i2), i2 + 1 if symmetric else b.rows
        for j in range(0, end, 4):
            j2, j3, j4 = min(j + 1, end - 1), min(j + 2, end - 1), min(j + 3, end - 1)
            one, two, three, four = row_of(b, j), row_of(b, j2), row_of(b, j3), row_of(b, j4)
            f, g = first_lanes(load(top, last), rest), first_lanes(load(bottom, last), rest)
            k, m = first_lanes(load(one, last), rest), first_lanes(load(two, last), rest)
            p, q, t, u = f * k, f * m, g * k, g * m
            if j3 == j2:
                for column in range(0, last, LANES):
                    f, g = load(top, column), load(bottom, column)
                    k, m = load(one, column), load(two, column)
                    p, q, t, u = fma(f, k, p), fma(f, m, q), fma(g, k, t), fma(g, m, u)
            else:
                n, o = first_lanes(load(three, last), rest), first_lanes(load(four, last), rest)
                r, s, v, w = f * n, f * o, g * n, g * o
                for column in range(0, last, LANES):
                    f, g = load(top, column), load(bottom, column)
                    k, m = load(one, column), load(two, column)
                    n, o = load(three, column), load(four, column)
                    p, q, r, s = fma(f, k, p), fma(f, m, q), fma(f, n, r), fma(f, o, s)
                    t, u, v, w = fma(g, k, t), fma(g, m, u), fma(g, n, v), fma(g, o, w)
                out[i, j3], out[i, j4] = factor * total(r), factor * total(s)
                out[i2, j3], out[i2, j4] = factor * total(v), factor * total(w)
            out[i, j], out[i, j2] = factor * total(p), factor * total(q)
            out[i2, j], out[i2, j2] = factor * total(t), factor * total(u)
    for i in range(a.rows if symmetric else 0):
        for j in range(i):
            out[j, i] = out[i, j]
    return out


@inlined
def _product(a: Matrix, b: Matrix) -> Matrix:
    return multiply(empty(a, a.rows, b.columns), False, 1.0, a, b)


define_operator(operator.matmul, MATRIX, _product)
