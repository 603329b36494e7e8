"""From the user's broadcast batch dimensions to tiles in lane layout, and back.

Batch axes along which the channel changes are flattened to N, and those along which only
the received vector changes to T. A kernel sees channel operands with T = 1, so whatever it
derives from the channel alone is computed once for all T vectors.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from keras import ops

from ... import backend
from ...backend import Tensor
from . import lanes
from .pair import Pair

Size = Any  # an int, or a scalar tensor if the size is unknown while tracing

_SIMD_WIDTH = 16  # the floats in the widest vector register of a CPU


class Operand(NamedTuple):
    """A kernel input: batch axes followed by `rank` axes of its own."""

    tensor: Tensor
    rank: int
    per_channel: bool = True


def _min(a: Size, b: Size) -> Size:
    return min(a, b) if isinstance(a, int) and isinstance(b, int) else ops.minimum(a, b)


def _max(a: Size, b: Size) -> Size:
    return max(a, b) if isinstance(a, int) and isinstance(b, int) else ops.maximum(a, b)


def _parts(length: Size, limit: Size) -> tuple[Size, Size]:
    """Number and size of equal parts, of about `limit` at most, that cover `length`.

    The size is an odd multiple of the SIMD width where it can be. Rows whose length is a
    power of two all fall into the same cache sets, which halves the speed.
    """
    count = _max((length + limit - 1) // limit, 1)
    size = ((length + count - 1) // count + _SIMD_WIDTH - 1) // (
        2 * _SIMD_WIDTH
    ) * 2 * _SIMD_WIDTH + _SIMD_WIDTH
    size = _min(_min(size, limit), length)
    return _max((length + size - 1) // _max(size, 1), 1), size


def batch_shape(operands: Sequence[Operand]) -> list[Size]:
    """The broadcast batch shape, with plain ints wherever the size is known."""
    shapes = [backend.shape_of(x)[: len(x.shape) - rank] for x, rank, _ in operands]
    result: list[Size] = []
    for axis in range(-max(map(len, shapes)), 0):
        sizes = [shape[axis] for shape in shapes if len(shape) >= -axis]
        known = [n for n in sizes if isinstance(n, int) and n != 1]
        size = known[0] if known else 1
        for unknown in [] if known else [n for n in sizes if not isinstance(n, int)]:
            size = unknown if isinstance(size, int) else ops.where(unknown == 1, size, unknown)
        result.append(size)
    return result


class _Layout:
    """Maps batch axes to [rows, vectors]: a row is a channel with up to `limit` vectors."""

    def __init__(self, operands: Sequence[Operand], limit: int) -> None:
        self.batch = batch_shape(operands)
        axes = range(len(self.batch))
        channel = [self._sizes(x) for x in operands if x.per_channel]
        outer = [a for a in axes if any(sizes[a] != 1 for sizes in channel)]
        inner = [a for a in axes if a not in outer]
        self.outer, self.axes = outer, outer + inner
        self.channels = math.prod(self.batch[a] for a in outer)
        self.vectors = math.prod(self.batch[a] for a in inner)
        self.repeats, self.width = _parts(self.vectors, limit)
        self.rows = self.channels * self.repeats
        self.tiles, self.height = _parts(self.rows, _max(limit // _max(self.width, 1), 1))
        # The innermost axis is the one that gets vectorised, so it should be the longer one.
        known = isinstance(self.width, int)
        rows = self.height if isinstance(self.height, int) else limit // self.width if known else 0
        self.vectors_last = not known or self.width > rows

    def _sizes(self, operand: Operand) -> tuple[int | None, ...]:
        sizes = tuple(operand.tensor.shape)[: len(operand.tensor.shape) - operand.rank]
        return (1,) * (len(self.batch) - len(sizes)) + sizes

    def is_common(self, operand: Operand) -> bool:
        """Whether one value of the operand serves the whole batch."""
        return operand.per_channel and all(size == 1 for size in self._sizes(operand))

    def flatten(self, operand: Operand) -> Tensor:
        """[rows, vectors, ...], with 1 for an axis along which the operand does not change."""
        x, rank, per_channel = operand
        item_shape = tuple(x.shape)[len(x.shape) - rank :]
        if self.is_common(operand):
            return ops.reshape(x, (1, 1, *item_shape))
        sizes = [n if a in self.outer or not per_channel else 1 for a, n in enumerate(self.batch)]
        x = ops.broadcast_to(x, (*sizes, *item_shape))
        x = ops.transpose(x, (*self.axes, *range(len(sizes), len(x.shape))))
        x = ops.reshape(x, (self.channels, 1 if per_channel else self.vectors, *item_shape))
        if isinstance(self.repeats, int) and self.repeats == 1:
            return x
        if per_channel:
            x = ops.broadcast_to(x, (self.channels, self.repeats, *item_shape))
            return ops.reshape(x, (self.rows, 1, *item_shape))
        missing = (self.channels, self.repeats * self.width - self.vectors, *item_shape)
        x = ops.concatenate([x, ops.zeros(missing, backend.dtype_of(x))], axis=1)
        return ops.reshape(x, (self.rows, self.width, *item_shape))

    def restore(self, x: Tensor) -> Tensor:
        """Undo `flatten` for a result."""
        item_shape = tuple(x.shape)[2:]
        x = ops.reshape(x, (self.channels, self.repeats * self.width, *item_shape))[
            :, : self.vectors
        ]
        x = ops.reshape(x, (*(self.batch[a] for a in self.axes), *item_shape))
        back = [self.axes.index(a) for a in range(len(self.axes))]
        return ops.transpose(x, (*back, *range(len(back), len(x.shape))))

    def to_lanes(self, x: Tensor) -> Tensor | Pair:
        """Move the first two axes of a tile to the end; a complex tile becomes a `Pair`."""
        axes = (*range(2, len(x.shape)), *((0, 1) if self.vectors_last else (1, 0)))
        if "complex" in backend.dtype_of(x):
            return Pair.of(x).map(ops.transpose, axes).materialize()
        x = lanes.as_index(x) if backend.dtype_of(x) == "int32" else x
        return lanes.materialize(ops.transpose(x, axes))

    def from_lanes(self, x: Tensor | Pair) -> Tensor:
        """Undo `to_lanes`."""
        if isinstance(x, Pair):
            return x.map(self.from_lanes).to_complex()
        rank = len(x.shape) - 2
        first = (rank, rank + 1) if self.vectors_last else (rank + 1, rank)
        x = ops.transpose(lanes.materialize(x), (*first, *range(rank)))
        return ops.cast(x, "int32") if backend.dtype_of(x) == "int64" else x


def apply(
    kernel: Callable[..., Tensor | Pair],
    operands: Mapping[str, Operand],
    dtype: str,
    tile: int,
    key: Hashable = None,
) -> Tensor:
    """Run `kernel(**operands)` in lane layout, about `tile` vectors at a time.

    The result has the broadcast batch axes followed by the kernel's own. `kernel` must read
    no variable: pass weights as operands without batch axes. `torch.compile` reaches it only if
    it has a `key`, which must be equal only for kernels that compute the same.
    """
    reference = next(iter(operands.values())).tensor
    compiled = key is not None and backend.in_torch_compile()
    layout = _Layout(list(operands.values()), tile * backend.tile_scale(reference, compiled))
    common = {k: layout.flatten(x) for k, x in operands.items() if layout.is_common(x)}
    tiled = {k: layout.flatten(x) for k, x in operands.items() if k not in common}

    def run(*tensors: Tensor) -> Tensor:
        named = zip([*tiled, *common], map(layout.to_lanes, tensors), strict=True)
        return layout.from_lanes(kernel(**dict(named)))

    inputs = list(tiled.values()), list(common.values())
    each = (
        backend.torch_kernel(run, (key, *tiled, *common, layout.vectors_last)) if compiled else run
    )
    return layout.restore(backend.map_tiles(each, *inputs, layout.tiles, layout.height, dtype))
