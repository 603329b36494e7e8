"""What the adaptive layers share: their options and their checks."""

from collections.abc import Sequence
from typing import Any, ClassVar

import keras

from .. import backend
from ..backend import Tensor
from ..core.linear import WIDE
from ..layers import checks
from ..layers import engine as engines
from ..layers.base import Layer
from ..layers.options import Setting
from ..rls_plan import ADDED_ROWS
from . import states
from .recursion import Recursion


class RLSLayer(Layer):
    """A layer that learns the channel from `y` and `pilots`, and can carry its `state`."""

    _complex_inputs = ("y", "pilots")
    _real_inputs: ClassVar[tuple[str, ...]] = ("prior", "state")

    forgetting_factor = Setting(lambda name, value: checks.number(name, value, 0, 1, above=True))
    colored_noise = Setting(checks.flag)
    return_state = Setting(checks.flag)

    def _add_rls(
        self, forgetting_factor: float, colored_noise: bool, return_state: bool, engine: str
    ) -> None:
        self.forgetting_factor, self.colored_noise = forgetting_factor, colored_noise
        self.return_state, self.engine = return_state, engines.checked(engine)
        self._config.add(engine=self.engine)

    def _cast(self, name: str, value: Any) -> Tensor:
        if name != "state":
            return super()._cast(name, value)
        kind = backend.dtype_of(value) if hasattr(value, "dtype") else type(value).__name__
        if kind != WIDE:
            raise TypeError(f"state must be the float64 tensor of an earlier call, got {kind}")
        return backend.convert(value, WIDE)

    def _recursion(self, num_streams: int, weigh: bool = False) -> Recursion:
        """The options as they are now."""
        return Recursion(
            self.forgetting_factor, self.colored_noise, num_streams, self._rdtype, weigh
        )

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
            if tuple(state.shape)[-1:] == (size - ADDED_ROWS,):
                size -= ADDED_ROWS
            checks.shapes(specs | {name: (state.shape, ("size",))}, size=size)
        elif num_pilots < streams:
            raise ValueError(
                f"without a state, pilots must fill at least one slot per stream ({streams}), "
                f"got shape {list(pilots.shape)}"
            )
