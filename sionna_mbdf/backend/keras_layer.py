"""What the package needs of Keras's layer beyond its public interface, on both backends."""

from typing import Any

import keras

from . import private


class KerasLayer(keras.layers.Layer):
    """The parent of each backend's `BaseLayer`."""

    def _inner_layers(self) -> list[Any]:
        """The Keras layers directly inside this one."""
        return private.attribute(self, "_layers", "to find nested layers")

    def _options_changed(self) -> None:
        """Called after assigning an option that may change how the layer runs, or its shapes."""

    def _prefers_tensors(self) -> bool:
        """Whether the layer is meant to run as tensor operations, or has the user's own `call`."""
        return True

    def _reads_only_its_own(self) -> bool:
        """Whether the layer's inputs and weights are all that a gradient could be asked for."""
        return False

    def _needs_keras_call(self) -> bool:
        """Whether Keras's `__call__` would do more than keep books."""
        autocast = private.find("keras.src.backend.common.variables", "get_autocast_scope")
        return bool(
            autocast is None
            or autocast() is not None
            or self.activity_regularizer is not None
            or self.supports_masking
            or getattr(self, "_remat_mode", True)
        )
