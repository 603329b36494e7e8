"""Which front end serves a call, and the way into the native one."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..detector import MBDFDetector
from ..engines.arrays import library
from ..layers import engine
from ..layers.prepared import Prepared
from ..ordering import _Ordering
from . import front_end, kernel, shapes
from .layout import Layout


class Task(NamedTuple):
    """The elements to detect, the sizes of the inputs' axes, and the output's shape per item.

    The output and the prior have the values of [b,R·K,D,...], in any shape. They and the inputs
    are reshaped as late as possible, since NumPy does that much faster than eager TensorFlow.
    """

    layout: Layout
    sizes: shapes.Sizes
    shape: tuple[int, ...]

    def by_stream(self, x: Any, library: Any) -> Any:
        """An output or a prior as [b,R·K,D,width]."""
        streams, count = len(self.layout.own), self.layout.num_data_symbols
        width = int(np.prod(tuple(x.shape)[1:])) // (streams * count)
        return library.reshape(x, (-1, streams, count, width))


def is_plain(detector: Any) -> bool:
    """Whether the grid's kernel holds the steps of this detector."""
    return type(detector).call is MBDFDetector.call and not detector._needs_orders


def detect_prepared(
    bare: Prepared, layout: Layout, weights: Sequence[Any], *inputs: Any, prior: Any
) -> Any:
    """Soft bits [B,N,D,m] by stream, on the engine that the `shapes.Received` inputs are for.

    All streams must have their data on the same elements.
    """
    xp = library(inputs[0])
    prior = None if prior is None else xp.take(prior, layout.own, 1)
    if isinstance(inputs[0], np.ndarray):
        shape = len(inputs[0]), len(layout.own), layout.num_data_symbols, bare.geometry.num_bits
        llr, options = np.empty(shape, bare.form.dtype), bare.options(*weights)
        arrays = kernel.Inputs._make([*map(np.ascontiguousarray, inputs), None])
        rows, threads = layout.shape[0], backend.num_threads()
        kernel.detect(options, layout.tables, rows, arrays, prior, llr, threads)
    else:
        detector = functools.partial(_vectors, bare, weights)
        llr = front_end.detect(detector, layout, shapes.Received(*inputs), None, prior, True)
    return llr if len(layout.receivers) == 1 else xp.take(llr, np.argsort(layout.own), 1)


def _vectors(bare: Prepared, weights: Sequence[Tensor], *vectors: Any) -> Tensor:
    return bare.on_tensors([*vectors, None], weights)


def detect(
    detector: Any, task: Task, given: Sequence[Tensor], pilots: Tensor | None, prior: Tensor | None
) -> Tensor:
    """The output of `detector` for `given` y, h_hat, err_var and no.

    Behind the tensor front end, the detector is still free to run natively.
    """
    num_antennas = task.sizes["num_rx_ant"]
    given = [*given[:2], shapes.error_by_stream(task.sizes, given[2]), given[3]]
    low_rank = task.layout.has_low_rank_noise(num_antennas)
    if shapes.is_covariance(given[3]):
        return _on_tensors(detector, task, given, pilots, prior, whiten=False)
    has_kernel = low_rank and is_plain(detector)
    if has_kernel and engine.use_native(detector.engine, given[0], num_antennas=num_antennas):
        prepared = detector._prepared(num_antennas, prior is not None, given[0])
        return _natively(prepared, task, given, pilots, prior)
    # A user's own ordering is promised h and s as they are, and may depend on more than HᴴS⁻¹H.
    ordering = getattr(detector, "ordering", None)
    foreign = isinstance(ordering, keras.layers.Layer) and not isinstance(ordering, _Ordering)
    return _on_tensors(detector, task, given, pilots, prior, whiten=low_rank and not foreign)


def _on_tensors(
    detector: Any, task: Task, arguments: Sequence[Tensor], pilots: Any, prior: Any, whiten: bool
) -> Tensor:
    inputs = shapes.received(task.sizes, arguments)
    prior = None if prior is None else task.by_stream(prior, ops)
    result = front_end.detect(detector, task.layout, inputs, pilots, prior, whiten)
    return ops.reshape(result, (-1, *task.shape))


def _natively(
    prepared: Prepared, task: Task, arguments: Sequence[Tensor], pilots: Any, prior: Any
) -> Tensor:
    """The output of the grid's kernel."""
    layout, bare = task.layout, prepared.but(tensors=[])
    unchecked = any(None in tuple(x.shape) for x in arguments)

    def native_fn(*arrays: Any) -> None:
        arguments, (pilots, prior, *weights, out) = arrays[:4], arrays[4:]
        if unchecked:
            shapes.check(task.sizes, *arguments)
        pilots = None if pilots is None else pilots.reshape(-1)
        inputs = kernel.Inputs(*shapes.received(task.sizes, arguments, np), pilots)
        prior, out = None if prior is None else task.by_stream(prior, np), task.by_stream(out, np)
        options, threads = bare.options(*weights), backend.num_threads()
        kernel.detect(options, layout.tables, layout.shape[0], inputs, prior, out, threads)

    def tensor_fn(*tensors: Tensor) -> list[Tensor]:
        arguments, (pilots, prior, *weights) = tensors[:4], tensors[4:]
        detector = functools.partial(_vectors, bare, weights)
        with backend.scope(arguments[0]):
            return [_on_tensors(detector, task, arguments, pilots, prior, whiten=True)]

    batched = shapes.batched(*arguments) | ({} if prior is None else {"prior": prior})
    shape = shapes.batch_size(batched, dynamic=True), *task.shape
    tensors = [*arguments, pilots, prior, *prepared.tensors]
    functions = tensor_fn, prepared.gradient_fn(native_fn, layout.num_own)
    (result,) = backend.on_host(native_fn, tensors, [(shape, bare.form.output_dtype)], *functions)
    return ops.stop_gradient(result) if bare.form.hard else result
