"""Decision feedback along every branch, for several candidates of its first stream."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from keras import ops

from ... import backend
from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.pair import Pair
from ...engines.tensor.steps import step
from .. import equations
from ..equations import Cavity
from .alphabet import Alphabet, Decision, Tables, pick_tables
from .branches import Step
from .linear import Posterior

# XLA fuses the scores of this many positions into one kernel.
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

    @step
    def places(self, stream: Tensor) -> list[Tensor]:
        """Per word, the factor that moves a code to the place of `stream`, or zero."""
        rank = len(stream.shape)
        tables = [lanes.constant(column, stream, rank) for column in self._places.T]
        return [lanes.pick(table, stream) + 0 * stream for table in tables]

    def fields(self, chosen: Tensor) -> list[Tensor]:
        """Per word, a mask of the bits that hold the codes of the `chosen` [K] streams."""
        masks = (self._places.T * self.mask).astype(np.int32)
        tables = [lanes.constant(mask, chosen, dtype="int32") for mask in masks]
        return [lanes.total(ops.where(chosen, table, 0)) for table in tables]

    def unpack(self, words: Sequence[Tensor]) -> Tensor:
        """The codes of all streams, along a new first axis."""
        parts = [
            ops.right_shift(word[None], lanes.constant(shifts, word, len(word.shape))) & self.mask
            for word, shifts in zip(words, self.shifts, strict=True)
        ]
        return ops.concatenate(parts)


class Positions:
    """The K positions of all L branches, with all that does not depend on decisions.

    Its results are materialized, so the searches need no hints for the compiler.
    """

    def __init__(
        self,
        estimate: Posterior,
        steps: Sequence[Step],
        alphabet: Alphabet,
        tables: Tables,
        dtype: str,
    ) -> None:
        self.count = len(steps)
        streams = lanes.materialize(ops.stack([position.stream for position in steps]))
        error, beta = (
            ops.stack([position.error for position in steps]),
            ops.stack([position.beta for position in steps]),
        )
        variance = lanes.pick(estimate.prior.variance[:, None, None], streams)
        q = equations.innovation_variance(error, variance, beta)
        wide = (*equations.unbiasing(error, variance), beta / q, error / variance, q / variance)
        *narrow, volumes = lanes.materialize_together(*(ops.cast(x, dtype) for x in wide))
        self._gains, self._precisions, self._weights, self._residuals = map(ops.unstack, narrow)
        # Σ log(q/v), and log Q per stream without a prior: the score's constant part.
        self._volume = lanes.total(lanes.materialize(ops.log(volumes)))
        if tables is None:
            self._volume += self.count * math.log(alphabet.size)

        def in_order(values: Pair) -> list[Pair]:
            return values.cast(dtype)[:, None, None].pick(streams).materialize().unstack()

        self._shifts = in_order(estimate.shift)
        self._means = None if estimate.prior.mean is None else in_order(estimate.prior.mean)
        self._tables = pick_tables(tables, streams)
        self._alphabets = [alphabet.of(position.stream) for position in steps]
        places = Packing(self.count, alphabet.num_bits).places(streams)
        self._places, self.num_words = [ops.unstack(place) for place in places], len(places)
        rows = [position.feedback for position in steps if position.feedback is not None]
        self._feedback = Pair.concatenate(rows).cast(dtype).materialize().unstack() if rows else []

    def shift(self, j: int, innovations: Sequence[Pair]) -> Pair:
        """The estimate at position `j` less its prior mean, after the earlier `innovations`."""
        shift = self._shifts[j]
        for innovation, weight in zip(
            innovations, self._feedback[j * (j - 1) // 2 :], strict=False
        ):
            shift = shift + innovation * weight
        return shift.materialize() if j else shift

    def decide(self, j: int, shift: Pair) -> Decision:
        """The most probable point."""
        return self._alphabets[j].decide(*self._cavity(j, shift))

    def candidates(self, j: int, shift: Pair, count: int) -> Decision:
        """`count` points around it, along a new first axis."""
        return self._alphabets[j].candidates(*self._cavity(j, shift), count)

    def outcome(self, j: int, shift: Pair, decision: Decision) -> tuple[Pair, Tensor]:
        """The innovation ŝ − x of a decision, and what the decision adds to the score."""
        offset = decision.point if self._means is None else decision.point - self._means[j]
        innovation = (offset - shift).materialize()
        terms = decision.log_prior, self._weights[j], self._residuals[j]
        return innovation, equations.score_increment(innovation, offset, *terms)

    def with_code(self, j: int, words: Sequence[Tensor], decision: Decision) -> list[Tensor]:
        """The words of paths that go on with `decision`."""
        return [w + decision.code * place[j] for w, place in zip(words, self._places, strict=True)]

    def extend(self, j: int, score: Tensor, words: list[Tensor]) -> Paths:
        """The paths up to position `j`. Long chains of sums are cut, which compiles faster."""
        if (j + 1) % _POSITIONS_PER_KERNEL == 0 and j + 1 < self.count:
            score, *words = backend.barrier(score, *words)
        return Paths(score, words)

    def finish(self, score: Tensor, words: Sequence[Tensor]) -> Paths:
        """The list of the paths [n,L] of all branches."""
        score, *words = backend.barrier(score - self._volume, *words)
        return Paths(lanes.merge_axes(score), [lanes.merge_axes(word) for word in words])

    def _cavity(self, j: int, shift: Pair) -> tuple[Cavity, Tables]:
        centre = shift * self._gains[j]
        centre = centre if self._means is None else centre + self._means[j]
        index = slice(j, j + 1) if j else 0  # past the first position, paths have an axis
        tables = None if self._tables is None else [table[:, index] for table in self._tables]
        return Cavity(centre, self._precisions[j]), tables


def search_branches(positions: Positions, num_candidates: int) -> Paths:
    """Run decision feedback on all branches. Each gives one path for each candidate."""
    innovations: list[Pair] = []
    score, words = 0.0, [0] * positions.num_words
    for j in range(positions.count):
        shift = positions.shift(j, innovations)
        decision = (
            positions.decide(j, shift) if j else positions.candidates(0, shift, num_candidates)
        )
        innovation, gain = positions.outcome(j, shift, decision)
        innovations.append(innovation)
        score, words = positions.extend(j, score + gain, positions.with_code(j, words, decision))
    return positions.finish(score, words)


@step
def concatenate(lists: Sequence[Paths]) -> Paths:
    """Several lists as one."""
    score, *words = zip(*((paths.score, *paths.words) for paths in lists), strict=True)
    return Paths(ops.concatenate(score), [ops.concatenate(w) for w in words])


@step
def best_words(paths: Paths) -> list[Tensor]:
    """The words of the path with the highest score."""
    best = lanes.first_largest(paths.score)
    return [lanes.pick(word, best) for word in paths.words]
