"""Bits picked from a longer word, as puncturing and rate matching do."""

import numpy as np
from keras import ops

from ..backend import Tensor
from ..core import lanes


def columns(x: Tensor, index: np.ndarray) -> Tensor:
    """`x[..., index]`."""
    return ops.take(x, lanes.constant(index, x, 0, "int32"), axis=len(x.shape) - 1)


def padded(x: Tensor, size: int) -> Tensor:
    """`x` with zeros appended until its last axis has `size` entries."""
    missing = size - x.shape[-1]
    return ops.pad(x, [(0, 0)] * (len(x.shape) - 1) + [(0, missing)]) if missing else x


class Selection:
    """The distinct places `index` of a word of `length` bits."""

    def __init__(self, index: np.ndarray, length: int) -> None:
        self._index = index
        self._sources = np.full(length, len(index))
        self._sources[index] = np.arange(len(index))

    def pick(self, word: Tensor) -> Tensor:
        """The LLRs of the selected bits."""
        return columns(word, self._index)

    def spread(self, picked: Tensor) -> Tensor:
        """The LLRs of the whole word, with zeros for the other bits."""
        return columns(padded(picked, len(self._index) + 1), self._sources)
