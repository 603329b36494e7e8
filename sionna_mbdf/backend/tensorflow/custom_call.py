"""A graph operation that runs host code, with or without XLA around it.

Where XLA can call the host, it is an XLA program even in a plain graph. TensorFlow reuses a
function's trace when it is later called under XLA, which could not compile `tf.numpy_function`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .. import private
from ..common import NativeFn, Tensor, TensorFn, Tensors
from . import export, xla_ffi

# This private operation puts a custom call into an XLA program. Without it, XLA would need the
# tensor engine, which is several times slower.
_CALL_MODULE = "tensorflow.compiler.tf2xla.python.xla", "call_module"


def available() -> bool:
    """Whether this version of TensorFlow can run `call` under XLA."""
    return private.find(*_CALL_MODULE) is not None and xla_ffi.available()


def call(
    native_fn: NativeFn, inputs: Tensors, output_specs: Tensors, tensor_fn: TensorFn | None
) -> list[Tensor]:
    """Add the operation to the graph. Each output has a spec: an empty tensor [*shape,0]."""
    callback = xla_ffi.Callback(native_fn)
    specs = [tf.TensorSpec(x.shape, x.dtype) for x in (*inputs, *output_specs)]
    results = [tf.TensorSpec(x.shape[:-1], x.dtype) for x in output_specs]
    count = len(inputs)
    module = _module(callback.token, specs[:count], results)

    def host_program(*args: Tensor) -> list[Tensor]:
        return private.find(*_CALL_MODULE)(
            args,
            module=module,
            version=9,
            Tout=[x.dtype for x in results],
            Sout=[x.shape for x in results],
            platforms=["CPU"],
        )

    def on_arrays(*arrays: np.ndarray) -> list[np.ndarray]:
        found = [np.empty(x.shape[:-1], x.dtype) for x in arrays[count:]]
        native_fn(*map(np.asarray, arrays[:count]), *found)
        return found

    def without_xla(*args: Tensor) -> list[Tensor]:
        found = tf.numpy_function(on_arrays, args, [x.dtype for x in results], stateful=False)
        pairs = zip(tf.nest.flatten(found), results, strict=True)
        return [tf.ensure_shape(x, spec.shape) for x, spec in pairs]

    xla = available()
    program = tf.function(host_program if xla else without_xla, jit_compile=xla, autograph=False)
    inner = program.get_concrete_function(*specs)

    def on_host(*args: Tensor) -> list[Tensor]:
        # Beside a GPU, TensorFlow copies the arguments to the host and the results back.
        with tf.device("CPU:0"):
            return inner(*args)

    # The plain function around the program is what an export replaces, so that it needs no XLA.
    outer = tf.function(on_host, autograph=False).get_concrete_function(*specs)
    stand_in = None if tensor_fn is None else lambda *args: list(tensor_fn(*args[:count]))
    export.replace([outer, inner], stand_in, specs, keep=callback)
    return list(outer(*inputs, *output_specs))


def _type(shape: Sequence[int | None], dtype: Any) -> str:
    sizes = "".join("?x" if size is None else f"{size}x" for size in shape)
    return f"tensor<{sizes}{xla_ffi.TYPES[dtype.name][1]}>"


def _row_major(ranks: Sequence[int]) -> str:
    orders = [list(range(rank))[::-1] for rank in ranks]
    return ", ".join(f"dense<{x or ''}> : tensor<{len(x)}xindex>" for x in orders)


def _module(token: int, inputs: Sequence[Any], results: Sequence[Any]) -> str:
    """StableHLO for one custom call. XLA fills in unknown sizes when it compiles."""
    arguments = {f"%x{i}": _type(x.shape, x.dtype) for i, x in enumerate(inputs)}
    operands = {"%token": "tensor<i64>"} | arguments
    ranks = [0, *(x.shape.rank for x in inputs)]
    lines = [f"%token = stablehlo.constant dense<{token}> : tensor<i64>"]
    polymorphic = not all(x.shape.is_fully_defined() for x in (*inputs, *results))
    for i, result in enumerate(results):
        spec = arguments[f"%spec{i}"] = _type([*result.shape, 0], result.dtype)
        if polymorphic:
            lines += _shape_of(i, spec, result.shape.rank)
            operands[f"%shape{i}"] = f"tensor<{result.shape.rank}xi32>"
            ranks.append(1)
    attributes = [
        "api_version = 4 : i32, backend_config = {}",
        f"operand_layouts = [{_row_major(ranks)}]",
        f"result_layouts = [{_row_major([x.shape.rank for x in results])}]",
    ]
    if polymorphic:
        places = list(range(1 + len(inputs), len(operands)))
        attributes.append(
            f"indices_of_shape_operands = dense<{places}> : tensor<{len(places)}xi64>"
        )
    types = ", ".join(_type(x.shape, x.dtype) for x in results)
    names = ", ".join(f"%y{i}" for i in range(len(results)))
    lines += [
        f"{names} = stablehlo.custom_call @{xla_ffi.TARGET}({', '.join(operands)})",
        f"  {{{', '.join(attributes)}}} : ({', '.join(operands.values())}) -> ({types})",
        f"return {names} : {types}",
    ]
    signature = ", ".join(f"{name}: {kind}" for name, kind in arguments.items())
    head = f"module attributes {{jax.uses_shape_polymorphism = {str(polymorphic).lower()}}} {{"
    return "\n".join([head, f"func.func public @main({signature}) -> ({types}) {{", *lines, "}}"])


def _shape_of(index: int, spec: str, rank: int) -> list[str]:
    """Lines that define `%shape{index}`, the shape of a spec without its last axis."""
    if not rank:
        return [f"%shape{index} = stablehlo.constant dense<> : tensor<0xi32>"]
    lines, sizes = [], [f"%size{index}_{axis}" for axis in range(rank)]
    for axis, size in enumerate(sizes):
        lines += [
            f"{size}_scalar = stablehlo.get_dimension_size %spec{index}, dim = {axis}",
            f"  : ({spec}) -> tensor<i32>",
            f"{size} = stablehlo.reshape {size}_scalar : (tensor<i32>) -> tensor<1xi32>",
        ]
    return [
        *lines,
        f"%shape{index} = stablehlo.concatenate {', '.join(sizes)}, dim = 0",
        f"  : ({', '.join(['tensor<1xi32>'] * rank)}) -> tensor<{rank}xi32>",
    ]
