"""Graphs and XLA."""

from collections.abc import Callable, Hashable
from typing import Any

import tensorflow as tf

from .. import private
from ..common import Tensor, Tensors, tracing

MODES: tuple[str, ...] = ("eager", "graph", "xla")


def compiled(function: Callable[..., Any], mode: str, loops: bool = False) -> Callable[..., Any]:
    """Wrap `function` to run in one of `MODES`.

    `loops` turns on AutoGraph, which is slow to trace, and which Sionna 1's trellis codes need.
    """
    if mode == "eager":
        return function
    return tf.function(function, jit_compile=mode == "xla", autograph=loops)


def under_xla() -> bool:
    """Whether the code being traced will be compiled by XLA."""
    if tf.executing_eagerly():
        return False
    # Only a private name tells. Without it, XLA would be given operations that it cannot compile.
    inside = private.need(
        "tensorflow.python.ops.control_flow_util", "GraphOrParentsInXlaContext", "inside a graph"
    )
    return tracing.xla or inside(tf.compat.v1.get_default_graph())


def fused() -> bool:
    """Whether a compiler will fuse the code being traced."""
    return under_xla()


def in_torch_compile() -> bool:
    """Whether a layer was called from code under `torch.compile`."""
    return False


def torch_kernel(function: Callable[..., Tensor], key: Hashable) -> Callable[..., Tensor]:
    """On PyTorch, `function` compiled once per `key` and input shapes."""
    return function


def unconverted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep AutoGraph or Dynamo from reading Python code in which nothing branches on a tensor."""
    return tf.autograph.experimental.do_not_convert(function)


def barrier(*tensors: Tensor) -> Tensors:
    """Make XLA store `tensors`, and their gradients, instead of recomputing them.

    XLA on CPU copies a cheap producer into each of its consumers, which takes exponential
    time in a recursion. The barrier that prevents this has only a private name. Outside XLA this
    is the identity.
    """
    if not under_xla():
        return tensors
    stop = private.need(
        "tensorflow.compiler.tf2xla.python.xla", "optimization_barrier", "for jit_compile=True"
    )

    @tf.custom_gradient
    def materialize(x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        return stop(x)[0], lambda g: stop(g)[0]

    return [materialize(x) if x.dtype.is_floating else stop(x)[0] for x in tensors]
