"""Counting the operations of a call."""

from collections.abc import Callable

import tensorflow as tf

from ..common import Tally, Tensor, Tensors


def arithmetic(function: Callable[..., Tensor], inputs: Tensors) -> tuple[int, int]:
    """The real multiplications (with divisions) and additions of a call without loops."""
    tally = Tally()
    graph = (
        tf.function(lambda *x: function(*x), autograph=False).get_concrete_function(*inputs).graph
    )
    needed = {x.op for x in graph.outputs}
    for op in reversed(graph.get_operations()):
        if op in needed and op.inputs:
            needed.update(x.op for x in op.inputs)
            if op.outputs[0].dtype.is_floating:
                sizes = (x.shape.num_elements() or 0 for x in (op.outputs[0], op.inputs[0]))
                tally.record(op.type.lower(), *sizes)
    return tally.multiplications, tally.additions
