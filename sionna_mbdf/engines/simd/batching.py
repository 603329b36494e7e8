"""From broadcast batch dimensions to rows of the operands, without copying any."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .control import blocks, differentiating, lane_rows, loop, tasks, unrolled, var
from .duals import exclusive
from .functions import any_lane, minimum
from .target import WIDTH
from .values import Value, cast

Shape = tuple[int, ...]

# Row indices are int32, with room for the padding of the last block.
_MAX_VECTORS = 2**31 - 2**16
# The most consecutive vectors that one lane takes in one task.
_MAX_TURNS = 64


class Batch(NamedTuple):
    """A walk over `count` vectors, in which those that share a channel follow each other.

    Each row of `axes` holds the size of an axis and then each operand's stride along it. A lane
    takes `turns` consecutive vectors, and `shared` says whether a channel serves several.
    """

    axes: Any
    count: Any
    turns: Any
    shared: Any


@functools.lru_cache(256)
def arrange(shapes: Sequence[Shape], num_channels: int) -> Batch:
    """The walk over operands of these batch `shapes`; the first `num_channels` are the channel.

    The last is the output. Sizes that were unknown while tracing are checked here.
    """
    whole = shapes[-1]
    if any(n not in (1, m) for s in shapes for n, m in zip(s[::-1], whole[::-1], strict=False)):
        raise ValueError(f"batch dimensions must be equal or 1, got {list(shapes[:-1])}")
    count = math.prod(whole)
    if count > _MAX_VECTORS:
        raise ValueError(f"a call takes at most {_MAX_VECTORS} vectors, got the batch {whole}")
    padded = [(1,) * (len(whole) - len(shape)) + shape for shape in shapes]
    table = [
        [size, *(math.prod(shape[a + 1 :]) * (shape[a] > 1) for shape in padded)]
        for a, size in enumerate(whole)
        if size > 1
    ]
    outer = [row for row in table if any(row[1 : 1 + num_channels])]
    inner = [row for row in table if row not in outer]
    axes = [[1] + [0] * len(shapes)]
    for size, *strides in outer + inner:
        merges = axes[-1][0] == 1 or axes[-1][1:] == [size * stride for stride in strides]
        axes.append([size * (axes.pop()[0] if merges else 1), *strides])
    run = math.prod(row[0] for row in inner)
    most = max(1, min(_MAX_TURNS, count // (8 * WIDTH)))
    turns = max(n for n in range(1, most + 1) if run % n == 0)
    return Batch(np.array(axes, np.int64), np.int64(count), np.int64(turns), np.int64(run > 1))


def walk(batch: Batch, num_operands: int) -> Iterator[list[Value]]:
    """In a kernel, the loop over the batch. Each turn gives the rows of the operands."""
    turns = 1 if differentiating() else batch.turns  # one turn keeps the tape in the CPU cache
    runs = batch.count // turns
    for task in tasks(blocks(runs)):
        first = lane_rows(task, runs) * turns
        for turn in unrolled(turns):
            rest = var(minimum(first + turn, batch.count - 1))
            rows = [var(0, "int32") for _ in range(num_operands)]
            for back in loop(1, batch.axes.shape[0]):
                axis = batch.axes[batch.axes.shape[0] - back]
                quotient = rest // axis[0]
                for i, row in enumerate(rows):
                    row += (rest - quotient * axis[0]) * axis[1 + i]
                rest.set(quotient)
            yield [row + rest * batch.axes[0, 1 + i] for i, row in enumerate(rows)]


class Change:
    """Tells whether a row differs from the previous turn's in any lane. Make it before the loop."""

    def __init__(self) -> None:
        self._last = var(-1, "int32")

    def __call__(self, row: Value) -> Any:
        if differentiating():
            return True
        changed = any_lane(row != self._last)
        self._last.set(cast(row, "int32"))
        return changed


def rows_of(x: np.ndarray, rank: int, batch: Batch | None = None) -> np.ndarray:
    """`x` with its batch axes as one, before `rank` others. The `batch` speeds up its gradient."""
    cut = x.ndim - rank
    rows = x.reshape(math.prod(x.shape[:cut]), *x.shape[cut:])
    return exclusive(rows, batch is not None and len(rows) == batch.count)
