"""Decision feedback along every branch, for several candidates of its first stream."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from . import lanes, linear
from .alphabet import Alphabet, Decision, Tables, pick_tables
from .branches import Step
from .linear import Evidence, Posterior
from .pair import Pair

_POSITIONS_PER_KERNEL = 4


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

    def fields(self, chosen: Tensor) -> list[Tensor]:
        """Per word, the bits that hold the codes of the `chosen` [K] streams."""
        masks = (self._places.T * self.mask).astype(np.int32)
        tables = [lanes.constant(mask, chosen, dtype="int32") for mask in masks]
        return [lanes.stored(lanes.total(ops.where(chosen, table, 0))) for table in tables]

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
    beta: Tensor,
    alphabet: Alphabet,
    tables: Tables,
    num_candidates: int,
    dtype: str,
) -> Paths:
    """Follow all branches: P is the number of candidates times the number of branches."""
    # What does not depend on decisions is prepared for all positions [K,L] at once.
    streams = lanes.stored(ops.stack([step.stream for step in steps]))
    error = ops.stack([step.error for step in steps])
    variance = lanes.pick(estimate.prior.variance[:, None, None], streams)
    q = beta * error + (1.0 - beta) * variance
    wide = (*linear.unbiasing(error, variance), beta / q, error / variance, q / variance)
    *narrow, volumes = lanes.stored_together(*(ops.cast(x, dtype) for x in wide))
    gains, precisions, weights, shares = map(ops.unstack, narrow)

    def in_order(values: Pair) -> list[Pair]:
        return values.cast(dtype)[:, None, None].pick(streams).stored().unstack()

    shifts = in_order(estimate.shift)
    means = None if estimate.prior.mean is None else in_order(estimate.prior.mean)
    tables = pick_tables(tables, streams)
    packing = Packing(len(steps), alphabet.num_bits)
    places = [ops.unstack(place) for place in packing.places(streams)]
    rows = [step.feedback for step in steps if step.feedback is not None]
    feedback = iter(Pair.concatenate(rows).cast(dtype).stored().unstack() if rows else [])

    innovations: list[Pair] = []
    score, words = 0.0, [0] * len(places)
    for j, shift in enumerate(shifts):
        for innovation in innovations:
            shift = shift + innovation * next(feedback)
        shift = shift.stored() if j else shift
        centre = shift * gains[j] if means is None else shift * gains[j] + means[j]
        seen = Evidence(centre, precisions[j])
        if j == 0:
            own = None if tables is None else [table[:, j] for table in tables]
            decision = alphabet.candidates(seen, own, num_candidates)
        else:
            own = None if tables is None else [table[:, j : j + 1] for table in tables]
            decision = alphabet.decide(seen, own)
        offset = decision.point if means is None else decision.point - means[j]
        innovations.append((offset - shift).stored())
        score += gain_in_score(decision, innovations[-1], offset, weights[j], shares[j])
        words = [word + decision.code * place[j] for word, place in zip(words, places, strict=True)]
        if j % _POSITIONS_PER_KERNEL == _POSITIONS_PER_KERNEL - 1 and j < len(steps) - 1:
            score, *words = backend.barrier(score, *words)
    volume = lanes.total(lanes.stored(ops.log(volumes)))
    if tables is None:
        volume += len(steps) * math.log(alphabet.size)
    score, *words = backend.barrier(score - volume, *words)
    return Paths(lanes.merge_axes(score), [lanes.merge_axes(word) for word in words])


def best_words(paths: Paths) -> list[Tensor]:
    """The words of the path with the highest score."""
    best = lanes.stored(lanes.first_largest(paths.score))
    return [lanes.stored(lanes.pick(word, best)) for word in paths.words]
