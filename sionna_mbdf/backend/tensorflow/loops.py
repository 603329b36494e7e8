"""Loops over slots and over tiles."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import tensorflow as tf

from ..common import Tensor, Tensors, dtype_of
from .compilers import under_xla
from .gradients import pull_back, with_gradient
from .tensors import with_shape


def tile_scale(reference: Tensor, compiled: bool = False) -> int:
    """How many cache-sized tiles to process at once.

    Compiled CPU code is fastest on tiles that fit in the cache. Where each operation has a
    cost of its own (a dispatch, a kernel launch), tiles must be larger to spread it.
    """
    if tf.config.get_visible_devices("GPU"):
        return 256
    if tf.executing_eagerly():
        return 32
    return 1 if under_xla() else 16


def keeps_all_tiles() -> bool:
    """Whether `map_tiles` would now keep every intermediate result for a gradient."""
    return False


def if_any(flags: Tensor, work: Callable[[], Any], otherwise: Any) -> Any:
    """`work()` if any of the `flags` holds. It must also be right where none does."""
    return tf.cond(tf.reduce_any(flags), work, lambda: otherwise)


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], state: Any, inputs: Any, dtypes: Sequence[str]
) -> tuple[Any, list[Tensor]]:
    """Run `state, outputs = step(state, inputs[i])` along axis 0, and stack the outputs.

    Unlike `keras.ops.scan`, the outputs (one per entry of `dtypes`) may have any shape.
    """
    first = keras.tree.flatten(inputs)[0]

    def at(i: Any) -> Any:
        return keras.tree.map_structure(lambda x: tf.gather(x, i), inputs)

    def body(i: Tensor, old: Any, arrays: list[Any]) -> tuple[Tensor, Any, list[Any]]:
        new, outputs = step(old, at(i))
        new = tf.nest.map_structure(lambda a, b: with_shape(a, b.shape), new, old)
        return i + 1, new, [a.write(i, x) for a, x in zip(arrays, outputs, strict=True)]

    count = first.shape[0] if first.shape[0] is not None else tf.shape(first)[0]
    empty = [tf.TensorArray(dtype, size=count) for dtype in dtypes]
    _, state, arrays = tf.while_loop(
        lambda i, *_: i < count,
        body,
        (tf.constant(0), state, empty),
        maximum_iterations=count,
        parallel_iterations=2,
    )
    stacked = [a.stack() for a in arrays]
    return state, [with_shape(x, (first.shape[0], *x.shape[1:])) for x in stacked]


def scan_recomputed(
    step: Callable[..., Tensors], state: Tensors, inputs: Tensor, shared: Tensors, dtype: str
) -> Tensor:
    """Run `output, *state = step(inputs[i], state, shared)` along axis 0; stack the outputs.

    Under XLA the gradient is a second loop that runs each step again, from last to first:
    TensorFlow's own gradient of such a loop does not compile if the batch size is unknown.
    `step` must read no variable, and `inputs` get no gradient.
    """
    size = len(state)

    def run(args: Tensors, keep_states: bool) -> list[Tensor]:
        def body(old: Tensors, x: Tensor) -> tuple[Tensors, Tensors]:
            output, *new = step(x, old, args[size:])
            return new, old if keep_states else [output]

        dtypes = [dtype_of(x) for x in state] if keep_states else [dtype]
        return scan(body, list(args[:size]), inputs, dtypes)[1]

    def backward(args: Tensors, upstream: Tensors) -> Tensors:
        args = [tf.stop_gradient(x) for x in args]

        def body(sums: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
            x, pull, *old = row
            found = pull_back(
                lambda *a: step(x, a[:size], a[size:]), [*old, *args[size:]], [pull, *sums[:size]]
            )
            totals = [a + b for a, b in zip(sums[size:], found[size:], strict=True)]
            return [*found[:size], *totals], []

        rows = [tf.reverse(x, [0]) for x in (inputs, upstream[0], *run(args, True))]
        sums, _ = scan(body, [tf.zeros_like(x) for x in args], rows, [])
        return [None if x.dtype.is_integer else g for x, g in zip(args, sums, strict=True)]

    if not under_xla():
        return run([*state, *shared], False)[0]
    return with_gradient(lambda *args: run(args, False)[0], backward, [*state, *shared])


def map_tiles(
    function: Callable[..., Tensor],
    tiled: Tensors,
    shared: Tensors,
    count: Any,
    size: Any,
    dtype: str,
) -> Tensor:
    """Apply `function(*tiles, *shared)` to `count` tiles of `size` rows; join the results.

    On TensorFlow the gradient recomputes each tile, so that training needs the working
    memory of one tile only. `function` must read no variable.
    """
    if isinstance(count, int) and count == 1:
        return function(*tiled, *shared)
    length = tiled[0].shape[0] if tiled[0].shape[0] is not None else tf.shape(tiled[0])[0]
    split_at = len(tiled)

    def rows() -> Tensor:
        return tf.reshape(tf.range(count * size), [count, size])

    def cut(tensors: Tensors, index: Tensor) -> list[Tensor]:
        # The last tile is filled up with copies of the last row.
        return [tf.gather(x, tf.minimum(index, length - 1)) for x in tensors]

    def merge(x: Tensor) -> Tensor:
        flat = tf.reshape(x, [count * size, *keras.ops.shape(x)[2:]])
        return with_shape(flat[:length], (tiled[0].shape[0], *x.shape[2:]))

    def forward(*args: Tensor) -> Tensor:
        def step(state: Any, index: Tensor) -> tuple[Any, Tensors]:
            return state, [function(*cut(args[:split_at], index), *args[split_at:])]

        return merge(scan(step, (), rows(), [dtype])[1][0])

    def backward(args: Tensors, upstream: Tensors) -> Tensors:
        def step(sums: Tensors, index: Tensor) -> tuple[Tensors, Tensors]:
            (tile,) = cut(upstream, index)
            inside = tf.reshape(index < length, [-1] + [1] * (tile.shape.rank - 1))
            inputs = [*cut(args[:split_at], index), *args[split_at:]]
            found = pull_back(function, inputs, [tf.where(inside, tile, tf.zeros_like(tile))])
            return [a + b for a, b in zip(sums, found[split_at:], strict=True)], found[:split_at]

        zeros = [tf.zeros_like(x) for x in args[split_at:]]
        sums, parts = scan(step, zeros, rows(), [x.dtype for x in args[:split_at]])
        gradients = [*map(merge, parts), *sums]
        return [None if x.dtype.is_integer else g for x, g in zip(args, gradients, strict=True)]

    if "float" not in dtype:
        return forward(*tiled, *shared)
    return with_gradient(forward, backward, [*tiled, *shared])
