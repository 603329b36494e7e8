"""What the adaptive layers share: their options, their checks, and training on pilots."""

from collections.abc import Sequence
from typing import Any, ClassVar

import keras
import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..core import lanes, linear, records, rls, watch
from ..core.linear import WIDE
from ..core.pair import Pair
from ..layers import checks
from ..layers import engine as engines
from ..layers.base import Layer
from . import states
from .packets import over_time, widened
from .states import State


class RLSLayer(Layer):
    """A layer that learns the channel from `y` and `pilots`, and can carry its `state`."""

    _complex_inputs = ("y", "pilots")
    _real_inputs: ClassVar[tuple[str, ...]] = ("prior", "state")

    def _add_rls(
        self, forgetting_factor: float, colored_noise: bool, return_state: bool, engine: str
    ) -> None:
        self.engine = engines.checked(engine)
        self.forgetting_factor = checks.number(
            "forgetting_factor", forgetting_factor, 0, 1, above=True
        )
        self.colored_noise = checks.flag("colored_noise", colored_noise)
        self.return_state = checks.flag("return_state", return_state)
        self._config.add(
            forgetting_factor=self.forgetting_factor,
            colored_noise=self.colored_noise,
            return_state=self.return_state,
            engine=self.engine,
        )

    def _cast(self, name: str, value: Any) -> Tensor:
        if name != "state":
            return super()._cast(name, value)
        kind = backend.dtype_of(value) if hasattr(value, "dtype") else type(value).__name__
        if kind != WIDE:
            raise TypeError(f"state must be the float64 tensor of an earlier call, got {kind}")
        return backend.convert(value, WIDE)

    def _start(self, num_antennas: int, num_streams: int, like: Tensor) -> Any:
        """What is known before the first symbol, in the lanes of `like`."""
        return rls.start(num_antennas, num_streams, self.colored_noise, like)

    def _learn(self, known: Any, slot: rls.Sample) -> Any:
        """What is known after one more slot."""
        return rls.update(known, slot)

    def _advance(self, state: State, energy: Tensor) -> Any:
        """What is known once a pilot slot begins."""
        return state.known

    def _fresh(self, y: Tensor, num_streams: int) -> State:
        """The first state of the packets in `y` [N,...,M]."""
        like = ops.zeros((1, ops.shape(y)[0]), WIDE)
        return State(self._start(y.shape[-1], num_streams, like), watch.start(like))

    def _train(self, y: Tensor, pilots: Tensor, given: Tensor | None, energy: Tensor) -> State:
        """The state after `y` [N,P,M] and its `pilots`, from a packed one unless they deny it."""

        def step(state: State, y: Tensor, x: Tensor) -> tuple[State, list[Tensor]]:
            slot = rls.sample(widened(y), widened(x), self.forgetting_factor)
            known = self._learn(self._advance(state, energy), slot)
            return State(known, watch.after_pilot(state.watch, state.channel, slot)), []

        fresh = self._fresh(y, pilots.shape[-1])
        if given is None:
            return over_time(step, fresh, [y, pilots])[0]
        old = states.resumed(fresh, given)
        if pilots.shape[1] == 0:
            return old
        # Both recursions run side by side, as twice the packets.
        both = records.mapped(lambda *x: ops.concatenate(x, -1), old, fresh)
        both = over_time(step, both, [ops.concatenate([x, x]) for x in (y, pilots)])[0]
        kept, fresh = (records.mapped(lambda x, i=i: _half(x, i), both) for i in (0, 1))
        gap = _gap(kept.channel.h - fresh.channel.h, y, pilots, self.forgetting_factor)
        denied = watch.contradicted(old.channel, old.watch, fresh.channel, gap, energy)
        return records.where(denied, fresh, kept)

    def _state_size(self, num_antennas: int, num_streams: int) -> int:
        return states.size(num_antennas, num_streams, self.colored_noise)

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
            if tuple(state.shape)[-1:] == (size - states.ADDED,):
                size -= states.ADDED
            checks.shapes(specs | {name: (state.shape, ("size",))}, size=size)
        elif num_pilots < streams:
            raise ValueError(
                f"without a state, pilots must fill at least one slot per stream ({streams}), "
                f"got shape {list(pilots.shape)}"
            )


def _half(x: Tensor, index: int) -> Tensor:
    return ops.take(ops.reshape(x, (*x.shape[:-1], 2, ops.shape(x)[-1] // 2)), index, axis=-2)


def _gap(difference: Pair, y: Tensor, pilots: Tensor, forgetting: float) -> Tensor:
    """The weighted sum of |`difference`·x|² per antenna over the pilots x."""
    slots = rls.sample(widened(y).transposed(), widened(pilots).transposed(), forgetting)
    apart = lanes.total(linear.product(difference, slots.x).abs2()) / len(difference)
    weights = lanes.constant(forgetting ** np.arange(pilots.shape[1])[::-1], apart)
    return ops.sum(apart * weights, axis=0)
