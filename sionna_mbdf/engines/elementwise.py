"""Functions for a formula that is written once and runs on both engines.

Each takes a kernel's `Value`s or tensors, beside Python numbers. Arithmetic, comparisons, `abs`,
`&`, `|` and `~` already serve both. So do `+`, `-`, `*` (a real factor goes on the right), `conj`
and `abs2` of the complex numbers, `simd.Complex` and `tensor.pair.Pair`.
"""

import math
from collections.abc import Callable
from typing import Any

from . import simd

Number = Any  # a `simd.Value`, a tensor, or a complex number of either engine
_UNITS_AT_ONCE = 8  # of a dense layer: as many sums as fit in the registers


def _either(name: str, tensor_name: str | None = None) -> Callable[..., Number]:
    """`simd.<name>` for a kernel's values, and `keras.ops.<tensor_name or name>` for tensors."""
    native = getattr(simd, name)

    def function(*operands: Any) -> Number:
        if any(isinstance(x, simd.Value | simd.Complex) for x in operands):
            return native(*operands)
        from keras import ops  # kernels also run without a backend

        on_tensors = getattr(ops, tensor_name or name)
        pair = next((x for x in operands if hasattr(x, "im")), None)
        if pair is None:
            return on_tensors(*operands)
        parts = ([getattr(x, part, x) for x in operands] for part in ("re", "im"))
        return type(pair)(*(on_tensors(*part) for part in parts))

    return function


cast, clip, exp, log, sqrt = map(_either, ("cast", "clip", "exp", "log", "sqrt"))
maximum, minimum, finite = _either("maximum"), _either("minimum"), _either("finite", "isfinite")
where = _either("where")  # beside a complex number, the other choice is complex or zero
stop_gradient = _either("stop_gradient")


def dense(
    inputs: Any, weights: Any, start: int, count: int, activation: Callable[..., Number], bias: Any
) -> Any:
    """A layer of a network: the `count` numbers activation(W·inputs + bias).

    W lies row by row in the flat `weights`, from `start` on. `inputs` is a list of numbers or the
    result of another layer. `bias` is such a result, or `None`: it then ends each row of W.
    """
    if isinstance(weights, simd.Array):
        return _dense_in_kernel(inputs, weights, start, count, activation, bias)
    from keras import ops

    if isinstance(inputs, list):
        zero = ops.zeros_like(sum(inputs))
        inputs = ops.stack([x + zero for x in inputs])
    size, rank = inputs.shape[0], len(inputs.shape)
    width = size + (bias is None)
    matrix = ops.reshape(weights[start : start + count * width], (count, width))
    bias = matrix[:, size] if bias is None else bias
    bias = bias[(slice(None),) + (None,) * (rank - len(bias.shape))]
    return activation(ops.tensordot(matrix[:, :size], inputs, 1) + bias)


def _dense_in_kernel(
    inputs: Any, weights: Any, start: int, count: int, activation: Callable[..., Number], bias: Any
) -> simd.Array:
    """`dense` for a few units at a time, whose sums then need not wait for each other."""
    if isinstance(inputs, list):
        listed, inputs = inputs, simd.scratch(len(inputs), inputs[0].dtype)
        for place, number in enumerate(listed):
            inputs[place] = number
    size, dtype, group = inputs.shape[0], inputs.dtype, math.gcd(count, _UNITS_AT_ONCE)
    width, outputs = size + (bias is None), simd.scratch(count, dtype)
    for first in simd.loop(0, count, group):
        rows = [start + (first + j) * width for j in range(group)]
        sums = [
            simd.var(weights[row + size] if bias is None else bias[first + j], dtype)
            for j, row in enumerate(rows)
        ]
        for i in simd.loop(size):
            x = inputs[i]
            for row, sum_ in zip(rows, sums, strict=True):
                sum_ += cast(weights[row + i], dtype) * x
        for j, sum_ in enumerate(sums):
            outputs[first + j] = activation(sum_.get())
    return outputs
