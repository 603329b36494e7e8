"""Assignment to the options of a layer that is already built.

A `Setting` can be assigned, takes effect in the next call, and is saved. Assigning any other option
raises an error, since the layer would otherwise ignore the new value without a word.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np
from sionna.phy.fec.conv import ConvEncoder
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import TBEncoder
from sionna.phy.ofdm import ResourceGrid

from .. import backend
from . import checks

T = TypeVar("T")

# Attributes that Keras itself assigns after construction.
_KERAS_ATTRIBUTES = ("built", "name", "supports_jit", "training")
# Sionna's classes that, as arguments, bring no trainable tensor and no code of the user's.
_WITHOUT_WEIGHTS = ResourceGrid, StreamManagement, ConvEncoder, LDPC5GEncoder, TBEncoder


class Config:
    """Constructor arguments, in an object that Keras's attribute tracking does not look into."""

    def __init__(self, **values: Any) -> None:
        self.values = values

    def add(self, **values: Any) -> None:
        """Record more arguments."""
        self.values.update(values)


class Setting(Generic[T]):
    """An option that each call reads anew, and that may therefore be assigned at any time.

    `check(name, value)` returns the value to keep, which goes into the layer's config.
    """

    def __init__(self, check: Callable[[str, Any], T]) -> None:
        self._check = check

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, layer: Any, owner: type | None = None) -> T:
        if layer is None:
            return self  # type: ignore[return-value]
        try:
            return layer._config.values[self._name]
        except KeyError:
            raise AttributeError(self._name) from None

    def __set__(self, layer: Any, value: Any) -> None:
        layer._config.values[self._name] = self._check(self._name, value)


class Guard:
    """Knows which public names of a layer are the package's. All others are the user's."""

    def __init__(self) -> None:
        self.constructors: list[bool] = []  # those that are running; true for the package's own
        self.attributes: set[str] = set()  # what the package's constructors have set
        self.arguments: set[str] = set()  # what they take
        self.has_foreign_parts = False  # whether they were given code or tensors of the user's

    def admits(self, layer: Any, name: str, value: Any) -> bool:
        """Whether to store an attribute; an error if the layer would not follow it."""
        if self.constructors and self.constructors[-1]:
            if name not in _KERAS_ATTRIBUTES:
                self.attributes.add(name)
            return True
        if name in self.attributes:
            if _same(getattr(layer, name), value):
                return False
        elif self.constructors or hasattr(layer, name) or name not in set(_arguments(layer)):
            return True
        raise refusal(layer, name, value)


def refusal(layer: Any, name: str, value: Any) -> AttributeError:
    """The error for an assignment to an option that is fixed at construction."""
    kind = type(layer)
    members = inspect.getmembers_static(kind, lambda x: isinstance(x, Setting | property))
    free = [
        key
        for key, member in members
        if isinstance(member, Setting) or (member.fset and is_ours(member.fset))
    ]
    return AttributeError(
        f"{name}={value!r} cannot be assigned to a {kind.__name__} that is already built; build a "
        f"new one. What can be assigned: {', '.join([*free, 'trainable'])}"
    )


def _signature(constructor: Callable[..., None], parent: Any) -> inspect.Signature:
    """The signature of `constructor`, with `*common` replaced by the parameters of `parent`."""
    signature = inspect.signature(constructor)
    parameters = dict(signature.parameters)
    if parameters.pop("common", None) is None or not is_ours(constructor):
        return signature
    merged = {**inspect.signature(parent).parameters, **parameters}.values()
    return signature.replace(parameters=sorted(merged, key=lambda p: p.kind))


def guarded(constructor: Callable[..., None], parent: Any = None) -> Callable[..., None]:
    """Wrap `constructor` so that the layer's `Guard` knows when it runs, on the given `device`."""
    signature, ours = _signature(constructor, parent), is_ours(constructor)
    named = [p.name for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD][1:]

    @functools.wraps(constructor)
    def construct(layer: Any, *args: Any, **kwargs: Any) -> None:
        guard = vars(layer).setdefault("_guard", Guard())
        device = None
        if ours and "device" in named:  # it also hands it to Sionna's blocks
            device = signature.bind_partial(layer, *args, **kwargs).arguments.get("device")
        elif ours:
            device = kwargs.pop("device", None)
        if device is not None:
            device = _check_device(device)
            vars(layer)["_pinned_device"] = device
        guard.attributes.update(["device"] * is_ours(type(layer)))  # a subclass may have its own
        guard.arguments.update(named if ours else ())
        guard.has_foreign_parts |= _is_foreign([args, list(kwargs.values())])
        guard.constructors.append(ours)
        try:
            with backend.building_on(device) if ours else contextlib.nullcontext():
                if ours:
                    vars(layer).setdefault("device", backend.current_device())
                constructor(layer, *args, **kwargs)
        finally:
            guard.constructors.pop()
        if not guard.constructors:
            layer._constructed()

    construct.__signature__ = signature  # type: ignore[attr-defined]
    return construct


def _check_device(device: Any) -> str:
    name, allowed = str(device), backend.available_devices()
    return f"{name}:0" if f"{name}:0" in allowed else checks.option("device", name, allowed)


def is_ours(function: Any) -> bool:
    """Whether this package defines `function`."""
    return function.__module__.partition(".")[0] == __name__.partition(".")[0]


def _is_foreign(value: Any) -> bool:
    """Whether an argument may bring code or trainable tensors of the user's."""
    if isinstance(value, list | tuple):
        return any(map(_is_foreign, value))
    if isinstance(value, Constellation):
        return value.constellation_type == "custom"
    inert = isinstance(value, _WITHOUT_WEIGHTS)
    return callable(value) and not inert and "_guard" not in getattr(value, "__dict__", ())


def _arguments(layer: Any) -> Iterator[str]:
    """The options of a layer, and those of the layers in it, which it may have passed on."""
    if "_guard" in vars(layer):
        yield from layer._guard.arguments
        for inner in layer._inner_layers():
            yield from _arguments(inner)


def _same(old: Any, new: Any) -> bool:
    plain = bool | int | float | str | np.generic
    return old is new or (isinstance(old, plain) and isinstance(new, plain) and bool(old == new))
