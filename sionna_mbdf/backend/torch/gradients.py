"""Taking gradients."""

import contextlib
from collections.abc import Callable
from typing import Any

import keras
import torch

from ..common import Tensor, Tensors


def recomputed(function: Callable[..., Any], *inputs: Tensor) -> Any:
    return function(*inputs)


def constrain(variable: keras.Variable) -> None:
    """Keras's optimisers apply a weight's constraint, and PyTorch's do not."""
    if not torch.compiler.is_compiling():
        variable.value.data.copy_(variable.constraint(variable.value.data))


def no_gradient() -> contextlib.AbstractContextManager[Any]:
    return torch.no_grad()


def value_and_gradients(loss: Callable[[], Tensor], sources: Tensors) -> tuple[Tensor, Tensors]:
    value = loss()
    return value.detach(), torch.autograd.grad(value, [x.value for x in sources])
