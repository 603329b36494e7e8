"""Running NumPy-level code on tensors, in every mode."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from .. import private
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
from . import custom_call, export
from .compilers import under_xla
from .devices import current_device
from .gradients import is_smooth, pull_back
from .tensors import shape_of, with_shape

_ALIGNMENT = 64


def num_threads() -> int:
    """How many threads the user allows the backend for one operation."""
    return _allowed_threads()


@functools.cache
def _allowed_threads() -> int:
    with tf.init_scope():
        tf.constant(0)  # once TensorFlow has started, the number cannot change
    chosen = tf.config.threading.get_intra_op_parallelism_threads()
    variable = os.environ.get("TF_NUM_INTRAOP_THREADS", "")
    if chosen > 0 or (variable.isdigit() and int(variable)):
        return chosen if chosen > 0 else int(variable)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def host_obstacle(reference: Tensor) -> Obstacle | None:
    """What keeps `on_host` from serving a call on tensors like `reference`, if anything does."""
    if tf.executing_eagerly():
        return None
    if export.exporting():
        return Obstacle("a SavedModel must load without this package")
    return _xla_obstacle()


def _xla_obstacle() -> Obstacle | None:
    if not under_xla():
        return None
    if current_device() != "cpu":
        return Obstacle(
            "XLA cannot call host code on a GPU, so use jit_compile=False, or call the compiled "
            "function under tf.device('CPU')"
        )
    if custom_call.available():
        return None
    return Obstacle(
        f"XLA cannot call host code on this build of TensorFlow {tf.__version__} (it can on "
        f"{', '.join(custom_call.xla_ffi.TESTED)}), so use jit_compile=False",
        surprising=True,
    )


def on_host(
    native_fn: NativeFn,
    inputs: Tensors,
    outputs: Sequence[Output],
    tensor_fn: TensorFn | None = None,
    gradient_fn: GradientFn | None = None,
) -> list[Tensor]:
    """Run `native_fn(*input_arrays, *output_arrays)`, and return the outputs as tensors.

    The arrays are C-contiguous and valid during the call only. `native_fn` must leave the inputs
    alone and write every element of the outputs, and may be called from any thread. It is not
    called if all outputs are empty. Inputs on a GPU are copied to the host, and the outputs and
    gradients are copied back to the device of the first input.

    `tensor_fn(*inputs)` returns the same list from tensor operations, and reads no variable. It
    runs only for a gradient or an export. Without it the outputs are constants to a gradient, and
    an export is refused.

    `gradient_fn(inputs, upstream, gradients)` takes its place for first derivatives in reverse
    mode. From the arrays of the inputs and of the outputs' gradients, it fills the `gradients` of
    the inputs, of which those that are not wanted are `None`.
    """
    inputs = [x if isinstance(x, tf.Tensor) else tf.convert_to_tensor(x) for x in inputs]
    if tensor_fn is None and export.exporting():
        raise ValueError(NO_EXPORT)
    watched = tensor_fn is not None and _recording()
    if tensor_fn is not None and (export.exporting() or (watched and _has_tangents(inputs))):
        return list(tensor_fn(*inputs))
    if tf.executing_eagerly():
        if tensor_fn is None or not watched:
            return _eagerly(native_fn, outputs, *inputs)
        return _differentiable(
            functools.partial(_eagerly, native_fn, outputs), inputs, tensor_fn, gradient_fn
        )
    output_specs = [tf.zeros([*(_size(n) for n in shape), 0], dtype) for shape, dtype in outputs]
    for spec, (shape, _) in zip(output_specs, outputs, strict=True):
        spec.set_shape([*(None if tf.is_tensor(n) else n for n in shape), 0])

    def forward(*args: Tensor) -> list[Tensor]:
        return _in_graph(native_fn, [tf.stop_gradient(x) for x in args], output_specs, tensor_fn)

    if tensor_fn is None:
        return forward(*inputs)
    return _differentiable(forward, [tf.identity(x) for x in inputs], tensor_fn, gradient_fn)


def _size(n: Tensor) -> Tensor:
    return tf.cast(n, "int32") if tf.is_tensor(n) else int(n)


def _recording() -> bool:
    """Whether a tape or a forward accumulator is active.

    Only a private name tells. It spares each eager call the set-up of a gradient.
    """
    recording = private.find("tensorflow.python.eager.record", "could_possibly_record")
    return recording is None or recording()


def _has_tangents(inputs: Tensors) -> bool:
    """Whether forward-mode differentiation follows one of the `inputs`.

    Only a private name tells. Forward mode would get wrong derivatives from a custom gradient.
    """
    pack = private.find("tensorflow.python.eager.forwardprop_util", "pack_tangents")
    return pack is None or bool(pack(inputs).tangents)


def _empty(shape: Sequence[int], dtype: str) -> np.ndarray:
    """An array that is aligned as TensorFlow's operations demand."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)


def _eagerly(native_fn: NativeFn, outputs: Sequence[Output], *inputs: Tensor) -> list[Tensor]:
    arrays = [_empty([int(n) for n in shape], dtype) for shape, dtype in outputs]
    if any(x.size for x in arrays):
        native_fn(*map(np.asarray, inputs), *arrays)
    if inputs[0].device.endswith("CPU:0"):
        return [_as_tensor(x) for x in arrays]
    with tf.device(inputs[0].device):
        return [tf.identity(tf.constant(x)) for x in arrays]


def _as_tensor(array: np.ndarray) -> Tensor:
    """A tensor on the memory of an array from `_empty`."""
    if not array.size or array.dtype == bool:
        return tf.constant(array)
    return tf.experimental.dlpack.from_dlpack(array.__dlpack__())


def _in_graph(
    native_fn: NativeFn, inputs: Tensors, output_specs: Tensors, tensor_fn: TensorFn | None
) -> list[Tensor]:
    count = len(inputs)

    def guarded(*arrays: np.ndarray) -> None:
        if any(x.size for x in arrays[count:]):
            native_fn(*arrays)

    if obstacle := _xla_obstacle():
        raise ValueError(obstacle.reason)
    return custom_call.call(guarded, inputs, output_specs, tensor_fn)


def _differentiable(
    forward: Callable[..., list[Tensor]],
    inputs: Tensors,
    tensor_fn: TensorFn,
    gradient_fn: GradientFn | None,
) -> list[Tensor]:
    """Call `forward(*inputs)`, with a gradient.

    A tape's private interface tells which inputs it watches, and only their gradients are
    computed. `tf.custom_gradient` would ask for all, which makes training a few weights much
    slower. It serves only where a whole graph is differentiated.
    """
    compiled, smooth = under_xla(), [is_smooth(x) for x in inputs]
    is_watched, stop_recording, record = (
        private.need("tensorflow.python.eager.record", name, "for a gradient")
        for name in ("should_record_backprop", "stop_recording", "record_operation")
    )

    def gradient(wanted: list[bool], *upstream: Tensor) -> Tensors:
        # `gradients.with_gradient` explains the flag and the `stop_gradient` under XLA.
        with tracing.flag("xla", compiled):
            pulls = [
                tf.zeros_like(x) if g is None else with_shape(tf.convert_to_tensor(g), x.shape)
                for x, g in zip(results, upstream, strict=True)
            ]
            values = [tf.stop_gradient(x) if compiled else x for x in (*inputs, *pulls)]
            on_tensors = functools.partial(_pulled_back, tensor_fn, wanted)
            if gradient_fn is None:
                found = iter(on_tensors(*values))
            else:
                specs = [(shape_of(x), dtype_of(x)) for x in itertools.compress(inputs, wanted)]
                found = iter(on_host(gradient_call(gradient_fn, wanted), values, specs, on_tensors))
        return [next(found) if want else None for want in wanted]

    watched = [own and is_watched([x]) for x, own in zip(inputs, smooth, strict=True)]
    with stop_recording():
        if tf.executing_eagerly():
            results = forward(*inputs)
        else:
            of_all = functools.partial(gradient, smooth)
            results = tf.custom_gradient(lambda *x: (forward(*x), lambda *g: of_all(*g)))(*inputs)
    record("OnHost", results, list(inputs), functools.partial(gradient, watched))
    return list(results)


def _pulled_back(tensor_fn: TensorFn, wanted: Sequence[bool], *values: Tensor) -> list[Tensor]:
    """The `wanted` gradients, from the inputs of `tensor_fn` and the gradients of its outputs."""
    inputs, upstream = values[: len(wanted)], values[len(wanted) :]
    smooth = [is_smooth(g) for g in upstream]

    def smooth_fn(*args: Tensor) -> list[Tensor]:
        return list(itertools.compress(tensor_fn(*args), smooth))

    found = pull_back(smooth_fn, inputs, list(itertools.compress(upstream, smooth)))
    return list(itertools.compress(found, wanted))
