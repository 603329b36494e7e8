"""The option `engine`, and which of the two engines serves a call."""

import functools
import warnings
from typing import Any

from .. import backend
from ..backend import Tensor
from . import checks

ENGINES = ("auto", "native", "tensor")

_AUTO = "native"  # what "auto" prefers; the tests change it to reach both engines everywhere


def checked(engine: Any) -> str:
    """The value of the option."""
    return checks.option("engine", engine, ENGINES)


def use_native(engine: str, reference: Tensor, unsupported: str | None = None) -> bool:
    """Whether the native engine serves a call on tensors like `reference`.

    `unsupported` is a reason of the layer's own why it cannot. "auto" then chooses the tensor
    engine, as it does off the CPU and for an export; "native" raises a ValueError.
    """
    if (_AUTO if engine == "auto" else engine) == "tensor":
        return False
    obstacle = None if unsupported else backend.host_obstacle(reference)
    reason = obstacle.reason if obstacle else unsupported
    if not reason:
        return True
    if engine == "native":
        raise ValueError(f"engine='native' cannot serve this call: {reason}. Use engine='auto'.")
    if obstacle and obstacle.surprising:
        _warn_once(reason)
    return False


@functools.cache
def _warn_once(reason: str) -> None:
    warnings.warn(f"Using the slower tensor engine: {reason}.", RuntimeWarning, stacklevel=3)
