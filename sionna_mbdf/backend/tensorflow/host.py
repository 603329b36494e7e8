"""Running NumPy-level code on tensors, in every mode."""

import functools
import math
import os
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from .. import private
from ..common import Fill, Obstacle, Output, Tensor, Tensors, Twin, dtype_of, tracing
from . import custom_call, export
from .compilers import under_xla
from .gradients import is_smooth, pull_back
from .tensors import with_shape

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
    device = reference.device
    if tf.executing_eagerly():
        return None if "CPU" in device else Obstacle(f"the input is on {device}, not on the CPU")
    if export.exporting():
        return Obstacle("a SavedModel must load without this package")
    if _may_leave_the_cpu():
        return Obstacle("this graph may run on a GPU; trace it under tf.device('CPU')")
    return _xla_obstacle()


def _may_leave_the_cpu() -> bool:
    gpus = tf.config.get_visible_devices("GPU")
    return bool(gpus) and "CPU" not in tf.constant(0).device.upper()


def _xla_obstacle() -> Obstacle | None:
    if not under_xla() or custom_call.available():
        return None
    return Obstacle(
        f"XLA cannot call host code on this build of TensorFlow {tf.__version__} (it can on "
        f"{', '.join(custom_call.xla_ffi.TESTED)}), so use jit_compile=False",
        surprising=True,
    )


def on_host(
    fill: Fill, inputs: Tensors, outputs: Sequence[Output], twin: Twin | None = None
) -> list[Tensor]:
    """Run `fill(*input_arrays, *output_arrays)`, and return the outputs as tensors.

    The arrays are C-contiguous and valid during the call only. `fill` must leave the inputs alone
    and write every element of the outputs, and may be called from any thread. It is not called
    if all outputs are empty.

    `twin(*inputs)` returns the same list from tensor operations, and reads no variable. It runs
    only for a gradient or an export. Without it the outputs are constants to a gradient.
    """
    inputs = [x if isinstance(x, tf.Tensor) else tf.convert_to_tensor(x) for x in inputs]
    watched = twin is not None and _recording()
    if twin is not None and (export.exporting() or (watched and _has_tangents(inputs))):
        return list(twin(*inputs))
    if tf.executing_eagerly():
        if twin is None or not watched:
            return _eagerly(fill, outputs, *inputs)
        return _differentiable(functools.partial(_eagerly, fill, outputs), twin, inputs)
    moulds = [tf.zeros([*(_size(n) for n in shape), 0], dtype) for shape, dtype in outputs]
    for mould, (shape, _) in zip(moulds, outputs, strict=True):
        mould.set_shape([*(None if tf.is_tensor(n) else n for n in shape), 0])

    def forward(*args: Tensor) -> list[Tensor]:
        return _in_graph(fill, [tf.stop_gradient(x) for x in args], moulds, twin)

    return forward(*inputs) if twin is None else _differentiable(forward, twin, inputs)


def _size(n: Tensor) -> Tensor:
    return tf.cast(n, "int32") if tf.is_tensor(n) else int(n)


def _recording() -> bool:
    """Whether a tape or a forward accumulator is active."""
    recording = private.find("tensorflow.python.eager.record", "could_possibly_record")
    return recording is None or recording()


def _has_tangents(inputs: Tensors) -> bool:
    """Whether a forward accumulator watches, which cannot see through a custom gradient's tape."""
    pack = private.find("tensorflow.python.eager.forwardprop_util", "pack_tangents")
    return pack is None or bool(pack(inputs).tangents)


def _empty(shape: Sequence[int], dtype: str) -> np.ndarray:
    """An array that is aligned as TensorFlow's operations demand."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)


def _eagerly(fill: Fill, outputs: Sequence[Output], *inputs: Tensor) -> list[Tensor]:
    arrays = [_empty([int(n) for n in shape], dtype) for shape, dtype in outputs]
    if any(x.size for x in arrays):
        fill(*map(np.asarray, inputs), *arrays)
    return [_adopt(x) for x in arrays]


def _adopt(array: np.ndarray) -> Tensor:
    """A tensor on the memory of an array from `_empty`."""
    if not array.size or array.dtype == bool:
        return tf.constant(array)
    return tf.experimental.dlpack.from_dlpack(array.__dlpack__())


def _in_graph(fill: Fill, inputs: Tensors, moulds: Tensors, twin: Twin | None) -> list[Tensor]:
    count = len(inputs)

    def guarded(*arrays: np.ndarray) -> None:
        if any(x.size for x in arrays[count:]):
            fill(*arrays)

    if obstacle := _xla_obstacle():
        raise ValueError(obstacle.reason)
    if under_xla() and _may_leave_the_cpu():
        raise ValueError("XLA can call host code only on the CPU; use tf.device('CPU')")
    if custom_call.available():
        return custom_call.call(guarded, inputs, moulds, twin)

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        results = [_empty(x.shape[:-1], dtype_of(x)) for x in arrays[count:]]
        guarded(*map(np.asarray, arrays[:count]), *results)
        return results

    results = tf.numpy_function(run, [*inputs, *moulds], [x.dtype for x in moulds], stateful=False)
    pairs = zip(tf.nest.flatten(results), moulds, strict=True)
    return [tf.ensure_shape(x, mould.shape[:-1]) for x, mould in pairs]


def _differentiable(
    forward: Callable[..., list[Tensor]], twin: Twin, inputs: Tensors
) -> list[Tensor]:
    """Call `forward(*inputs)`, with the gradient of `twin`."""
    compiled = under_xla()

    @tf.custom_gradient
    def function(*args: Tensor) -> tuple[list[Tensor], Callable[..., Tensors]]:
        results = forward(*args)
        shapes = [x.shape for x in results]
        smooth = [i for i, x in enumerate(results) if is_smooth(x)]

        def smooth_twin(*values: Tensor) -> list[Tensor]:
            found = twin(*values)
            return [found[i] for i in smooth]

        def gradient(*upstream: Tensor) -> Tensors:
            # See `gradients.with_gradient` for both precautions under XLA.
            with tracing.flag("xla", compiled):
                values = [tf.stop_gradient(x) for x in args] if compiled else args
                pulls = [with_shape(tf.convert_to_tensor(upstream[i]), shapes[i]) for i in smooth]
                found = pull_back(smooth_twin, values, pulls) if smooth else [None] * len(args)
            return [g if is_smooth(x) else None for x, g in zip(args, found, strict=True)]

        return results, gradient

    return list(function(*inputs))
