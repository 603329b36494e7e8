"""Keras's layer as a proper PyTorch module.

Keras shows weights to PyTorch only once a layer is built or asked for them, under keys that count
layers, and it does not notice when PyTorch replaces one. Here each weight is registered at once,
under its own name, and the Keras variable reads whatever is registered.

That needs private names of both. Without them, optimisers and state dicts would miss weights, and
a layer would go on with its old weights after `.to()` or in `torch.func.functional_call`.
"""

import functools
import re
import warnings
from collections.abc import Iterator
from typing import Any

import keras
import torch

from ..common import Tensor
from ..keras_layer import KerasLayer
from . import operator
from .tensors import convert, scope

_WEIGHTS = "_torch_params"  # where Keras, too, puts a layer's weights
_PARTS = "_parts"

layer_call = operator.layer_call


class BaseLayer(KerasLayer):
    _version = 3  # of the keys in a state dict

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._modules[_WEIGHTS] = torch.nn.ParameterDict()
        self._modules[_PARTS] = torch.nn.Module()
        self._options_changed()
        self.register_state_dict_post_hook(_on_save)
        self.register_load_state_dict_pre_hook(_on_load)

    def _hold(self, name: str, block: Any) -> None:
        if isinstance(block, torch.nn.Module):
            self._modules[_PARTS].add_module(name, block)

    def _constructed(self) -> None:
        known = set(self.modules())
        for index, layer in enumerate(self._inner_layers()):
            if layer not in known:  # one in a list
                self._hold(f"layer{index}", layer)
            if not isinstance(layer, BaseLayer):
                layer.named_parameters()  # makes Keras register them

    def _converted(self, x: Any, dtype: str) -> Tensor:
        if not isinstance(x, torch.Tensor):
            x = convert(x, dtype)
        if self._pinned_device is not None:
            x = x.to(self._pinned_device)
        elif not x.is_cpu and "mps" in x.device.type:  # which has no float64
            x = x.cpu()
        return convert(x, dtype)

    def _apply(self, move: Any, *args: Any, **kwargs: Any) -> Any:
        if self._pinned_device is not None:  # `.to()` changes it
            device = str(move(torch.empty(0, device=self._pinned_device)).device)
            self.__dict__.update(device=device, _pinned_device=device)
        return super()._apply(move, *args, **kwargs)

    def _options_changed(self) -> None:
        self._handle = operator.Handle(self)

    def _fits_an_operator(self, device: str) -> bool:
        """Whether a call on `device` can be one operator in a graph of `torch.compile`.

        Dynamo traces this method, and compiles again if anything that it reads has changed.
        """
        layers = [x for x in self.modules() if isinstance(x, BaseLayer)]
        return not any(
            x._forward_hooks
            or x._forward_pre_hooks
            or x._prefers_tensors()
            or x._pinned_device not in (None, device)
            for x in layers
        ) and all(x._reads_only_its_own() or not torch.is_grad_enabled() for x in layers)

    def _call_directly(self, *args: Any, **kwargs: Any) -> Any:
        return torch.nn.Module.__call__(self, *args, **kwargs)  # with the user's hooks

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        direct = all(isinstance(x, torch.Tensor) for x in (*args, *kwargs.values()))
        remat = getattr(self, "_remat_mode", True)
        return (self.call if direct and not remat else super().forward)(*args, **kwargs)

    def _track_variables(self) -> None:
        for variable in (*self._trainable_variables, *self._non_trainable_variables):
            self._post_track_variable(variable)

    def _post_track_variable(self, variable: Any) -> None:
        weights, value = self._modules[_WEIGHTS], variable._value
        if value is None or any(value is known for known in weights.values()):
            return
        key = re.sub(r"^variable_\d+$", "variable", variable.name).replace(".", "_")
        key = f"{key}{len(weights)}" if hasattr(weights, key) else key
        weights[key] = value
        if not hasattr(variable, "_home"):
            variable._home = weights._parameters, key
            variable.__class__ = _linked(variable.__class__)

    def _post_untrack_variable(self, variable: Any) -> None:
        weights = self._modules[_WEIGHTS]
        for key in [key for key, value in weights.items() if value is variable._value]:
            variable._home = {key: weights.pop(key)}, key


@functools.cache
def _linked(base: Any) -> type:
    """A kind of Keras variable whose value is an entry of a module's parameters."""

    def read(self: Any) -> Any:
        return self._home[0][self._home[1]]

    def write(self: Any, value: Any) -> None:
        self._home[0][self._home[1]] = value

    def converted(self: Any, value: Any, dtype: Any = None) -> Any:
        with scope(self._value):  # what is assigned must not pass through Keras's own device
            return base._convert_to_tensor(self, value, dtype)

    members = {"_value": property(read, write), "_convert_to_tensor": converted}
    return type(base.__name__, (base,), members)


def _submodules(layer: BaseLayer, prefix: str) -> Iterator[tuple[str, torch.nn.Module]]:
    return ((f"{prefix}{name}.", module) for name, module in layer.named_modules() if name)


def _sionna_buffers(layer: BaseLayer, prefix: str) -> dict[str, Any]:
    """The buffers of Sionna's blocks, which a state dict leaves out.

    They follow from a block's arguments, and some appear only with its first call.
    """
    return {
        path + name: value
        for path, module in _submodules(layer, prefix)
        if type(module).__module__.startswith("sionna.")
        for name, value in module.named_buffers(recurse=False, remove_duplicate=False)
        if name not in module._non_persistent_buffers_set
    }


def _foreign_weights(layer: BaseLayer, prefix: str) -> Iterator[tuple[str, list[str]]]:
    """The prefix and the keys of each of the user's Keras layers. Keys differ between instances."""
    for path, module in _submodules(layer, prefix):
        if isinstance(module, keras.layers.Layer) and not isinstance(module, BaseLayer):
            yield f"{path}{_WEIGHTS}.", list(getattr(module, _WEIGHTS, ()))


def _on_save(layer: BaseLayer, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name, value in layer._fixed_weights().items():
        state[prefix + name] = torch.tensor(value, dtype=torch.float64, device="cpu")
    for key in _sionna_buffers(layer, prefix):
        state.pop(key, None)
    for path, keys in _foreign_weights(layer, prefix):
        for index, key in enumerate(keys):
            if path + key in state:
                state[f"{path}{index}"] = state.pop(path + key)


def _on_load(layer: BaseLayer, state: dict[str, Any], prefix: str, about: Any, *_: Any) -> None:
    for name in layer._fixed_weights():
        if prefix + name in state:  # state dicts before version 3 lack it
            setattr(layer, name, state.pop(prefix + name))
    for path, keys in _foreign_weights(layer, prefix):
        for index, key in enumerate(keys):
            if f"{path}{index}" in state:
                state[path + key] = state.pop(f"{path}{index}")
    _migrate(layer, state, prefix, about.get("version") == 1)
    for key, value in _sionna_buffers(layer, prefix).items():
        state.setdefault(key, value)


def _migrate(layer: BaseLayer, state: dict[str, Any], prefix: str, is_old: bool) -> None:
    """Read the keys of release 0.1: a layer listed all of its own and nested weights, or none."""
    own = f"{prefix}{_WEIGHTS}."
    counted = [key for key in state if key.startswith(own) and "/" in key[len(own) :]]
    if not (counted or is_old):
        return
    current = dict(layer.named_parameters(prefix[:-1], remove_duplicate=False))
    counted.sort(key=lambda key: key.split("/")[::-1])
    variables = sorted(layer.variables, key=lambda x: x.path.split("/")[::-1])
    if [key.rpartition("/")[2] for key in counted] == [x.name for x in variables]:
        for key, variable in zip(counted, variables, strict=True):
            value = state.pop(key)
            state.update({new: value for new, x in current.items() if x is variable._value})
    nested = {key.partition(_WEIGHTS)[0] for key in state if "/" in key}
    missing = [k for k in current if k not in state and k.partition(_WEIGHTS)[0] not in nested]
    if is_old and missing:
        warnings.warn(
            f"This state dict is from sionna_mbdf 0.1, which left out {', '.join(missing)}; "
            "these keep their current values.",
            stacklevel=2,
        )
        state.update({key: current[key] for key in missing})
