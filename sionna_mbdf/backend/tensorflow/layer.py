"""Keras's layer, with what this backend adds to it."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from ..keras_layer import KerasLayer
from .compilers import unconverted


def layer_call(method: Callable[..., Any]) -> Callable[..., Any]:
    """Prepare a layer's `__call__` for the backend's compilers."""
    return unconverted(method)


class BaseLayer(KerasLayer):
    """The base of all layers of the package."""

    def _hold(self, name: str, block: Any) -> None:
        """Make a part that is no Keras layer, such as a Sionna block, a PyTorch submodule.

        Keras does not see it, so its files stay the same on both backends.
        """

    def _constructed(self) -> None:
        """Called when a constructor has finished."""

    def _needs_keras_call(self) -> bool:
        return not tf.executing_eagerly() or super()._needs_keras_call()

    def _call_directly(self, *args: Any, **kwargs: Any) -> Any:
        """Run `call` without the bookkeeping of Keras's `__call__`."""
        return self.call(*args, **kwargs)
