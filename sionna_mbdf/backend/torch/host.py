"""Running NumPy-level code on tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from ..common import Fill, Obstacle, Output, Tensor, Tensors, Twin, tracing
from .compilers import is_observed, unconverted
from .tensors import scope

_CPU = torch.device("cpu")


def num_threads() -> int:
    return torch.get_num_threads()


def host_obstacle(reference: Tensor) -> Obstacle | None:
    if not reference.is_cpu:
        return Obstacle(f"the input is on {reference.device}, not on the CPU")
    if is_observed():
        return Obstacle("torch.func, torch.export and tracing need tensor operations")
    return None


@unconverted
def on_host(
    fill: Fill, inputs: Tensors, outputs: Sequence[Output], twin: Twin | None = None
) -> list[Tensor]:
    if twin is None:
        return _run(fill, inputs, outputs)
    if is_observed() or _has_tangents(inputs):
        return list(twin(*inputs))
    if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
        return list(_Differentiable.apply((fill, outputs, twin), *inputs))
    return _run(fill, inputs, outputs)


def _has_tangents(inputs: Tensors) -> bool:
    if getattr(forward_ad, "_current_level", 0) < 0:
        return False
    return any(forward_ad.unpack_dual(x).tangent is not None for x in inputs)


def _array(x: Tensor) -> np.ndarray:
    plain = x.is_cpu and not (x.requires_grad or x.is_conj() or x.is_neg())
    return x.contiguous().numpy(force=not plain)


def _run(fill: Fill, inputs: Tensors, outputs: Sequence[Output]) -> list[Tensor]:
    first = inputs[0]
    results = [
        torch.empty(
            tuple(shape), dtype=getattr(torch, dtype), device="meta" if first.is_meta else _CPU
        )
        for shape, dtype in outputs
    ]
    if not first.is_meta and any(x.numel() for x in results):
        fill(*map(_array, inputs), *(x.numpy() for x in results))
    return results if first.is_cpu else [x.to(first.device) for x in results]


class _Differentiable(torch.autograd.Function):
    """Host code forwards, and its twin backwards. Only the inputs are kept in between."""

    @staticmethod
    def forward(context: Any, job: tuple[Fill, Sequence[Output], Twin], *inputs: Tensor) -> Any:
        fill, outputs, context.twin = job
        context.compiling = tracing.compile
        context.save_for_backward(*inputs)
        context.set_materialize_grads(False)
        return tuple(_run(fill, inputs, outputs))

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> Any:
        higher_order, wanted = torch.is_grad_enabled(), context.needs_input_grad[1:]
        compiling = context.compiling and not higher_order
        with (
            torch.enable_grad(),
            scope(context.saved_tensors[0]),
            tracing.flag("compile", compiling),
        ):
            # Views keep apart inputs that are one tensor, or that derive from each other.
            inputs = [x.view_as(x) for x in context.saved_tensors]
            results = context.twin(*inputs)
        pulls = [
            (y, g)
            for y, g in zip(results, upstream, strict=True)
            if g is not None and y.requires_grad
        ]
        sources = [x for x, want in zip(inputs, wanted, strict=True) if want]
        found = iter(
            torch.autograd.grad(
                [y for y, _ in pulls],
                sources,
                [g for _, g in pulls],
                create_graph=higher_order,
                allow_unused=True,
            )
            if pulls
            else ()
        )
        return None, *(next(found, None) if want else None for want in wanted)
