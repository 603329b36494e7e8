"""Work that only some slots of a batch need, for the arrays of either engine.

NumPy works on those slots alone. Tensors keep their shapes, so there the whole batch is worked on
if any slot needs it. A state and the inputs are tuples and lists of arrays with the batch first.
"""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from .. import backend
from ..engines.arrays import Array, library, map_arrays


def where_needed(needed: Array, work: Callable[..., Any], state: Any, *inputs: Any) -> Any:
    """`work(state, *inputs)` for the slots that are `needed` [B], and `state` for the others."""
    if isinstance(needed, np.ndarray):
        rows = np.flatnonzero(needed)
        if len(rows) in (0, len(needed)):
            return work(state, *inputs) if len(rows) else state

        def scatter(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            old = old.copy()
            old[rows] = new
            return old

        return map_arrays(scatter, state, work(*map_arrays(lambda x: x[rows], (state, *inputs))))

    def select(old: Array, new: Array) -> Array:
        mask = keras.ops.reshape(needed > 0, (-1,) + (1,) * (len(old.shape) - 1))
        return backend.with_shape(library(old).where(mask, new, old), old.shape)

    return backend.if_any(
        needed > 0, lambda: map_arrays(select, state, work(state, *inputs)), state
    )


def repeat(count: int, needs: Callable[..., Array], work: Any, state: Any, *inputs: Any) -> Any:
    """`where_needed`, that many times, for the slots that `needs(state)` names."""

    def turn(state: Any, _: Any = None) -> tuple[Any, list[Array]]:
        return where_needed(needs(state), work, state, *inputs), []

    if not isinstance(inputs[0], np.ndarray):
        return backend.scan(turn, state, keras.ops.arange(count), [])[0]
    for _ in range(count):
        state = turn(state)[0]
    return state
