"""What all layers of the package share: Sionna's precision, input casts and a config."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import keras
import numpy as np
from sionna.phy import config as sionna_config

from .. import backend
from ..backend import Tensor
from . import checks, options
from .dtypes import SionnaDtypes

register = keras.saving.register_keras_serializable(package="sionna_mbdf")

_DTYPES = {"single": ("float32", "complex64"), "double": ("float64", "complex128")}
_NUMBERS = ("beta", "noise_scale", "llr_scale")  # that a compiled caller reads in each call


def is_symbolic(x: Any) -> bool:
    """Whether `x` stands for a tensor in a functional model under construction."""
    return isinstance(x, keras.KerasTensor)


def _holds_symbolic(x: Any) -> bool:
    return any(map(_holds_symbolic, x)) if isinstance(x, (list, tuple)) else is_symbolic(x)


class _Parameters:
    """The parameters of a layer's `call`."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self._signature = inspect.signature(call)
        each = self._signature.parameters.values()
        self._names = [p.name for p in each if p.kind == p.POSITIONAL_OR_KEYWORD]
        self.required = {p.name for p in each if p.default is p.empty}
        self.is_ours = options.is_ours(call)

    def bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        """The arguments by name, in the order of the parameters."""
        if not kwargs and len(self.required) <= len(args) <= len(self._names):
            return dict(zip(self._names, args, strict=False))
        return self._signature.bind(*args, **kwargs).arguments


class Layer(SionnaDtypes, backend.BaseLayer):
    """A Keras layer that treats its inputs as a Sionna block does.

    Subclasses list the arguments of `call` that are cast, check them in `_check`, and record
    their constructor arguments in `_config`. Once built, a layer refuses new values for its
    options, except for an `options.Setting` or a property with a setter. Every constructor also
    takes Sionna 2's `device`, which is not saved.
    """

    _complex_inputs: ClassVar[tuple[str, ...]] = ()
    _real_inputs: ClassVar[tuple[str, ...]] = ()
    _guard: options.Guard

    @options.guarded
    def __init__(self, precision: str | None = None, **kwargs: Any) -> None:
        unknown = sorted(set(kwargs) - {"name", "trainable"})
        if unknown:
            allowed = list(inspect.signature(type(self).__init__).parameters)[1:]
            raise TypeError(
                f"{type(self).__name__} has no option {unknown[0]}={kwargs[unknown[0]]!r}; "
                f"its options are {', '.join(p for p in allowed if p != 'kwargs')}, device, name, "
                f"trainable{checks.nearest(unknown[0], allowed)}"
            )
        precision = sionna_config.precision if precision is None else precision
        real, complex_ = _DTYPES[checks.option("precision", precision, _DTYPES)]
        super().__init__(dtype=real, autocast=False, **kwargs)
        self.built = True
        self._config = options.Config(precision=precision)
        self.precision = precision
        self._rdtype, self._cdtype = real, complex_
        self._parameters_of_call = _Parameters(self.call)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = options.guarded(cls.__init__, super(cls, cls).__init__)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        # Both backends would take a layer or a weight for a new part, past any property.
        member = getattr(type(self), name, None)
        if isinstance(member, property) and member.fset is None:
            raise options.refusal(self, name, value)
        if isinstance(member, property | options.Setting):
            member.__set__(self, value)
            if isinstance(value, int | str | None) and name not in _NUMBERS:
                self._options_changed()
        elif name[0] == "_" or "_config" not in vars(self) or self._guard.admits(self, name, value):
            super().__setattr__(name, value)

    @backend.layer_call
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        kwargs.pop("training", None)
        inputs = self._parameters_of_call.bind(args, kwargs)
        first, symbolic = next(iter(inputs)), False
        for name, value in inputs.items():
            is_cast = name in self._complex_inputs or name in self._real_inputs
            if value is None and is_cast and name in self._parameters_of_call.required:
                raise TypeError(f"{name} must be a tensor or an array, got None")
            if value is not None and is_cast:
                value = value if is_symbolic(value) else self._cast(name, value)
                inputs[name] = value if name == first else backend.follow(value, inputs[first])
            symbolic = symbolic or _holds_symbolic(value)
        leading = inputs[first][0] if isinstance(inputs[first], list) else inputs[first]
        with backend.scope(leading):
            self._check(**inputs)
            rest = {k: x for k, x in inputs.items() if x is not None and k != first}
            # Keras's own `__call__` takes longer than detecting a small batch.
            if symbolic or not self._parameters_of_call.is_ours or self._needs_keras_call():
                return super().__call__(inputs[first], **rest)
            return self._call_directly(inputs[first], **rest)

    def _prefers_tensors(self) -> bool:
        return getattr(self, "engine", None) == "tensor" or not self._parameters_of_call.is_ours

    def _reads_only_its_own(self) -> bool:
        return not self._guard.has_foreign_parts

    def _can_leave_the_gpu(self) -> bool:
        """Whether a caller may move the inputs to the CPU, since no part is meant for the GPU."""
        return (
            self._pinned_device in (None, "cpu")
            and self._reads_only_its_own()
            and not self._prefers_tensors()
            and all(isinstance(x, Layer) and x._can_leave_the_gpu() for x in self._inner_layers())
        )

    def _is_real(self, name: str, value: Any) -> bool:
        return name in self._real_inputs

    def _cast(self, name: str, value: Any) -> Tensor:
        array = value if hasattr(value, "dtype") else np.asarray(value)
        kind, real = backend.dtype_of(array), self._is_real(name, array)
        if not kind.startswith(("float", "bfloat", "int", "uint", "complex")) or (
            real and "complex" in kind
        ):
            raise TypeError(f"{name} must hold {'real ' * real}numbers, got dtype {kind}")
        return self._converted(array, self._rdtype if real else self._cdtype)

    def _check(self, *args: Any, **inputs: Any) -> Any:
        """Refuse inputs of `call` that do not fit."""

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again."""
        return {"name": self.name, "trainable": self.trainable, **self._config.values}
