"""From a resource grid to the inputs of a detector of vectors and back, in tensor operations.

On each element a stream is detected, or known (it sends a pilot or nothing), or interference.
A known stream is subtracted and leaves a column of zeros. Tensors here are [b,R,M,N,rows,columns],
and an axis along which the channel does not change keeps the size 1, so that the detector
factorises it once. `kernel.py` does the same in one loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..engines.tensor import lanes
from ..engines.tensor.pair import Pair
from ..mbdf.equations import floored_noise
from ..mbdf.tensor.linear import WIDE
from .layout import Layout
from .shapes import Received, is_covariance


class Observation(NamedTuple):
    """y = h · x + noise of independent `variance`, with each receiver's own streams first in h."""

    y: Pair
    h: Pair
    variance: Tensor
    power: Tensor  # of all streams on each antenna, the known ones included
    covariance: Tensor = None  # [b,R,M,M,rows,columns] of further noise


def _take(x: Tensor, index: Any, axis: int) -> Tensor:
    """`ops.take` with a table, which leaves out an axis of size 1 and a table that does nothing."""
    if x.shape[axis] == 1 or np.array_equal(index, np.arange(x.shape[axis])):
        return x
    return ops.take(x, lanes.constant(index, x, 0, "int32"), axis=axis)


def _on_elements(x: Tensor, layout: Layout, carriers: np.ndarray) -> Tensor:
    """The receivers and elements of `layout`, from `x` [b,r,m,n,o,f]."""
    x = _take(x, layout.receivers, 1)
    if layout.is_rectangle:
        columns = layout.shape[1]
        return _take(_take(x, layout.symbols[::columns], 4), carriers[:columns], 5)
    height, width = x.shape[4:]
    index = layout.symbols % height * width + carriers % width
    return _take(ops.reshape(x, (-1, *x.shape[1:4], 1, height * width)), index, 5)


def _own_first(h: Tensor, layout: Layout) -> Tensor:
    each = [_take(h[:, r % h.shape[1]], order, 2) for r, order in enumerate(layout.streams)]
    return ops.stack(each, axis=1)


def _sum(x: Tensor, axis: int) -> Tensor:
    return ops.sum(x, axis=axis, keepdims=True)


def observe(layout: Layout, inputs: Received, pilots: Tensor | None) -> Observation:
    """The data elements without their known streams, which send the pattern's `pilots`."""
    y = Pair.of(_on_elements(inputs.y[:, :, :, None], layout, layout.bins))
    h = Pair.of(_on_elements(inputs.h, layout, layout.carriers))
    error = _on_elements(inputs.err_var, layout, layout.carriers)
    power = _sum(h.abs2(), 3)
    count = len(layout.sends_data)
    if pilots is None:
        error = error * count if error.shape[3] == 1 else _sum(error, 3)
    else:
        shape = (count, *layout.shape)
        data = lanes.constant(layout.sends_data.reshape(shape), error, 0)
        known = _take(ops.reshape(pilots, (-1,)), layout.pilots.reshape(shape), 0)
        known = Pair.of(known) * (1.0 - data)
        y, h = y - (h * known).map(_sum, 3), h * data
        error = _sum(error * (data + known.abs2()), 3)
    if layout.num_interferers:
        h = h.map(_own_first, layout)
    variance, power = ops.cast(error, WIDE), ops.cast(power, WIDE)
    if is_covariance(inputs.no):
        matrices = ops.transpose(inputs.no, (0, 1, 4, 5, 2, 3))
        return Observation(y, h, variance, power, _on_elements(matrices, layout, layout.carriers))
    no = _take(inputs.no, layout.receivers, 1)[..., None, None, None]
    return Observation(y, h, ops.cast(no, WIDE) + variance, power)


def _scaled(seen: Observation) -> tuple[Pair, Pair]:
    """y and h at a noise variance of 1. The floor makes a variance of 0 valid."""
    floored = floored_noise(seen.variance, seen.power * seen.y.re.shape[2])
    scale = ops.cast(ops.rsqrt(floored), backend.dtype_of(seen.y.re))
    return seen.y * scale, seen.h * scale


def whitened(seen: Observation, num_own: int) -> tuple[Pair, Pair]:
    """y and the own columns of h, in white noise of variance 1.

    Each interferer u is whitened away by (I + uuᴴ)^(-1/2) = I − uuᴴ / (r + r²), r² = 1 + |u|².
    """
    y, h = _scaled(seen)
    dtype = backend.dtype_of(y.re)
    if h.shape[3] == num_own:
        return y, h
    y, h = y.cast(WIDE), h.cast(WIDE)
    while h.re.shape[3] > num_own:
        h, u = h[:, :, :, :-1], h[:, :, :, -1:]
        root = ops.sqrt(1.0 + _sum(u.abs2(), 2))
        step = u * (1.0 / (root + root * root))
        y, h = ((x - step * x.times_conj(u).map(_sum, 2)).materialize() for x in (y, h))
    return y.cast(dtype), h.cast(dtype)


def _as_matrices(x: Tensor) -> Tensor:
    return ops.transpose(x, (0, 1, 4, 5, 2, 3))


def _covariance(seen: Observation, num_own: int) -> Tensor:
    """The noise covariance [b,r,rows,columns,M,M]."""
    diagonal = _as_matrices(ops.cast(seen.variance, backend.dtype_of(seen.y.re)))
    s = diagonal * lanes.constant(np.eye(seen.y.re.shape[2]), diagonal, 0)
    s = backend.join(s, ops.zeros_like(s))
    if seen.covariance is not None:
        s = s + _as_matrices(seen.covariance)
    if seen.h.shape[3] == num_own:
        return s
    u = seen.h[:, :, :, num_own:].map(_as_matrices)
    adjoint = ops.swapaxes(u.conj().to_complex(), -1, -2)
    return u.to_complex() @ adjoint + s


def detect(
    detector: Callable[..., Tensor],
    layout: Layout,
    inputs: Received,
    pilots: Tensor | None,
    prior: Tensor | None,
    whiten: bool,
) -> Tensor:
    """Run `detector(y, h, s, prior)` on the data; `prior` and the result are [b,R·K,D,...].

    With `whiten`, `s` is one identity matrix for the whole grid.
    """
    seen, num_own = observe(layout, inputs, pilots), layout.num_own
    if whiten:
        y, h = whitened(seen, num_own)
        s = lanes.constant(np.eye(y.re.shape[2]), inputs.y, 0)
    else:
        y, h, s = seen.y, seen.h[:, :, :, :num_own], _covariance(seen, num_own)
    if prior is not None:
        index = layout.symbols_of_elements().reshape(-1, *layout.shape, num_own)
        prior = ops.reshape(prior, (-1, prior.shape[1] * prior.shape[2], prior.shape[3]))
        if layout.has_known_streams:
            prior = ops.concatenate([prior, ops.zeros_like(prior[:, :1])], axis=1)
        prior = ops.take(prior, lanes.constant(index, prior, 0, "int32"), axis=1)
    found = detector(_as_matrices(y.to_complex())[..., 0], _as_matrices(h.to_complex()), s, prior)
    size = len(layout.receivers) * len(layout.symbols) * num_own
    found = ops.reshape(found, (-1, size, *found.shape[5:]))
    return ops.take(found, lanes.constant(layout.elements_of_symbols(), found, 0, "int32"), axis=1)
