"""`torch.compile`."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch

from .. import private
from ..common import Tensor, Tensors, tracing

MODES = ("eager", "compile")

# Only private names tell whether `torch.func`, a tracer or a batched gradient watches the
# operations. None of them sees host code, so each would return wrong values without a word.
is_transformed = private.need("torch", "_C._are_functorch_transforms_active", "for torch.func")
_count_modes = private.need("torch", "_C._len_torch_dispatch_stack", "for tracing")
_is_batched = private.need("torch", "_C._functorch.is_legacy_batchedtensor", "for Jacobians")

kernels: dict[Hashable, Callable[..., Tensor]] = {}


def compiled(function: Callable[..., Any], mode: str, loops: bool = False) -> Callable[..., Any]:
    return function if mode == "eager" else torch.compile(function)


def under_xla() -> bool:
    return False


def fused() -> bool:
    return tracing.kernel


def in_torch_compile() -> bool:
    return tracing.compile


def is_observed() -> bool:
    """Whether a tracer or a transform watches the operations, and would miss host code."""
    return is_transformed() or bool(_count_modes()) or torch.jit.is_tracing()


def is_exported() -> bool:
    """Whether the operations are being recorded into a program that will replace the call."""
    recorder = private.find("torch.fx.experimental.proxy_tensor", "get_proxy_mode")
    return torch.jit.is_tracing() or bool(_count_modes() and recorder and recorder())


class fixed_sizes(torch.overrides.TorchFunctionMode):
    """Under `torch.jit.trace` a size is a tensor. In this context it is a number."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (kwargs or {}).get("generator") is not None:
            raise ValueError(
                "torch.jit.trace would draw anew in each call what a seed fixes; in place of a "
                "RandomInterleaver, give the permutation as integers"
            )
        result = function(*args, **(kwargs or {}))
        return torch.Size(map(int, result)) if isinstance(result, torch.Size) else result


def is_batched(gradient: Tensor | None) -> bool:
    """Whether a gradient is one of those that `is_grads_batched` takes at once."""
    return gradient is not None and _is_batched(gradient)


def torch_kernel(function: Callable[..., Tensor], key: Hashable) -> Callable[..., Tensor]:
    """`function`, recorded as tensor operations and compiled once per `key` and input shapes."""
    from torch.fx.experimental.proxy_tensor import make_fx

    def run(*tensors: Tensor) -> Tensor:
        inputs = [x.resolve_conj().contiguous() for x in tensors]
        signature = key, *((x.shape, x.dtype, x.device) for x in inputs)
        if signature not in kernels:
            with tracing.flag("kernel"):
                graph = make_fx(function)(*inputs)
            kernels[signature] = torch.compile(graph, dynamic=False)
        return kernels[signature](*inputs)

    return run


def unconverted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide `function` from Dynamo, which takes minutes to cut Keras and NumPy into tiny graphs."""

    @torch.compiler.disable
    def hidden(*args: Any, **kwargs: Any) -> Any:
        with tracing.flag("compile"):
            return function(*args, **kwargs)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (hidden if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return call


def barrier(*tensors: Tensor) -> Tensors:
    return tensors
