"""A matrix for compiled code, with + - * @ .T and [i, j]. This layer alone touches memory.

Rows are padded to whole vectors, and nothing ever reads the padding into a result. An ensemble is
a matrix with a column per particle, so loops run along particles. A matrix of one column is added
to every column of another, as in NumPy.

Results come from an arena: a stack that the caller frees in bulk, with `mark` and `release`.
Its header holds the top, the size, whether it overflowed, and the address of BLAS's dgemm.
"""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from unbiased_dask._filters.compiling import compiled, inlined, intrinsic
from unbiased_dask._filters.noise import fill_normals
from unbiased_dask._filters.simd import (
    LANES,
    Pointer,
    aligned_zeros,
    as_pointer_to,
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
from unbiased_dask._types import Array

Matrix = Any
_TOP, _SIZE, _OVERFLOWED, _DGEMM = range(4)
_BLAS_SIZE = 48 * 48  # from this many entries in the left factor, BLAS is faster
_PANEL = 64  # columns of a right factor, which stay in the fastest cache
_NO, _TRANSPOSE = ord("N"), ord("T")
_DOUBLES = types.CPointer(types.float64)
_FIELDS = {"data": _DOUBLES, "rows": types.intp, "columns": types.intp, "arena": _DOUBLES}


def stride_for(columns: int) -> int:
    """An odd number of vectors, which keeps rows from sharing cache sets."""
    return ((columns + LANES - 1) & -LANES) | LANES


def packed(matrices: Array) -> Array:
    """A copy whose last axis is laid out as a matrix's rows are."""
    out = aligned_zeros(*matrices.shape[:-1], stride_for(matrices.shape[-1]))
    out[..., : matrices.shape[-1]] = matrices
    return out


def new_arena(size: int, dgemm: int) -> Array:
    arena = aligned_zeros(size + 4 * LANES)
    arena.view(np.int64)[:4] = LANES, size, 0, dgemm
    return arena


def overflowed(arena: Array) -> bool:
    return bool(arena.view(np.int64)[_OVERFLOWED])


class _MatrixType(types.Type):
    def __init__(self) -> None:
        super().__init__("Matrix")


@register_model(_MatrixType)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, kind: _MatrixType) -> None:
        super().__init__(manager, kind, list(_FIELDS.items()))


_MATRIX = _MatrixType()
for _field in _FIELDS:
    make_attribute_wrapper(_MatrixType, _field, _field)


@intrinsic
def view(_: Any, data: Any, rows: Any, columns: Any, arena: Any) -> Any:
    """The matrix that starts at `data`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.make_anonymous_struct(builder, arguments)

    return _MATRIX(*_FIELDS.values()), generate


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, _, columns, _ = cgutils.unpack_tuple(builder, arguments[0], 4)
    i, j = cgutils.unpack_tuple(builder, arguments[1], 2)
    number = columns.type
    padded = builder.and_(builder.add(columns, number(LANES - 1)), number(-LANES))
    return builder.gep(data, [builder.add(builder.mul(i, builder.or_(padded, number(LANES))), j)])


@type_callable(operator.getitem)
def _type_of_entry(_: Any) -> Any:
    return lambda matrix, index: types.float64 if matrix == _MATRIX else None


@type_callable(operator.setitem)
def _type_of_assignment(_: Any) -> Any:
    return lambda matrix, index, value: types.void if matrix == _MATRIX else None


@lower_builtin(operator.getitem, _MatrixType, types.BaseTuple)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_entry(context, builder, signature, arguments))


@lower_builtin(operator.setitem, _MatrixType, types.BaseTuple, types.Float)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    builder.store(arguments[2], _entry(context, builder, signature, arguments))


_stride = inlined(stride_for)


@inlined
def _row(m: Matrix, i: int) -> Pointer:
    return at(m.data, i * _stride(m.columns))


@inlined
def rows_of(m: Matrix, first: int, count: int) -> Matrix:
    """A view of some rows."""
    return view(_row(m, first), count, m.columns, m.arena)


@inlined
def mark(m: Matrix) -> int:
    return as_pointer_to(np.int64, m.arena)[_TOP]


@inlined
def release(m: Matrix, top: int) -> None:
    """Free every result made since `mark`."""
    as_pointer_to(np.int64, m.arena)[_TOP] = top


@inlined
def empty(like: Matrix, rows: int, columns: int) -> Matrix:
    """An arena that is full starts over, which is safe but wrong, and says so."""
    header, size = as_pointer_to(np.int64, like.arena), rows * _stride(columns)
    if header[_TOP] + size > header[_SIZE]:
        header[_TOP], header[_OVERFLOWED] = LANES, 1
    header[_TOP] += size
    return view(at(like.arena, header[_TOP] - size), rows, columns, like.arena)


@compiled
def diagonal(like: Matrix, rows: int, columns: int, value: float) -> Matrix:
    """`value` times the identity."""
    out = empty(like, rows, columns)
    for i in range(rows):
        for column in range(0, columns, LANES):
            store(_row(out, i), column, splat(0.0))
        if i < columns:
            out[i, i] = value
    return out


@compiled
def combine(out: Matrix, alpha: float, a: Matrix, beta: float, b: Matrix) -> Matrix:
    """out = alpha a + beta b. It may be a or b."""
    for i in range(out.rows):
        to, left, right = _row(out, i), _row(a, i), _row(b, i)
        if b.columns < out.columns:
            shift = splat(beta * right[0])
            for column in range(0, out.columns, LANES):
                store(to, column, fma(alpha, load(left, column), shift))
        else:
            for column in range(0, out.columns, LANES):
                store(to, column, fma(alpha, load(left, column), beta * load(right, column)))
    return out


@compiled
def add_pairs(
    out: Matrix, alpha: float, a: Matrix, b: Matrix, beta: float, c: Matrix, d: Matrix
) -> None:
    """out += alpha (a + b) + beta (c + d), in one pass."""
    for i in range(out.rows):
        to, p, q, r, s = _row(out, i), _row(a, i), _row(b, i), _row(c, i), _row(d, i)
        for column in range(0, out.columns, LANES):
            first = fma(alpha, load(p, column) + load(q, column), load(to, column))
            store(to, column, fma(beta, load(r, column) + load(s, column), first))


@compiled
def squared_norm(m: Matrix) -> float:
    summed = splat(0.0)
    for i in range(m.rows):
        for column in range(0, m.columns, LANES):
            entries = first_lanes(load(_row(m, i), column), m.columns - column)
            summed = fma(entries, entries, summed)
    return total(summed)


@inlined
def add_row(m: Matrix, i: int, keep: float, factor: float, source: Matrix, j: int) -> None:
    """Row i of m = keep times itself + factor times row j of source."""
    to, row = _row(m, i), _row(source, j)
    for column in range(0, m.columns, LANES):
        store(to, column, fma(factor, load(row, column), keep * load(to, column)))


@compiled
def multiply_entries(out: Matrix, a: Matrix, b: Matrix) -> Matrix:
    """out = a * b, entry by entry. The rows of b repeat if it has fewer."""
    for i in range(out.rows):
        to, left, right = _row(out, i), _row(a, i), _row(b, i % b.rows)
        for column in range(0, out.columns, LANES):
            factor = splat(right[0]) if b.columns < out.columns else load(right, column)
            store(to, column, load(left, column) * factor)
    return out


@compiled
def row_means(x: Matrix) -> Matrix:
    out, last = empty(x, x.rows, 1), (x.columns - 1) & -LANES
    for i in range(x.rows):
        row = _row(x, i)
        a, b = first_lanes(load(row, last), x.columns - last), splat(0.0)
        for column in range(0, last - LANES, 2 * LANES):
            a, b = a + load(row, column), b + load(row, column + LANES)
        if last & LANES:
            a = a + load(row, last - LANES)
        store(_row(out, i), 0, first_lanes(splat(total(a + b) / x.columns), 1))
    return out


@compiled
def _dgemm(out: Matrix, keep: float, factor: float, a: Matrix, b: Matrix, form: int) -> None:
    """out = keep out + factor a @ b, or b.T by `form`. BLAS sees transposes, so a and b swap."""
    call(as_pointer_to(np.int64, a.arena)[_DGEMM], (
        by_reference(np.uint8, form), by_reference(np.uint8, _NO),
        by_reference(np.int32, out.columns), by_reference(np.int32, out.rows),
        by_reference(np.int32, a.columns), by_reference(np.float64, factor),
        b.data, by_reference(np.int32, _stride(b.columns)),
        a.data, by_reference(np.int32, _stride(a.columns)), by_reference(np.float64, keep),
        out.data, by_reference(np.int32, _stride(out.columns)),
    ))  # fmt: skip


@inlined
def _has_blas(m: Matrix, size: int) -> bool:
    return size >= _BLAS_SIZE and as_pointer_to(np.int64, m.arena)[_DGEMM] != 0


@inlined
def _put(to: Pointer, column: int, add: bool, factor: float, value: Any) -> None:
    store(to, column, fma(factor, value, load(to, column)) if add else factor * value)


@inlined
def _multiply_rows(
    out: Matrix, add: bool, factor: float, a: Matrix, b: Matrix, i: int, begin: int, end: int
) -> None:
    """Rows i and i + 1, in some columns. Two rows by four vectors keep the multiply-adds busy."""
    whole, stride = (end + LANES - 1) & -(4 * LANES), _stride(b.columns)
    pair = i + 1 < a.rows
    top, bottom, up, down = _row(a, i), _row(a, i + pair), _row(out, i), _row(out, i + pair)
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
        top, bottom, end = _row(a, i), _row(a, i2), i2 + 1 if symmetric else b.rows
        for j in range(0, end, 4):
            j2, j3, j4 = min(j + 1, end - 1), min(j + 2, end - 1), min(j + 3, end - 1)
            one, two, three, four = _row(b, j), _row(b, j2), _row(b, j3), _row(b, j4)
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


@compiled
def transposed(m: Matrix) -> Matrix:
    out = diagonal(m, m.columns, m.rows, 0.0)
    for i in range(m.rows):
        for j in range(m.columns):
            out[j, i] = m[i, j]
    return out


@compiled
def normals(like: Matrix, rows: int, generators: Pointer, first: int, count: int) -> Matrix:
    """Standard normals for `like`'s columns, which `count` generators from `first` on share."""
    # A generator writes whole pairs of vectors, so a spare row takes what runs over.
    out, share = empty(like, rows + 2, like.columns), like.columns // count
    for i in range(rows):
        for part in range(count):
            generator = at(generators, 4 * LANES * (first + part))
            fill_normals(generator, at(_row(out, i), part * share), share)
    return rows_of(out, 0, rows)


@inlined
def apply(address: int, x: Matrix, rows: int, time: float, constants: Pointer) -> Matrix:
    """The C function of `vector_formulas` at this address, on each column of x."""
    out = empty(x, rows, x.columns)
    call(address, (x.data, out.data, _stride(x.columns), x.rows, x.columns, time, constants))
    return out


@inlined
def _sum(a: Matrix, b: Matrix) -> Matrix:
    return combine(empty(a, a.rows, a.columns), 1.0, a, 1.0, b)


@inlined
def _difference(a: Matrix, b: Matrix) -> Matrix:
    return combine(empty(a, a.rows, a.columns), 1.0, a, -1.0, b)


@inlined
def _multiple(a: float, b: Matrix) -> Matrix:
    return combine(empty(b, b.rows, b.columns), a, b, 0.0, b)


@inlined
def _by_entries(a: Matrix, b: Matrix) -> Matrix:
    return multiply_entries(empty(a, a.rows, a.columns), a, b)


@inlined
def _product(a: Matrix, b: Matrix) -> Matrix:
    return multiply(empty(a, a.rows, b.columns), False, 1.0, a, b)


def _define(symbol: Any, left: types.Type, function: Any) -> None:
    @type_callable(symbol)
    def typing(_: Any) -> Any:
        return lambda a, b: _MATRIX if (a, b) == (left, _MATRIX) else None

    @lower_builtin(symbol, type(left), _MatrixType)
    def lowering(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return function.emit(context, builder, signature.args, arguments)


_define(operator.add, _MATRIX, _sum)
_define(operator.sub, _MATRIX, _difference)
_define(operator.mul, types.float64, _multiple)
_define(operator.mul, _MATRIX, _by_entries)
_define(operator.matmul, _MATRIX, _product)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _MatrixType

    def resolve_T(self, _: Any) -> Any:
        return _MATRIX


@lower_getattr(_MatrixType, "T")
def _transpose(context: Any, builder: Any, kind: Any, matrix: Any) -> Any:
    return transposed.emit(context, builder, (kind,), [matrix])
