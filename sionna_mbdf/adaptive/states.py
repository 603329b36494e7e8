"""The state of a recursion, and the one tensor [N,size] in which users carry it.

Its rows are the tensors of `State` in order, real before imaginary part, and a format number.
Format 1 ended before the watch. Its sizes are odd and today's even, so they cannot be confused.
"""

import math
from typing import Any, NamedTuple

from keras import ops

from ..backend import Tensor
from ..core import records, rls
from ..core.watch import Watch
from ..rls_plan import ADDED_ROWS, FORMAT
from .packets import from_lanes, to_lanes


class State(NamedTuple):
    """What is `known`, which is or begins with an `rls.Channel`, and the `watch` over it."""

    known: Any
    watch: Watch

    @property
    def channel(self) -> rls.Channel:
        """The estimate of the channel."""
        return self.known if isinstance(self.known, rls.Channel) else self.known[0]


def size(num_antennas: int, num_streams: int, colored: bool) -> int:
    """The size of a packed state that knows a channel only."""
    residual = num_antennas**2 if colored else 1
    return 2 * (num_streams * (num_antennas + num_streams) + residual) + 3 + ADDED_ROWS


def packed(state: State) -> Tensor:
    """A state as one tensor."""
    parts = [*records.leaves(state), ops.zeros_like(state.watch.alarm) + FORMAT]
    rows = [ops.reshape(x, (math.prod(x.shape[:-2]), *ops.shape(x)[-2:])) for x in parts]
    return from_lanes(ops.concatenate(rows))


def unpacked(like: State, tensor: Tensor) -> State:
    """Undo `packed` for a state with the structure and shapes of `like`."""
    rows, parts, at = to_lanes(tensor), [], 0
    for leaf in records.leaves(like):
        count = math.prod(leaf.shape[:-2])
        missing = at >= tensor.shape[-1]
        parts.append(leaf if missing else ops.reshape(rows[at : at + count], ops.shape(leaf)))
        at += count
    return records.rebuilt(like, parts)


def resumed(fresh: State, tensor: Tensor) -> State:
    """A user's state, or `fresh` where no recursion can have left it, as with zeros or NaN."""
    sound = ops.all(ops.isfinite(to_lanes(tensor)), axis=0)
    old = unpacked(fresh, ops.where(from_lanes(sound)[:, None], tensor, 0.0))
    channel = old.channel
    for value in (channel.freedom, channel.energy, channel.count, channel.squares):
        sound = sound & (value >= 0.0)
    return records.where(sound & ops.all(rls.diagonal(channel.root) > 0.0, axis=0), old, fresh)
