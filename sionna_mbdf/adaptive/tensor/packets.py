"""Packets: their way into lane layout and back, and the loop over their slots."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from keras import ops

from ... import backend
from ...backend import Tensor
from ...engines.tensor import batching
from ...engines.tensor.pair import Pair
from ...engines.tensor.records import leaves, unflatten
from ...layers import checks
from ...mbdf.equations import WIDE


class Packets:
    """The broadcast batch of one call, flattened to N packets. Its lane axes are [1,N]."""

    def __init__(self, *inputs: tuple[Tensor | None, int]) -> None:
        operands = [batching.Operand(x, rank) for x, rank in inputs if x is not None]
        self.batch = batching.batch_shape(operands)
        self.count = math.prod(self.batch)

    def flatten(self, x: Tensor, rank: int) -> Tensor:
        """[N,...] from batch axes followed by `rank` others."""
        item_shape = tuple(ops.shape(x))[len(x.shape) - rank :]
        return ops.reshape(
            ops.broadcast_to(x, (*self.batch, *item_shape)), (self.count, *item_shape)
        )

    def restore(self, x: Tensor) -> Tensor:
        """Undo `flatten`."""
        return ops.reshape(x, (*self.batch, *tuple(ops.shape(x))[1:]))


def to_lanes(x: Tensor) -> Tensor:
    """[...,1,N] from [N,...]."""
    return ops.expand_dims(ops.moveaxis(x, 0, -1), -2)


def from_lanes(x: Tensor) -> Tensor:
    """Undo `to_lanes`."""
    return ops.moveaxis(x[..., 0, :], -1, 0)


def to_wide_pair(z: Tensor) -> Pair:
    """A complex tensor [N,...] in lane layout and float64."""
    return Pair.of(z).map(to_lanes).cast(WIDE)


def to_narrow_tensor(z: Pair, dtype: str) -> Tensor:
    """Undo `to_wide_pair`; `dtype` is that of the real part."""
    return z.cast(dtype).map(from_lanes).to_complex()


def over_time(
    step: Callable[..., tuple[Any, Sequence[Tensor]]],
    state: Any,
    inputs: Sequence[Tensor],
    dtypes: Sequence[str] = (),
) -> tuple[Any, list[Tensor]]:
    """Run `state, outputs = step(state, *slot)` along axis 1 of `inputs` [N,T,...]."""
    if inputs[0].shape[1] == 0:
        return state, []

    def flat_step(tensors: list[Tensor], slot: list[Tensor]) -> tuple[list[Tensor], Any]:
        new, outputs = step(unflatten(state, tensors), *slot)
        return leaves(new), outputs

    slots = [ops.swapaxes(x, 0, 1) for x in inputs]
    last, outputs = backend.scan(flat_step, leaves(state), slots, dtypes)
    return unflatten(state, last), [ops.swapaxes(x, 0, 1) for x in outputs]


def batch_of(y: Any, pilots: Any, prior: Any, state: Any) -> tuple[int | None, ...]:
    """The static batch shape of a call."""
    inputs = {"y": (y, 2), "pilots": (pilots, 2), "prior": (prior, 3), "state": (state, 1)}
    return checks.broadcast({k: x.shape[:-n] for k, (x, n) in inputs.items() if x is not None})
