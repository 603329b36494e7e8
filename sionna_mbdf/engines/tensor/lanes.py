"""Reductions and selections along the first axis of a tensor in lane layout.

Every reduction calls `materialize` on its result, so its callers need not.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from keras import ops

from ... import backend
from ...backend import Tensor, dtype_of

Reduce = Callable[..., Tensor]

# Under XLA, a reduction of at most this many terms is unrolled; see `_fold`.
_MAX_UNROLLED_TERMS = 160


def constant(values: Any, like: Tensor, trailing: int = 2, dtype: str | None = None) -> Tensor:
    """A table with `trailing` axes of size one appended, in the dtype of `like`.

    For "int32" it has the dtype of `as_index`.
    """
    dtype = backend.index_dtype() if dtype == "int32" else dtype
    table = np.asarray(values)
    table = table.reshape(table.shape + (1,) * trailing)
    return backend.constant(table, dtype or dtype_of(like), like)


def as_index(x: Tensor) -> Tensor:
    """`x` in the dtype that all integers in lane layout have."""
    return ops.cast(x, backend.index_dtype())


def row_index(x: Tensor) -> Tensor:
    """0, 1, 2, ... along the first axis, ready to broadcast against `x`."""
    return constant(np.arange(x.shape[0]), x, len(x.shape) - 1, "int32")


def materialize(x: Tensor) -> Tensor:
    """`x`, behind an optimisation barrier, so that it is computed once and kept in memory.

    XLA would otherwise compute it again inside every operation that uses it.
    """
    return backend.barrier(x)[0]


def materialize_together(*tensors: Tensor) -> Sequence[Tensor]:
    """`materialize` tensors of one shape and dtype in one XLA kernel, which compiles faster."""
    if not backend.under_xla() or len({tuple(x.shape) for x in tensors}) > 1:
        return backend.barrier(*tensors)
    return ops.unstack(materialize(ops.stack(tensors)))


def _rows(x: Any, count: int) -> Sequence[Any]:
    """The rows, each with a first axis of size one. Dropping that axis slows XLA's compiler."""
    if x.shape[0] == 1:
        return [x] * count
    return x.rows() if hasattr(x, "rows") else ops.split(x, count)


def _each(function: Reduce, x: Any) -> Any:
    return x.map(function) if hasattr(x, "rows") else function(x)


def _fold(
    combine: Callable[[Any, Any], Any], reduce: Reduce, term: Callable[..., Any], operands: Any
) -> Any:
    """Reduce `term(*operands)` over the first axis, which all operands (tensors or pairs) have.

    XLA on CPU hands a reduction to a library and first stores all its terms, broadcasts
    included. It fuses a chain of elementwise operations, which is several times faster.
    """
    count = max(x.shape[0] for x in operands)
    if not backend.under_xla() or count > _MAX_UNROLLED_TERMS:
        return _each(reduce, term(*operands))
    rows = zip(*(_rows(x, count) for x in operands), strict=True)
    result = functools.reduce(combine, itertools.starmap(term, rows))
    return _each(lambda x: ops.squeeze(x, 0), result)


def total(*operands: Any, of: Callable[..., Any] = lambda x: x) -> Any:
    """The sum of the elementwise function `of(*operands)` over the first axis."""
    result = _fold(operator.add, lambda x: ops.sum(x, axis=0), of, operands)
    return result.materialize() if hasattr(result, "rows") else materialize(result)


def largest(*operands: Tensor, of: Callable[..., Tensor] = lambda x: x) -> Tensor:
    """The maximum of the elementwise function `of(*operands)` over the first axis."""
    return materialize(_largest(*operands, of=of))


def _largest(*operands: Tensor, of: Callable[..., Tensor] = lambda x: x) -> Tensor:
    return _fold(lambda a, b: ops.where(b > a, b, a), _maximum, of, operands)


def _maximum(x: Tensor) -> Tensor:
    return x[0] if 0 in x.shape else ops.max(x, axis=0)  # Keras refuses an empty batch


def first_largest(x: Tensor) -> Tensor:
    """Index of the first maximum along the first axis; valid even if `x` holds NaN."""
    x, last = ops.stop_gradient(x), x.shape[0] - 1
    top = largest(x) if last > 16 else _largest(x)
    from_end = _largest(x, last - row_index(x), of=lambda v, rest: ops.where(v == top, rest, 0))
    return materialize(last - from_end)


def picker(index: Tensor, size: int) -> Callable[[Tensor], Tensor]:
    """The function `x[index]`, lane by lane, for `x` [size] whose rows broadcast against `index`.

    Compiled, it is a tree of selections: unlike a gather that vectorises, and so does its gradient.
    """
    if not backend.fused() and size > 2:
        return functools.partial(backend.take, index=ops.clip(index, 0, size - 1))
    levels, rest = [], index
    while size > 1:
        skip = size // 2
        levels.append(rest >= skip)
        size -= skip
        rest = ops.where(levels[-1], rest - skip, rest) if size > 1 else None

    def select(x: Tensor) -> Tensor:
        rows = x
        for upper in levels:
            skip, odd = divmod(rows.shape[0], 2)
            low, high = (rows[: skip + 1], rows[skip:]) if odd else ops.split(rows, 2)
            rows = ops.where(upper, high, low)
        return ops.squeeze(rows, 0)

    return select


def pick(x: Tensor, index: Tensor) -> Tensor:
    """`x[index]` lane by lane; see `picker`."""
    return picker(index, x.shape[0])(x)


def merge_axes(x: Tensor, first: int = 0) -> Tensor:
    """Merge the axis `first` with the next one."""
    shape = ops.shape(x)
    return ops.reshape(x, (*shape[:first], shape[first] * shape[first + 1], *shape[first + 2 :]))
