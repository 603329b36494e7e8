"""What all layers of the package share: Sionna's precision, input casts and a config."""

import inspect
from typing import Any, ClassVar

import keras
import numpy as np
from sionna.phy import config as sionna_config

from .. import backend
from ..backend import Tensor
from . import checks

register = keras.saving.register_keras_serializable(package="sionna_mbdf")

_DTYPES = {"single": ("float32", "complex64"), "double": ("float64", "complex128")}


def is_symbolic(x: Any) -> bool:
    """Whether `x` stands for a tensor in a functional model under construction."""
    return isinstance(x, keras.KerasTensor)


class Layer(keras.layers.Layer):
    """A Keras layer that treats its inputs as a Sionna block does.

    Subclasses list the arguments of `call` that are cast, check them in `_check`, and record
    their constructor arguments in `_config`.
    """

    _complex_inputs: ClassVar[tuple[str, ...]] = ()
    _real_inputs: ClassVar[tuple[str, ...]] = ()

    def __init__(self, precision: str | None = None, **kwargs: Any) -> None:
        unknown = sorted(set(kwargs) - {"name", "trainable"})
        if unknown:
            allowed = list(inspect.signature(type(self).__init__).parameters)[1:]
            raise TypeError(
                f"{type(self).__name__} has no option {unknown[0]}={kwargs[unknown[0]]!r}; "
                f"its options are {', '.join(p for p in allowed if p != 'kwargs')}, name, trainable"
            )
        precision = sionna_config.precision if precision is None else precision
        real, complex_ = _DTYPES[checks.option("precision", precision, _DTYPES)]
        super().__init__(dtype=real, autocast=False, **kwargs)
        self.precision = precision
        self._rdtype, self._cdtype = real, complex_
        self._config = Config(precision=precision)
        self.built = True

    @backend.unconverted
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        kwargs.pop("training", None)
        inputs = inspect.signature(self.call).bind(*args, **kwargs).arguments
        for name in (*self._complex_inputs, *self._real_inputs):
            if inputs.get(name) is not None and not is_symbolic(inputs[name]):
                inputs[name] = self._cast(name, inputs[name])
        first, *others = inputs
        with backend.scope(inputs[first]):
            for name in (*self._complex_inputs, *self._real_inputs):
                if inputs.get(name) is not None:
                    inputs[name] = backend.follow(inputs[name], inputs[first])
            self._check(**inputs)
            rest = {name: inputs[name] for name in others if inputs[name] is not None}
            return super().__call__(inputs[first], **rest)

    def _cast(self, name: str, value: Any) -> Tensor:
        array = value if hasattr(value, "dtype") else np.asarray(value)
        kind, real = backend.dtype_of(array), name in self._real_inputs
        if not kind.startswith(("float", "bfloat", "int", "uint", "complex")) or (
            real and "complex" in kind
        ):
            raise TypeError(f"{name} must hold {'real ' * real}numbers, got dtype {kind}")
        return backend.convert(array, self._rdtype if real else self._cdtype)

    def _check(self, *args: Any, **inputs: Any) -> Any:
        """Refuse inputs of `call` that do not fit."""

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again."""
        return {"name": self.name, "trainable": self.trainable, **self._config.values}


class Config:
    """Constructor arguments, kept out of sight of Keras's attribute tracking."""

    def __init__(self, **values: Any) -> None:
        self.values = values

    def add(self, **values: Any) -> None:
        """Record more arguments."""
        self.values.update(values)
