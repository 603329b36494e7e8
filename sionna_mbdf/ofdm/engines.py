"""Which front end serves a call, and the way into the native one."""

import copy
from typing import Any

import keras
import numpy as np

from .. import backend
from ..backend import Tensor
from ..detector import MBDFDetector
from ..layers import engine
from ..layers.prepared import Prepared
from ..native import grid
from ..ordering import _Ordering
from . import front_end, shapes
from .layout import Layout
from .shapes import Received


def detect(
    detector: Any, layout: Layout, inputs: Received, pilots: Tensor | None, prior: Tensor | None
) -> Tensor:
    """The output of `detector` on the data of `layout`; it and `prior` are [b,R·K,D,...].

    Behind the tensor front end, the detector is still free to run natively.
    """
    num_antennas = inputs.y.shape[2]
    low_rank = layout.has_low_rank_noise(num_antennas)
    plain = type(detector).call is MBDFDetector.call and not detector._needs_orders
    if low_rank and plain and engine.use_native(detector.engine, inputs.y):
        prepared = detector._prepared(num_antennas, prior is not None, inputs.y)
        return _natively(prepared, layout, inputs, pilots, prior)
    # A user's own ordering is promised h and s as they are, and may depend on more than HᴴS⁻¹H.
    ordering = getattr(detector, "ordering", None)
    foreign = isinstance(ordering, keras.layers.Layer) and not isinstance(ordering, _Ordering)
    return front_end.detect(detector, layout, inputs, pilots, prior, low_rank and not foreign)


def _natively(
    prepared: Prepared,
    layout: Layout,
    inputs: Received,
    pilots: Tensor | None,
    prior: Tensor | None,
) -> Tensor:
    """The output of the grid's kernel, with the gradient of the tensor front end and engine."""
    batched = inputs._asdict() | ({} if prior is None else {"prior": prior})
    given = batched | ({} if pilots is None else {"pilots": pilots})
    names = tuple(given)
    bare = copy.copy(prepared)
    bare.tensors = []  # `fill` outlives this call, so it must not hold on to tensors

    def parts(values: Any) -> tuple[Received, Any, Any, Any]:
        named = dict(zip(names, values, strict=False))
        return Received(*values[:4]), named.get("pilots"), named.get("prior"), values[len(names) :]

    def fill(*arrays: np.ndarray) -> None:
        inputs, pilots, prior, weights = parts(arrays[:-1])
        known = np.zeros((1, 1), inputs.y.dtype)
        if pilots is not None:
            known = np.ascontiguousarray(pilots.ravel()[layout.pilots] * ~layout.sends_data)
        arguments = layout.tables, layout.shape[0], grid.Inputs(*inputs, known), prior, arrays[-1]
        grid.detect(bare.plan, bare.native_weights(*weights), *arguments, backend.num_threads())

    def twin(*tensors: Tensor) -> list[Tensor]:
        inputs, pilots, prior, weights = parts(tensors)

        def detector(*vectors: Any) -> Tensor:
            return bare.on_tensors(*vectors, None, *weights)

        with backend.scope(inputs.y):
            return [front_end.detect(detector, layout, inputs, pilots, prior, whiten=True)]

    output, num_bits = prepared.plan.output, prepared.plan.geometry.num_bits
    own = [num_bits] if output.bits else [] if output.hard else [2**num_bits]
    shape = shapes.batch_size(batched, dynamic=True), len(layout.own), layout.num_data_symbols, *own
    tensors = [*given.values(), *prepared.tensors]
    return backend.on_host(fill, tensors, [(shape, output.output_dtype)], twin)[0]
