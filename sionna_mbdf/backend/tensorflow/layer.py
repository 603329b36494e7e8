"""Keras's layer, with what this backend adds to it."""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from ..common import Tensor
from ..keras_layer import KerasLayer
from .compilers import unconverted, under_xla
from .devices import building_on
from .tensors import convert


def layer_call(method: Callable[..., Any]) -> Callable[..., Any]:
    """Prepare a layer's `__call__` for the backend's compilers, and for its `device`."""

    @functools.wraps(method)
    def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
        # XLA compiles a whole function for one device, so a layer cannot have its own there.
        device = None if layer._pinned_device is None or under_xla() else layer._pinned_device
        with building_on(device):
            return method(layer, *args, **kwargs)

    return unconverted(call)


class BaseLayer(KerasLayer):
    """The base of all layers of the package."""

    def _hold(self, name: str, block: Any) -> None:
        """On PyTorch, register a part that is no Keras layer, such as a Sionna block, as a module.

        Keras does not see the part, so weight files are the same on both backends.
        """

    def _converted(self, x: Any, dtype: str) -> Tensor:
        """An input as a tensor of `dtype`, on the layer's `device` if it was given one."""
        return convert(x, dtype) if self._pinned_device is None else tf.identity(convert(x, dtype))

    def _needs_keras_call(self) -> bool:
        return not tf.executing_eagerly() or super()._needs_keras_call()

    def _call_directly(self, *args: Any, **kwargs: Any) -> Any:
        """Run `call` without the bookkeeping of Keras's `__call__`."""
        return self.call(*args, **kwargs)
