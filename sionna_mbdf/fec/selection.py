"""Bits picked from a longer word, as puncturing and rate matching do."""

import numpy as np
from keras import ops

from ..backend import Tensor
from ..engines.tensor import lanes


def columns(x: Tensor, index: np.ndarray) -> Tensor:
    """`x[..., index]`, by way of a matrix, on which PyTorch is several times as fast."""
    places = lanes.constant(index.ravel(), x, 0, "int32")
    taken = ops.take(ops.reshape(x, (-1, x.shape[-1])), places, axis=1)
    return ops.reshape(taken, (*ops.shape(x)[:-1], *index.shape))


def rows(x: Tensor, index: Tensor) -> Tensor:
    """`x[index]`, by way of a second axis, for which TensorFlow's gradient is a plain tensor."""
    return ops.squeeze(ops.take(ops.expand_dims(x, 0), index, axis=1), 0)


def padded(x: Tensor, size: int) -> Tensor:
    """`x` with zeros appended until its last axis has `size` entries."""
    missing = size - x.shape[-1]
    return ops.pad(x, [(0, 0)] * (len(x.shape) - 1) + [(0, missing)]) if missing else x


class Selection:
    """The places `index` of a word of `length` bits. A place may be picked several times."""

    def __init__(self, index: np.ndarray, length: int) -> None:
        self._index, self._sources = index, []
        left = np.arange(len(index))
        while len(left):
            places, firsts = np.unique(index[left], return_index=True)
            self._sources.append(np.full(length, len(index), np.int32))
            self._sources[-1][places] = left[firsts]
            left = np.delete(left, firsts)

    def pick(self, word: Tensor) -> Tensor:
        """The LLRs of the selected bits."""
        return columns(word, self._index)

    def spread(self, picked: Tensor) -> Tensor:
        """The LLRs of the whole word: the sum of a bit's own, or zero."""
        picked = padded(picked, len(self._index) + 1)
        first, *others = (columns(picked, sources) for sources in self._sources)
        return sum(others, first)
