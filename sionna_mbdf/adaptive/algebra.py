"""Vectors and matrices of either engine, so that the recursion is written once.

They are a kernel's arrays, or tensors in lane layout. A kernel takes the entries one by one, and
tensors take them all at once. A kernel's result may reuse the memory of the first operand where a
function says "in place": go on with what is returned.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops

from ..engines import simd
from ..engines.elementwise import Number, cast, where
from ..engines.simd import Array, Complex, Value, dot, loop, scratch, tabulate, var
from ..engines.tensor import lanes, records
from ..engines.tensor.pair import Pair
from ..engines.tensor.steps import step
from ..mbdf.equations import WIDE
from ..mbdf.tensor import linear

Vector = Any
Matrix = Any


class StateArray:
    """A complex array in the `rows` of a kernel's state, from `at` on; real parts come first."""

    def __init__(self, rows: Array, at: Any, shape: tuple[Any, ...]) -> None:
        self._rows, self._at, self.shape, self._count = rows, at, shape, shape[0]
        for size in shape[1:]:
            self._count = self._count * size
        self.end = at + 2 * self._count

    def _row(self, index: tuple[Any, ...]) -> Any:
        row = index[0]
        for i, size in zip(index[1:], self.shape[1:], strict=True):
            row = row * size + i
        return self._at + row

    def __getitem__(self, index: tuple[Any, ...]) -> Complex:
        row = self._row(index)
        return Complex(self._rows[row], self._rows[row + self._count])

    def __setitem__(self, index: tuple[Any, ...], value: Complex) -> None:
        row = self._row(index)
        self._rows[row], self._rows[row + self._count] = value.re, value.im


class _Detached:
    """A read-only view of a kernel's array, whose entries are constants to a gradient."""

    def __init__(self, array: Array | StateArray) -> None:
        self._array, self.shape = array, array.shape

    def __getitem__(self, index: Any) -> Number:
        return simd.stop_gradient(self._array[index])


def _native(x: Any) -> bool:
    return isinstance(x, Array | StateArray | _Detached | Value)


def _entries(vectors: Any, i: Value) -> list[Any]:
    return [None if vector is None else vector[i] for vector in vectors]


def each(function: Callable[..., Any], *vectors: Vector) -> Any:
    """`function` of the entries; a vector for each of its results. Later operands may be `None`.

    If the entries are vectors in their turn, a tensor has their axis first, and a kernel last.
    """
    if not _native(vectors[0]):
        return step(function)(*vectors)
    count, results = vectors[0].shape[0], []
    for i in loop(count):
        outputs = function(*_entries(vectors, i))
        for value in outputs if isinstance(outputs, tuple) else [outputs]:
            is_complex = isinstance(value, Complex)
            results.append(scratch(count, (value.re if is_complex else value).dtype, is_complex))
            results[-1][i] = value
    return tuple(results) if isinstance(outputs, tuple) else results[0]


def each_in_place(function: Callable[..., Any], *vectors: Vector) -> Vector:
    """`each`, in place."""
    if not _native(vectors[0]):
        return function(*vectors)
    for i in loop(vectors[0].shape[0]):
        vectors[0][i] = function(*_entries(vectors, i))
    return vectors[0]


def total(*vectors: Vector, of: Callable[..., Number] = lambda x: x) -> Number:
    """The sum of a real function `of` the entries."""
    if not _native(vectors[0]):
        return lanes.total(of(*vectors))
    return _sum(vectors[0].shape[0], lambda i: of(*_entries(vectors, i)))


def _sum(count: Any, term: Callable[[Value], Value]) -> Value:
    result = var(0.0, WIDE)
    for i in loop(count):
        result += term(i)
    return result.get()


def length(x: Vector) -> Number:
    """The size of the first axis, as a real number."""
    return simd.cast(x.shape[0], WIDE) if _native(x) else float(x.shape[0])


def norm(vector: Vector) -> Number:
    """‖vector‖²."""
    return total(vector, of=lambda z: z.abs2())


def largest(vector: Vector) -> tuple[Number, Number]:
    """The largest entry of a real vector, and its first index."""
    if not _native(vector):
        return lanes.largest(vector), lanes.first_largest(vector)
    best = simd.Best(vector.dtype, "int32")
    for i in loop(vector.shape[0]):
        best.offer(vector[i], i)
    return best.merit.get(), best.along[0].get()


def pick(vector: Vector, index: Number) -> Number:
    """`vector[index]`, lane by lane."""
    return vector[index] if _native(vector) else lanes.pick(vector, index)


def look_up(table: Vector, index: Number) -> Number:
    """The entry of a complex `table` without lanes; the nearest, if `index` is out of range."""
    if _native(table):
        return table[simd.clip(index, 0, table.shape[0] - 1)]
    return table.map(ops.take, ops.clip(index, 0, len(table) - 1), 0)


def binary(digits: Vector, threshold: float) -> Number:
    """The integer whose bits, highest first, say which `digits` exceed the `threshold`."""
    if not _native(digits):
        bits = ops.cast(digits > threshold, "int32")
        places = 1 << np.arange(bits.shape[0])[::-1]
        return ops.sum(bits * lanes.constant(places, bits, len(bits.shape) - 1), axis=0)
    number = var(0, "int32")
    for i in loop(digits.shape[0]):
        number.set(number * 2 + cast(digits[i] > threshold, "int32"))
    return number.get()


def one_hot(like: Vector, index: Number, value: Number) -> Vector:
    """The complex vector with a real `value` at `index`, as long as the real vector `like`."""
    if _native(like):
        return tabulate(
            like.shape[0], lambda i: Complex(where(index == i, value, 0.0), value * 0.0)
        )
    real = ops.where(lanes.row_index(like) == index, value, 0.0)
    return Pair(real, ops.zeros_like(real))


def times(matrix: Matrix, vector: Vector) -> Vector:
    """matrix·vector."""
    if not _native(matrix):
        return linear.times(matrix, vector)
    height, width = matrix.shape
    return tabulate(height, lambda i: dot(0, width, lambda j: (matrix[i, j], vector[j]), WIDE))


def adjoint_times(matrix: Matrix, vector: Vector) -> Vector:
    """matrixᴴ·vector."""
    if not _native(matrix):
        return linear.adjoint_times(matrix, vector)
    height, width = matrix.shape
    return tabulate(
        width, lambda j: dot(0, height, lambda i: (matrix[i, j].conj(), vector[i]), WIDE)
    )


def plus_outer(matrix: Matrix, keep: Number, a: Vector, b: Vector, factor: Number) -> Matrix:
    """keep·matrix + factor·a·bᴴ, in place."""
    if not _native(matrix):
        return (
            matrix * keep + (a * factor).materialize()[:, None].times_conj(b[None])
        ).materialize()
    for i in loop(matrix.shape[0]):
        scaled = a[i] * factor
        for j in loop(matrix.shape[1]):
            matrix[i, j] = (matrix[i, j] * keep).plus_product(scaled, b[j].conj())
    return matrix


def plus_diagonal(matrix: Matrix, value: Number) -> Matrix:
    """matrix + value·I, in place."""
    if not _native(matrix):
        return matrix.plus_diagonal(value).materialize()
    for i in loop(matrix.shape[0]):
        matrix[i, i] = matrix[i, i] + value
    return matrix


def trace(matrix: Matrix) -> Number:
    """The real trace."""
    if not _native(matrix):
        return lanes.total(matrix.diagonal())
    return _sum(matrix.shape[0], lambda i: matrix[i, i].re)


def row_norms(matrix: Matrix) -> Vector:
    """The diagonal of matrix·matrixᴴ."""
    if not _native(matrix):
        return lanes.total(matrix.transpose().abs2())
    height, width = matrix.shape
    return tabulate(height, lambda i: _sum(width, lambda j: matrix[i, j].abs2()))


def column_norms(matrix: Matrix) -> Vector:
    """The diagonal of matrixᴴ·matrix."""
    if not _native(matrix):
        return lanes.total(matrix.abs2())
    height, width = matrix.shape
    return tabulate(width, lambda j: _sum(height, lambda i: matrix[i, j].abs2()))


def without_columns(matrix: Matrix, flags: Vector) -> Matrix:
    """A copy with zeros in the columns whose flag is one."""
    if not _native(matrix):
        return where(flags[None] > 0.0, 0.0, matrix).materialize()
    result = scratch(matrix.shape, WIDE, complex=True)
    for i in loop(matrix.shape[0]):
        for j in loop(matrix.shape[1]):
            result[i, j] = where(flags[j] > 0.0, 0.0, matrix[i, j])
    return result


def scale_and_load(matrix: Matrix | None, factor: Number, diagonal: Number, size: Any) -> Matrix:
    """The new matrix factor·matrix + diagonal·I of a given `size`. `None` is zero."""
    if not _native(diagonal):
        zero = lanes.constant(np.zeros((size, size)), diagonal) + ops.zeros_like(diagonal)
        return plus_diagonal(Pair(zero, zero) if matrix is None else matrix * factor, diagonal)
    result = scratch((size, size), WIDE, complex=True)
    for i in loop(size):
        for j in loop(size):
            result[i, j] = 0.0 if matrix is None else matrix[i, j] * factor
    return plus_diagonal(result, diagonal)


def detach(record: Any) -> Any:
    """A record of numbers, vectors and matrices as constants to a gradient."""

    def in_kernel(leaf: Any) -> Any:
        return simd.stop_gradient(leaf) if isinstance(leaf, Value) else _Detached(leaf)

    is_native = _native(records.leaves(record)[0])
    return records.map_leaves(in_kernel if is_native else ops.stop_gradient, record)


def skip_unless(condition: Number) -> Any:
    """A `with` block that a kernel skips if `condition` holds in no lane. Tensors always run it.

    So the block must work in place, and must change nothing in lanes where `condition` is false.
    """
    return simd.when(simd.any_lane(condition)) if _native(condition) else contextlib.nullcontext()
