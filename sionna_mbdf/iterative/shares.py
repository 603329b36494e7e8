"""Each decoder's share of a detector's LLRs.

The LLRs are [...,T,K,m], with zeros where a stream has fewer than m bits per symbol. A share has
the same axes, and no unused places.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from keras import ops

from ..backend import Tensor
from .selection import Selection, padded

Shape = tuple[Any, ...]

STREAMS, TRANSMITTERS = -2, -4


def check_count(num_decoders: int, count: int, axis: int) -> None:
    """Refuse a list of decoders that does not match `count` streams or transmitters."""
    if num_decoders != count:
        raise ValueError(
            "decoder must be one decoder or a list with one for each "
            f"{'stream' if axis == STREAMS else 'transmitter'}, {count}, got a list of "
            f"{num_decoders}"
        )


class Shares:
    """A single share with everything."""

    listed = False  # whether the receiver returns a list

    def __init__(self, num_bits: Sequence[int]) -> None:
        self.num_bits = tuple(num_bits)

    def shapes(self, shape: Shape) -> list[Shape]:
        """The shapes of the shares."""
        return [shape]

    def split(self, llr: Tensor) -> list[Tensor]:
        """The shares of `llr`."""
        return [llr]

    def join(self, shares: Sequence[Tensor]) -> Tensor:
        """Undo `split`."""
        return shares[0]


class Separate(Shares):
    """One share for each stream or transmitter, with `num_bits[i]` bits per symbol."""

    listed = True

    def __init__(self, num_bits: Sequence[int], axis: int) -> None:
        super().__init__(num_bits)
        self._axis = axis

    def shapes(self, shape: Shape) -> list[Shape]:
        """The axis of the streams or transmitters stays, with size one."""
        check_count(len(self.num_bits), shape[self._axis], self._axis)
        return [(*shape[: self._axis], 1, *shape[self._axis + 1 : -1], m) for m in self.num_bits]

    def split(self, llr: Tensor) -> list[Tensor]:
        """The shares of `llr`."""
        shares = ops.split(llr, len(self.num_bits), axis=self._axis)
        return [x[..., :m] for x, m in zip(shares, self.num_bits, strict=True)]

    def join(self, shares: Sequence[Tensor]) -> Tensor:
        """Undo `split`."""
        return ops.concatenate([padded(x, max(self.num_bits)) for x in shares], axis=self._axis)


class Packed(Shares):
    """A single share, in which streams of `num_bits` bits count as one wide stream."""

    def __init__(self, num_bits: Sequence[int]) -> None:
        super().__init__([sum(num_bits)])
        used = np.arange(max(num_bits)) < np.array(num_bits)[:, None]
        self._used, self._own = Selection(np.flatnonzero(used), used.size), used.shape

    def shapes(self, shape: Shape) -> list[Shape]:
        """[...,T,1,all bits of a vector]."""
        return [(*shape[:-2], 1, *self.num_bits)]

    def split(self, llr: Tensor) -> list[Tensor]:
        """The used places of `llr`."""
        streams, bits = self._own
        return [self._used.pick(ops.reshape(llr, (*ops.shape(llr)[:-2], 1, streams * bits)))]

    def join(self, shares: Sequence[Tensor]) -> Tensor:
        """Undo `split`."""
        return ops.reshape(self._used.spread(shares[0]), (*ops.shape(shares[0])[:-2], *self._own))
