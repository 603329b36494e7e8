"""What the package needs of Keras's layer beyond its public interface, on both backends.

The private names prevent two wrong results: a deep copy that no longer shares its weights with the
copy of a model around it, and nested layers whose weights PyTorch does not see. They also let a
call skip Keras's `__call__`, which takes longer than detecting a small batch.
"""

import copy
import warnings
from typing import Any, Self

import keras
import numpy as np

from . import private

# What a copy must not share: a closure over the layer, its place in models, and compiled code.
_NOT_COPIED = {"build", "_inbound_nodes", "_outbound_nodes", "_handle", "_compiled_call_impl"}


class KerasLayer(keras.layers.Layer):
    """The parent of each backend's `BaseLayer`."""

    _pinned_device: str | None = None  # to which inputs are moved, if one was asked for

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy part by part. Keras would save and load the layer, and so unshare shared parts."""
        before = dict(memo)
        try:
            return self._copy_parts(memo)
        except Exception as error:  # a part of the user's, or a tensor that is being differentiated
            memo.clear()
            memo.update(before)
            recipe: Any = self.__reduce__()
            warnings.warn(
                f"{self.name} is copied from its config and weights, and shares no part with the "
                f"rest of the copy, since one of them refused: {error}",
                stacklevel=3,
            )
            return recipe[0](*recipe[1])

    def _copy_parts(self, memo: dict[int, Any]) -> Self:
        new = memo[id(self)] = type(self).__new__(type(self))
        # Keras's tracker knows the parts by their `id`. It needs the new ones before the layer's
        # lists are copied, or it would register each part twice.
        tracker = copy.deepcopy(private.attribute(self, "_tracker", "to copy a layer"), memo)
        tracker.stored_ids = {k: set(map(id, parts)) for k, (_, parts) in tracker.config.items()}
        state = {name: x for name, x in vars(self).items() if name not in _NOT_COPIED}
        new.__dict__.update(copy.deepcopy(state, memo), _inbound_nodes=[], _outbound_nodes=[])
        new._options_changed()
        new._constructed()
        return new

    def save_own_variables(self, store: Any) -> None:
        """Write the layer's variables, and its `_fixed_weights` by name."""
        super().save_own_variables(store)
        for name, value in self._fixed_weights().items():
            store[name] = np.array(value, np.float64)

    def load_own_variables(self, store: Any) -> None:
        """Read them. A fixed weight that the file lacks (up to release 0.3) stays as it is."""
        entries = {key: store[key] for key in list(store.keys())}
        fixed = {name: entries.pop(name) for name in self._fixed_weights() if name in entries}
        super().load_own_variables(entries)
        for name, value in fixed.items():
            setattr(self, name, value)

    def _fixed_weights(self) -> dict[str, float]:
        """The numbers that are assigned and saved like weights, but are no variables."""
        return {}

    def _constructed(self) -> None:
        """Called when a constructor has finished."""

    def _inner_layers(self) -> list[Any]:
        """The Keras layers directly inside this one."""
        return private.attribute(self, "_layers", "to find nested layers")

    def _options_changed(self) -> None:
        """Called after assigning an option that may change how the layer runs, or its shapes."""

    def _prefers_tensors(self) -> bool:
        """Whether the layer is meant to run as tensor operations, or has the user's own `call`."""
        return True

    def _reads_only_its_own(self) -> bool:
        """Whether the layer reads no tensor besides its inputs and its weights."""
        return False

    def _needs_keras_call(self) -> bool:
        """Whether Keras's `__call__` has work to do: casts, masks, regularisers, remat."""
        autocast = private.find("keras.src.backend.common.variables", "get_autocast_scope")
        return bool(
            autocast is None
            or autocast() is not None
            or self.activity_regularizer is not None
            or self.supports_masking
            or getattr(self, "_remat_mode", True)
        )
