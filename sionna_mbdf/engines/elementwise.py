"""Functions for a formula that is written once and runs on both engines.

Each takes a kernel's `Value`s or tensors, beside Python numbers. Arithmetic, comparisons, `abs`,
`&`, `|` and `~` already serve both. So do `+`, `-`, `*` (a real factor goes on the right), `conj`
and `abs2` of the complex numbers, `simd.Complex` and `tensor.pair.Pair`.
"""

from collections.abc import Callable
from typing import Any

from . import simd

Number = Any  # a `simd.Value`, a tensor, or a complex number of either engine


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
        inputs = inputs if isinstance(inputs, list) else [inputs[i] for i in range(inputs.shape[0])]
        width, dtype = len(inputs) + (bias is None), inputs[0].dtype

        def unit(j: simd.Value) -> simd.Value:
            row = start + j * width
            total = cast(weights[row + len(inputs)], dtype) if bias is None else bias[j]
            for i, x in enumerate(inputs):
                total = total + cast(weights[row + i], dtype) * x
            return activation(total)

        return simd.tabulate(count, unit)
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
