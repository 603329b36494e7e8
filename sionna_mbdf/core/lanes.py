"""Reductions and selections along the first axis of a tensor in lane layout."""

from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops

from . import backend
from .backend import Tensor

Reduce = Callable[[Tensor], Tensor]


def constant(values: Any, like: Tensor, trailing: int = 2, dtype: str | None = None) -> Tensor:
    """A table with `trailing` axes of size one appended, in the dtype of `like`."""
    table = np.asarray(values)
    table = table.reshape(table.shape + (1,) * trailing)
    return backend.follow(backend.convert(table, dtype or backend.dtype_of(like)), like)


def counting(x: Tensor) -> Tensor:
    """0, 1, 2, ... along the first axis, ready to broadcast against `x`."""
    return constant(np.arange(x.shape[0]), x, len(x.shape) - 1, "int32")


def stored(x: Tensor) -> Tensor:
    """`x`, computed once however often it is used."""
    return backend.barrier(x)[0]


def total(x: Tensor) -> Tensor:
    """Sum over the first axis."""
    return ops.sum(x, axis=0)


def largest(x: Tensor) -> Tensor:
    """Maximum over the first axis."""
    return ops.max(x, axis=0)


def first_largest(x: Tensor) -> Tensor:
    """Index of the first maximum along the first axis; valid even if `x` holds NaN."""
    x = ops.stop_gradient(x)
    return ops.min(ops.where(x == largest(x), counting(x), x.shape[0] - 1), axis=0)


def pick(x: Tensor, index: Tensor) -> Tensor:
    """`x[index]` lane by lane, where `index` broadcasts against `x[0]`.

    A tree of selections: unlike a gather it vectorises, and so does its gradient.
    """
    while x.shape[0] > 1:
        skip = x.shape[0] // 2
        upper = index >= skip
        x = ops.where(upper, x[skip:], x[: x.shape[0] - skip])
        index = ops.where(upper, index - skip, index)
    return x[0]


def merge_axes(x: Tensor) -> Tensor:
    """Merge the first two axes."""
    return ops.reshape(x, (x.shape[0] * x.shape[1], *ops.shape(x)[2:]))


def spread(x: Tensor, like: Tensor) -> Tensor:
    """Broadcast `x` to the shape of `like`."""
    return ops.broadcast_to(x, ops.shape(like))
