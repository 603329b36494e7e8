"""The base class of the detectors that search in Numba, on the CPU."""

import functools
from typing import Any, cast

import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..engines.tensor import lanes
from ..engines.tensor.pair import Pair
from ..layers.detector import ChannelDetector
from ..mbdf.tensor import linear
from ..mbdf.tensor.alphabet import Alphabet
from ..mbdf.tensor.factors import Cloud
from ..mbdf.tensor.readout import finite
from .posterior import likeliest

Array = np.ndarray

_MIN_VARIANCE = 1e-4  # of a prior, relative to the constellation's energy


def moments(cost: Array, points: Array) -> tuple[Array, Array]:
    """Mean and variance [N,K] of the priors that `cost` [N,K,Q] stands for."""
    weights = np.exp(cost.min(axis=2, keepdims=True) - cost)
    weights /= weights.sum(axis=2, keepdims=True)
    mean, power = np.einsum("nkq,q->nk", weights, points), np.abs(points) ** 2
    variance = np.einsum("nkq,q->nk", weights, power) - np.abs(mean) ** 2
    return mean, np.maximum(variance, _MIN_VARIANCE * power.mean())


def _wider(a: Any, b: Any) -> Any:
    """The size that two sizes, known or not, broadcast to."""
    if isinstance(a, int) and isinstance(b, int):
        return b if a == 1 else a
    return ops.where(ops.equal(a, 1), b, a)


class HostDetector(ChannelDetector):
    """A detector with a search in Numba. It has no gradient."""

    _needs_points = True

    def _decides_softly(self) -> bool:
        """Whether hard output follows the soft output, in place of a rule of the search."""
        return False

    def _tile(self, operands: Any) -> int:
        return max(4, min(256, 2**16 // (self.num_streams * 2**self.num_bits_per_symbol)))

    def _search(self, gram: Array, matched: Array, cost: Array, points: Array) -> Array:
        """Search N finite problems, given HᴴH [N,K,K], Hᴴy [N,K] and −log prior [N,K,Q].

        The result is a table [N,K,Q] of log-posteriors up to a constant; for hard output only
        the place of each maximum counts.
        """
        raise NotImplementedError

    def _on_host(self, points: Array, *tensors: Array) -> Array:
        """`_search` for arrays in lane layout. Lanes that are not finite come back as NaN."""
        shape = np.broadcast_shapes(*(x.shape[-2:] for x in tensors))

        def rows(x: Array) -> Array:
            x = np.moveaxis(np.broadcast_to(x, x.shape[:-2] + shape), (-2, -1), (0, 1))
            return x.reshape(shape[0] * shape[1], *x.shape[2:])

        gram, matched, *prior = map(rows, tensors)
        size = (len(gram), self.num_streams, len(points))
        cost = -prior[0].swapaxes(1, 2).astype(float) if prior else np.zeros(size)
        valid = np.isfinite(gram).all((1, 2)) & np.isfinite(matched).all(1)
        valid &= np.isfinite(cost).all((1, 2)) & np.isfinite(points).all()
        table = np.full(size, np.nan)
        if valid.any():
            arrays = [np.ascontiguousarray(x[valid]) for x in (gram, matched, cost)]
            scores = self._search(arrays[0], arrays[1], arrays[2], points.astype(complex))
            table[valid] = np.maximum(scores - scores.max(axis=2, keepdims=True), -1e30)
        return table.reshape(*shape, *size[1:]).transpose(3, 2, 0, 1)

    def _detect(
        self, alphabet: Alphabet, y: Pair, h: Pair, s: Pair, prior: Tensor | None
    ) -> Tensor:
        readout = self._readout
        gram, matched = linear.statistics(linear.whiten(y, h, s))
        tables, _ = readout.beliefs(alphabet, prior, matched.re)
        points = cast(Cloud, alphabet.factors[0]).points
        inputs = [points.to_complex(), gram.to_complex(), matched.to_complex()]
        inputs += tables or []
        sizes = zip(*(ops.shape(x)[-2:] for x in inputs[1:]), strict=True)
        shape = (alphabet.size, self.num_streams, *(functools.reduce(_wider, n) for n in sizes))

        def native_fn(*arrays: Array) -> None:
            arrays[-1][...] = self._on_host(*arrays[:-1])

        (table,) = backend.on_host(native_fn, inputs, [(shape, self._rdtype)])
        if readout.hard and self._decides_softly():
            return likeliest(readout, alphabet, [table])
        if readout.hard:
            return readout.decisions(alphabet, lanes.first_largest(table))
        masses = alphabet.bit_masses if readout.bits else alphabet.symbol_masses
        logits = readout.logits(masses([table], readout.reduce), prior)
        return ops.stop_gradient(readout.soft(logits, prior, finite(table[0])))
