"""Devices, under the names that Sionna 2 gives them."""

import contextlib
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from .. import private
from ..common import Tensor, Tensors
from .compilers import under_xla


def available_devices() -> list[str]:
    """The values that the argument `device` may take."""
    return ["cpu", *(f"cuda:{i}" for i, _ in enumerate(tf.config.get_visible_devices("GPU")))]


def current_device() -> str:
    """Where operations run now, and where a layer that is built now has its weights."""
    if not tf.config.get_visible_devices("GPU"):
        return "cpu"
    inside = "" if tf.executing_eagerly() else tf.constant(0).device
    if inside and under_xla():
        # XLA ignores a `tf.device` inside its function, and that hides the one around the call.
        return "cuda:0"
    # Only a private name tells the `tf.device` around a call. Without it, XLA would be given a
    # CPU kernel for a GPU, or the tensor engine for a CPU.
    around = private.need("tensorflow.python.eager.context", "context", "beside a GPU")()
    spec = tf.DeviceSpec.from_string(inside or around.device_name)
    return "cpu" if spec.device_type == "CPU" else f"cuda:{spec.device_index or 0}"


def on_gpu(reference: Tensor) -> bool:
    """Whether operations on `reference` run off the CPU. TensorFlow moves tensors to them."""
    return current_device() != "cpu"


def on_cpu(function: Callable[[Tensors], Any], inputs: Tensors) -> Any:
    """Run `function(inputs)` on the CPU, and bring its results to the first input's device."""
    with tf.device("CPU:0"):
        results = function([tf.identity(x) for x in inputs])
    with tf.device(inputs[0].device):
        return tf.nest.map_structure(tf.identity, results)


def index_dtype() -> str:
    """The dtype for large tensors of indices. Without XLA, int32 operations run on the CPU."""
    return "int32" if current_device() == "cpu" or under_xla() else "int64"


def building_on(device: str | None) -> contextlib.AbstractContextManager[Any]:
    """A context in which weights are created on `device`, or by default where Sionna's are."""
    return contextlib.nullcontext() if device is None else tf.device(device.replace("cuda", "gpu"))
