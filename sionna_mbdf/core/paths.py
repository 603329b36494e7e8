"""Decision feedback along every branch, for several candidates of its first stream."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from keras import ops

from . import backend, lanes, linear
from .alphabet import Alphabet, Decision, Tables, pick_tables
from .backend import Tensor
from .branches import Step
from .linear import Evidence, Posterior
from .pair import Pair


class Paths(NamedTuple):
    """P decided vectors: their log-posteriors `score` [P], and their codes packed in `words`.

    exp(score) is relative to the density of the received vector under the Gaussian prior,
    so its sum over all possible vectors is near one when the noise is strong.
    """

    score: Tensor
    words: list[Tensor]


class Packing:
    """Where the code of each stream sits in the int32 words of a path."""

    def __init__(self, num_streams: int, num_bits: int) -> None:
        per_word = 32 // num_bits
        self.mask = 2**num_bits - 1
        word, slot = np.divmod(np.arange(num_streams), per_word)
        self.shifts = [slot[word == w] * num_bits for w in range(word[-1] + 1)]
        self._places = np.where(word[:, None] == np.unique(word), 1 << slot[:, None] * num_bits, 0)

    def places(self, stream: Tensor) -> list[Tensor]:
        """Per word, the factor that moves a code to the place of `stream`, or zero."""
        rank = len(stream.shape)
        tables = [lanes.constant(column, stream, rank) for column in self._places.T]
        return [lanes.stored(lanes.pick(table, stream) + 0 * stream) for table in tables]

    def unpack(self, words: Sequence[Tensor]) -> Tensor:
        """The codes of all streams, along a new first axis."""
        parts = [
            ops.right_shift(word[None], lanes.constant(shifts, word, len(word.shape))) & self.mask
            for word, shifts in zip(words, self.shifts, strict=True)
        ]
        return ops.concatenate(parts)


def gain_in_score(
    decision: Decision, innovation: Pair, offset: Pair, weight: Tensor, share: Tensor
) -> Tensor:
    """The part of a step's score that depends on the decision ŝ.

    With `innovation` ŝ − x, `offset` ŝ − m, `weight` β/q and `share` A/v, it is the
    log-likelihood of ŝ tempered by βA/q, plus its log-prior. At β = 1 the scores of a path
    add up to its exact log-posterior. Tempering the whole likelihood keeps the best point
    the same for every β.
    """
    score = (offset.abs2() * share - innovation.abs2()) * weight
    return score if decision.log_prior is None else score + decision.log_prior


def search(
    estimate: Posterior,
    steps: Sequence[Step],
    alphabet: Alphabet,
    tables: Tables,
    num_candidates: int,
    dtype: str,
) -> Paths:
    """Follow all branches: P is the number of candidates times the number of branches."""

    def narrow(x: Tensor) -> Tensor:
        return lanes.stored(ops.cast(x, dtype))

    packing = Packing(len(steps), alphabet.num_bits)
    shifts = estimate.shift.map(narrow)[:, None]
    means = None if estimate.prior.mean is None else estimate.prior.mean.map(narrow)[:, None]
    innovations: list[Pair] = []
    score, words, volume = 0.0, [0] * len(packing.shifts), 0.0
    for j, step in enumerate(steps):
        shift = shifts.pick(step.stream).stored()
        if step.feedback is not None:
            shift = (shift + _feed_back(step.feedback.map(narrow), innovations)).stored()
        gain, precision = map(narrow, linear.unbiasing(step.error, step.variance))
        mean = None if means is None else means.pick(step.stream).stored()
        seen = Evidence(shift * gain if mean is None else shift * gain + mean, precision)
        own = pick_tables(tables, step.stream)
        if j == 0:
            decision = alphabet.candidates(seen, own, num_candidates)
        else:
            decision = alphabet.decide(seen, None if own is None else [t[:, None] for t in own])
        offset = decision.point if mean is None else decision.point - mean
        innovations.append((offset - shift).stored())
        weight, share = narrow(step.weight), narrow(step.error / step.variance)
        score = lanes.stored(
            score + gain_in_score(decision, innovations[-1], offset, weight, share)
        )
        places = packing.places(step.stream)
        words = list(backend.barrier(*(w + decision.code * p for w, p in zip(words, places, strict=True))))
        volume += ops.log(ops.cast(step.q / step.variance, dtype))
    if tables is None:
        volume += len(steps) * math.log(alphabet.size)
    score = lanes.stored(lanes.merge_axes(score - lanes.stored(volume)))
    return Paths(score, [lanes.merge_axes(word) for word in words])


def _feed_back(weights: Pair, innovations: Sequence[Pair]) -> Pair:
    first, *others = [e * weights[i] for i, e in enumerate(innovations)]
    return sum(others, first)


def best_words(paths: Paths) -> list[Tensor]:
    """The words of the path with the highest score."""
    best = lanes.stored(lanes.first_largest(paths.score))
    return [lanes.stored(lanes.pick(word, best)) for word in paths.words]
