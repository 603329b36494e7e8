"""Running NumPy-level code on tensors."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from ..common import (
    NO_EXPORT,
    GradientFn,
    NativeFn,
    Obstacle,
    Output,
    Tensor,
    TensorFn,
    Tensors,
    dtype_of,
    gradient_call,
    tracing,
)
from .compilers import is_batched, is_exported, is_observed
from .tensors import follow, scope

_CPU = torch.device("cpu")


def num_threads() -> int:
    return torch.get_num_threads()


def host_obstacle(reference: Tensor) -> Obstacle | None:
    if reference.is_meta:
        return Obstacle("a tensor on the meta device has no values")
    if is_observed():
        return Obstacle("torch.func, torch.export and tracing need tensor operations")
    return None


def on_host(
    native_fn: NativeFn,
    inputs: Tensors,
    outputs: Sequence[Output],
    tensor_fn: TensorFn | None = None,
    gradient_fn: GradientFn | None = None,
) -> list[Tensor]:
    if tensor_fn is None:
        if is_exported():
            raise ValueError(NO_EXPORT)
        return _run(native_fn, inputs, outputs)
    if is_observed() or _has_tangents(inputs):
        return [follow(x, inputs[0]) for x in tensor_fn(*inputs)]
    if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
        return list(_Differentiable.apply((native_fn, outputs, tensor_fn, gradient_fn), *inputs))
    return _run(native_fn, inputs, outputs)


def _has_tangents(inputs: Tensors) -> bool:
    return any(forward_ad.unpack_dual(x).tangent is not None for x in inputs)


def _array(x: Tensor) -> np.ndarray:
    plain = x.is_cpu and not (x.requires_grad or x.is_conj() or x.is_neg())
    return x.contiguous().numpy(force=not plain)


def _run(native_fn: NativeFn, inputs: Tensors, outputs: Sequence[Output]) -> list[Tensor]:
    # Copies from and to a GPU block, and are queued on its current stream, so they need no event.
    first = inputs[0]
    results = [
        torch.empty(
            tuple(shape), dtype=getattr(torch, dtype), device="meta" if first.is_meta else _CPU
        )
        for shape, dtype in outputs
    ]
    if not first.is_meta and any(x.numel() for x in results):
        native_fn(*map(_array, inputs), *(x.numpy() for x in results))
    return results if first.is_cpu else [x.to(first.device) for x in results]


class _Differentiable(torch.autograd.Function):
    """Host code with a gradient. Only the inputs are kept in between."""

    @staticmethod
    def forward(context: Any, job: tuple[Any, ...], *inputs: Tensor) -> Any:
        native_fn, context.outputs, context.tensor_fn, context.gradient_fn = job
        context.compiling = tracing.compile
        context.save_for_backward(*inputs)
        context.set_materialize_grads(False)
        if tracing.skipped is None:
            return tuple(_run(native_fn, inputs, context.outputs))
        tracing.skipped.append([_zeros(inputs[0], *output) for output in context.outputs])
        return tuple(tracing.skipped[-1])

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> Any:
        inputs, wanted = context.saved_tensors, context.needs_input_grad[1:]
        plain = not (torch.is_grad_enabled() or is_observed() or any(map(is_batched, upstream)))
        pull_back = _natively if context.gradient_fn and plain else _on_tensors
        found = iter(pull_back(context, inputs, upstream, wanted))
        return None, *(next(found, None) if want else None for want in wanted)


def _zeros(like: Tensor, shape: Sequence[int], dtype: str) -> Tensor:
    return like.new_zeros(tuple(shape), dtype=getattr(torch, dtype))


def _natively(context: Any, inputs: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
    pulls = [
        _zeros(inputs[0], *output) if g is None else g
        for g, output in zip(upstream, context.outputs, strict=True)
    ]
    specs = [(x.shape, dtype_of(x)) for x in itertools.compress(inputs, wanted)]
    return _run(gradient_call(context.gradient_fn, wanted), [*inputs, *pulls], specs)


def _on_tensors(
    context: Any, inputs: Tensors, upstream: Tensors, wanted: Sequence[bool]
) -> Tensors:
    higher_order = torch.is_grad_enabled()
    compiling = context.compiling and not higher_order
    with torch.enable_grad(), scope(inputs[0]), tracing.flag("compile", compiling):
        # Views keep apart inputs that are one tensor, or that derive from each other.
        inputs = [x.view_as(x) for x in inputs]
        results = [follow(x, inputs[0]) for x in context.tensor_fn(*inputs)]
    pairs = [
        (y, g) for y, g in zip(results, upstream, strict=True) if g is not None and y.requires_grad
    ]
    if not pairs:
        return []
    outputs, pulls = zip(*pairs, strict=True)
    sources = list(itertools.compress(inputs, wanted))
    return torch.autograd.grad(
        outputs, sources, pulls, create_graph=higher_order, allow_unused=True
    )
