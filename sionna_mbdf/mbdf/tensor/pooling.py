"""From the list of paths to probabilities.

*Masses* are `[p0, p1]`, each [m,K], for bits and `[p]`, [Q,K], for symbols. They are sums of
probabilities for "app" demapping and maxima for "maxlog".
"""

import functools
import math
import operator
from typing import NamedTuple

import numpy as np
from keras import ops

from ... import backend
from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.steps import step
from .. import plan
from .alphabet import Alphabet
from .paths import Packing, Paths, best_words


class Pooled(NamedTuple):
    """The masses of the list. `blend.vector_features` and `blend.Stream` explain the rest."""

    masses: list[Tensor]
    log_typical: Tensor
    effective_paths: Tensor
    minority_mass: Tensor


_divide, _differences = step(operator.truediv), step(operator.xor)


@step
def _relative(score: Tensor, top: Tensor) -> Tensor:
    return ops.exp(score - top)


@step
def _codes(paths: Paths, packing: Packing) -> Tensor:
    """The codes [P,K] of the paths."""
    return ops.swapaxes(packing.unpack(paths.words), 0, 1)


def _copies(words: list[Tensor], dtype: str) -> Tensor:
    """How often each path is in the list."""

    def same(*other: Tensor) -> Tensor:
        return lanes.as_index(functools.reduce(operator.and_, map(ops.equal, other, words)))

    return ops.cast(lanes.total(*(word[:, None] for word in words), of=same), dtype)


def _against(differences: Tensor, mask: Tensor, weights: Tensor, summed: bool) -> Tensor:
    """For each bit in `mask` [m,K], the mass of the paths whose `differences` [P] have it set."""

    def vote(word: Tensor, bit: Tensor, value: Tensor) -> Tensor:
        return ops.where((word & bit) != 0, value, 0.0)

    reduce = lanes.total if summed else lanes.largest
    return reduce(differences[:, None, None], mask[None], weights[:, None, None], of=vote)


def drop_silent_streams(paths: Paths, alphabet: Alphabet, window_snr: Tensor) -> Paths:
    """Marginalise the streams whose `window_snr` [K] is below `plan.MIN_WINDOW_SNR`.

    Paths that differ in those alone become copies of one, which stands for all their values.
    """
    packing = Packing(window_snr.shape[0], alphabet.num_bits)
    silent = window_snr < plan.MIN_WINDOW_SNR
    fields = packing.fields(silent)
    count = lanes.total(ops.cast(silent, backend.dtype_of(paths.score)))
    score = paths.score + count * math.log(alphabet.size)
    return Paths(score, [word & ~field for word, field in zip(paths.words, fields, strict=True)])


def pool(
    paths: Paths, alphabet: Alphabet, num_streams: int, bits: bool, summed: bool, dtype: str
) -> Pooled:
    """Turn the scores into probabilities. A path that several branches found counts once."""
    reduce = lanes.total if summed else lanes.largest
    packing = Packing(num_streams, alphabet.num_bits)
    top = lanes.largest(ops.stop_gradient(paths.score))
    relative = _relative(paths.score, top)
    votes = _divide(relative, _copies(paths.words, dtype))
    count, squares = lanes.total(votes), lanes.total(votes, relative, of=operator.mul)
    codes, best_codes = _codes(paths, packing), packing.unpack(best_words(paths))
    minority_mass = lanes.total(
        codes, votes[:, None], of=lambda c, w: ops.where(c == best_codes, 0.0, w)
    )
    summary = top + ops.log(squares / count), count * count / squares, minority_mass / count
    weights, normaliser = (votes, count) if summed else (relative, reduce(relative))
    if not bits:
        values = lanes.constant(alphabet.codes, codes, 3)
        mass = reduce(
            codes[:, None], weights[:, None, None], of=lambda c, w: ops.where(c == values, w, 0.0)
        )
        return Pooled([mass / normaliser], *summary)
    # One reduction per bit, over the paths that contradict the best one. The other side holds
    # the best path, so it follows by subtraction without loss of precision.
    against, is_one = [], []
    for word, best, shifts in zip(paths.words, best_words(paths), packing.shifts, strict=True):
        places = (1 << (alphabet.bit_shifts[:, None] + shifts)).astype(np.int32)
        mask = lanes.constant(places, word)
        against.append(_against(_differences(word, best), mask, weights, summed) / normaliser)
        is_one.append((best & mask) != 0)
    minority, one = ops.concatenate(against, axis=1), ops.concatenate(is_one, axis=1)
    majority = 1.0 - minority if summed else 1.0
    masses = [ops.where(one, minority, majority), ops.where(one, majority, minority)]
    return Pooled(masses, *summary)
