"""The groups of streams that each decoder serves, and their part of a detector's LLRs.

The LLRs are [...,T,K,m], with zeros where a stream has fewer than m bits per symbol. A group's part
has the same axes, and no unused places.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from keras import ops

from ..backend import Tensor
from ..fec.selection import Selection, padded

Shape = tuple[Any, ...]

STREAMS = -2  # the axis K of the LLRs
TRANSMITTERS = -4  # on an OFDM grid, the axis before T


def check_count(num_decoders: int, count: int, axis: int) -> None:
    """Refuse a list of decoders that does not match `count` streams or transmitters."""
    if num_decoders != count:
        raise ValueError(
            "decoder must be one decoder or a list with one for each "
            f"{'stream' if axis == STREAMS else 'transmitter'}, {count}, got a list of "
            f"{num_decoders}"
        )


class StreamGroups:
    """All streams as a single group, for one decoder. The subclasses split them otherwise."""

    returns_list = False  # whether the receiver returns a list

    def __init__(self, num_bits: Sequence[int]) -> None:
        self.num_bits = tuple(num_bits)

    def shapes(self, shape: Shape) -> list[Shape]:
        """The shapes of the groups."""
        return [shape]

    def split(self, llr: Tensor) -> list[Tensor]:
        """The groups of `llr`."""
        return [llr]

    def join(self, groups: Sequence[Tensor]) -> Tensor:
        """Undo `split`."""
        return groups[0]


class Separate(StreamGroups):
    """One group for each stream or transmitter, with `num_bits[i]` bits per symbol."""

    returns_list = True

    def __init__(self, num_bits: Sequence[int], axis: int) -> None:
        super().__init__(num_bits)
        self._axis = axis

    def shapes(self, shape: Shape) -> list[Shape]:
        """The axis of the streams or transmitters stays, with size one."""
        check_count(len(self.num_bits), shape[self._axis], self._axis)
        return [(*shape[: self._axis], 1, *shape[self._axis + 1 : -1], m) for m in self.num_bits]

    def split(self, llr: Tensor) -> list[Tensor]:
        """The groups of `llr`."""
        groups = ops.split(llr, len(self.num_bits), axis=self._axis)
        return [x[..., :m] for x, m in zip(groups, self.num_bits, strict=True)]

    def join(self, groups: Sequence[Tensor]) -> Tensor:
        """Undo `split`."""
        return ops.concatenate([padded(x, max(self.num_bits)) for x in groups], axis=self._axis)


class Packed(StreamGroups):
    """A single group, in which streams of `num_bits` bits count as one wide stream."""

    def __init__(self, num_bits: Sequence[int]) -> None:
        super().__init__([sum(num_bits)])
        used = np.arange(max(num_bits)) < np.array(num_bits)[:, None]
        self._used, self._mask_shape = Selection(np.flatnonzero(used), used.size), used.shape

    def shapes(self, shape: Shape) -> list[Shape]:
        """[...,T,1,all bits of a vector]."""
        return [(*shape[:-2], 1, *self.num_bits)]

    def split(self, llr: Tensor) -> list[Tensor]:
        """The used places of `llr`."""
        streams, bits = self._mask_shape
        return [self._used.pick(ops.reshape(llr, (*ops.shape(llr)[:-2], 1, streams * bits)))]

    def join(self, groups: Sequence[Tensor]) -> Tensor:
        """Undo `split`."""
        return ops.reshape(
            self._used.spread(groups[0]), (*ops.shape(groups[0])[:-2], *self._mask_shape)
        )
