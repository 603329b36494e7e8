"""Packets and carried state: their checks, and their way into lane layout and back."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import keras
import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..core import batching, rls
from ..core.linear import WIDE
from ..core.pair import Pair
from ..layers import checks
from ..layers.base import Layer


class Packets:
    """The broadcast batch of one call, flattened to N packets. Its lane axes are [1,N]."""

    def __init__(self, *inputs: tuple[Tensor | None, int]) -> None:
        given = [batching.Operand(x, rank) for x, rank in inputs if x is not None]
        self.batch = batching.batch_shape(given)
        self.count = math.prod(self.batch)

    def flatten(self, x: Tensor, rank: int) -> Tensor:
        """[N,...] from batch axes followed by `rank` others."""
        own = tuple(ops.shape(x))[len(x.shape) - rank :]
        return ops.reshape(ops.broadcast_to(x, (*self.batch, *own)), (self.count, *own))

    def restore(self, x: Tensor) -> Tensor:
        """Undo `flatten`."""
        return ops.reshape(x, (*self.batch, *tuple(ops.shape(x))[1:]))


def to_lanes(x: Tensor) -> Tensor:
    """[...,1,N] from [N,...]."""
    return ops.expand_dims(ops.moveaxis(x, 0, -1), -2)


def from_lanes(x: Tensor) -> Tensor:
    """Undo `to_lanes`."""
    return ops.moveaxis(x[..., 0, :], -1, 0)


def widened(z: Tensor) -> Pair:
    """A complex tensor [N,...] in lane layout and float64."""
    return Pair.of(z).map(to_lanes).cast(WIDE)


def narrowed(z: Pair, dtype: str) -> Tensor:
    """Undo `widened`; `dtype` is that of the real part."""
    return z.cast(dtype).map(from_lanes).joined()


def leaves(state: Any) -> list[Tensor]:
    """The real tensors in nested named tuples of tensors and pairs."""
    if isinstance(state, Pair):
        return [state.re, state.im]
    if isinstance(state, tuple):
        return [leaf for part in state for leaf in leaves(part)]
    return [state]


def rebuilt(like: Any, tensors: Sequence[Tensor]) -> Any:
    """Undo `leaves` for a state with the structure of `like`."""
    rest = iter(tensors)

    def build(part: Any) -> Any:
        if isinstance(part, Pair):
            return Pair(next(rest), next(rest))
        return type(part)(*map(build, part)) if isinstance(part, tuple) else next(rest)

    return build(like)


def packed(state: Any) -> Tensor:
    """A state as one tensor [N,size]."""
    rows = [ops.reshape(x, (math.prod(x.shape[:-2]), *ops.shape(x)[-2:])) for x in leaves(state)]
    return from_lanes(ops.concatenate(rows))


def unpacked(like: Any, tensor: Tensor) -> Any:
    """Undo `packed` for a state with the structure and shapes of `like`."""
    rows, parts, at = to_lanes(tensor), [], 0
    for leaf in leaves(like):
        size = math.prod(leaf.shape[:-2])
        parts.append(ops.reshape(rows[at : at + size], ops.shape(leaf)))
        at += size
    return rebuilt(like, parts)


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
        new, outputs = step(rebuilt(state, tensors), *slot)
        return leaves(new), outputs

    slots = [ops.swapaxes(x, 0, 1) for x in inputs]
    last, outputs = backend.scan(flat_step, leaves(state), slots, dtypes)
    return rebuilt(state, last), [ops.swapaxes(x, 0, 1) for x in outputs]


class RLSLayer(Layer):
    """A layer that learns the channel from `y` and `pilots`, and can carry its `state`."""

    _complex_inputs = ("y", "pilots")
    _real_inputs: ClassVar[tuple[str, ...]] = ("prior", "state")

    def _add_rls(self, forgetting_factor: float, colored_noise: bool, return_state: bool) -> None:
        self.forgetting_factor = checks.number(
            "forgetting_factor", forgetting_factor, 0, 1, above=True
        )
        self.colored_noise = checks.flag("colored_noise", colored_noise)
        self.return_state = checks.flag("return_state", return_state)
        self._config.add(
            forgetting_factor=self.forgetting_factor,
            colored_noise=self.colored_noise,
            return_state=self.return_state,
        )

    def _cast(self, name: str, value: Any) -> Tensor:
        if name != "state":
            return super()._cast(name, value)
        kind = backend.dtype_of(value) if hasattr(value, "dtype") else type(value).__name__
        if kind != WIDE:
            raise TypeError(f"state must be the float64 tensor of an earlier call, got {kind}")
        return backend.convert(value, WIDE)

    def _start(self, num_antennas: int, num_streams: int, like: Tensor) -> Any:
        """The state before the first symbol, in the lanes of `like`."""
        return rls.start(num_antennas, num_streams, self.colored_noise, like)

    def _resume(self, y: Tensor, pilots: Tensor, state: Tensor | None) -> Any:
        """The state in lane layout, from flattened inputs."""
        like = ops.zeros((1, ops.shape(y)[0]), WIDE)
        fresh = self._start(y.shape[-1], pilots.shape[-1], like)
        return fresh if state is None else unpacked(fresh, state)

    def _state_size(self, num_antennas: int, num_streams: int) -> int:
        with backend.scope():
            like = backend.convert(np.zeros((1, 1)), WIDE)
            return sum(
                math.prod(x.shape) for x in leaves(self._start(num_antennas, num_streams, like))
            )

    def _state_spec(self, batch: Sequence[int | None], y: Any, pilots: Any) -> keras.KerasTensor:
        return keras.KerasTensor((*batch, self._state_size(y.shape[-1], pilots.shape[-1])), WIDE)

    def _check_packet(self, y: Any, pilots: Any, state: Any, slots: str, **fixed: int) -> None:
        """Check the shapes; `slots` names the time axis of `y`."""
        for name, value in {"y": y, "pilots": pilots}.items():
            if value is None:
                raise TypeError(f"{name} must be a tensor or an array, got None")
        specs = {"y": (y.shape, (slots, "M")), "pilots": (pilots.shape, ("P", "num_streams"))}
        checks.shapes(specs, **fixed)
        antennas, (num_pilots, streams) = y.shape[-1], pilots.shape[-2:]
        if not antennas or not streams or num_pilots is None:
            raise ValueError(
                "the last axis of y and the last two of pilots must be known, with at least one "
                f"antenna and stream, got shapes {list(y.shape)} and {list(pilots.shape)}"
            )
        checks.count("the number of streams in pilots", streams, checks.MAX_STREAMS)
        if state is not None:
            name = "state (from a layer with the same sizes and options)"
            size = self._state_size(antennas, streams)
            checks.shapes(specs | {name: (state.shape, ("size",))}, size=size)
        elif num_pilots < streams:
            raise ValueError(
                f"without a state, pilots must fill at least one slot per stream ({streams}), "
                f"got shape {list(pilots.shape)}"
            )


def batch_of(y: Any, pilots: Any, prior: Any, state: Any) -> tuple[int | None, ...]:
    """The static batch shape of a call."""
    given = {"y": (y, 2), "pilots": (pilots, 2), "prior": (prior, 3), "state": (state, 1)}
    return checks.broadcast({k: x.shape[:-n] for k, (x, n) in given.items() if x is not None})
