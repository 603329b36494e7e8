"""Decision feedback along a branch, for several candidates of its first stream."""

import math
from collections.abc import Callable
from typing import Any

from ...engines.simd import Array, Best, Complex, Value, cast, loop, pick, scratch, var, where
from ..equations import Cavity, score_increment
from .alphabet import Alphabet, Decision
from .branches import Branch
from .linear import Posterior


class Paths:
    """A growing list of `count` vectors: log-posteriors `score` [P], codes in `words` [words,P]."""

    def __init__(self, capacity: Any, num_streams: Any, alphabet: Alphabet) -> None:
        self.num_streams, self._num_bits = num_streams, alphabet.num_bits
        self._per_word = 32 // alphabet.num_bits
        self.num_words = (num_streams + self._per_word - 1) // self._per_word
        self.score = scratch(capacity, alphabet.dtype)
        self.words = scratch((self.num_words, capacity), "int32")
        self.count = var(0, "int64", lanes=False)

    def place(self, stream: Any) -> tuple[Any, Any]:
        """The word that holds the code of `stream`, and the code's shift in it."""
        return stream // self._per_word, stream % self._per_word * self._num_bits

    def factor(self, stream: Value, word: Any) -> Value:
        """The factor that shifts a code to the place of `stream`; zero if that is not in `word`."""
        stream_word, shift = self.place(stream)
        return where(stream_word == word, 1 << shift, 0)

    def code(self, words: Array, stream: Any) -> Value:
        """The code of `stream` in the `words` of one path."""
        word, shift = self.place(stream)
        return words[word] >> shift & (2**self._num_bits - 1)

    def best(self) -> tuple[Value, Array]:
        """The highest score, and the words of its path."""
        best, words = Best(self.score.dtype, "int32"), scratch(self.num_words, "int32")
        for p in loop(self.count):
            best.offer(self.score[p], p)
        for w in loop(self.num_words):
            words[w] = self.words[w, best.along[0]]
        return best.merit.get(), words


class Position:
    """Position `j` of a branch. `shift` is x − m for its stream, before any feedback."""

    def __init__(self, estimate: Posterior, branch: Branch, j: Any, alphabet: Alphabet) -> None:
        self.stream, self.feedback = branch.stream[j], branch.feedback[j]
        self.choices = alphabet.of(self.stream)
        self.shift = cast(pick(estimate.shift, self.stream), alphabet.dtype)
        self._mean = estimate.prior.mean(self.stream, alphabet.dtype)
        self._gain, self._precision = branch.gain[j], branch.precision[j]
        self._weight, self._residual = branch.weight[j], branch.residual[j]

    def cavity(self, shift: Complex) -> Cavity:
        """What a path knows about the stream, if feedback has moved its estimate to `shift`."""
        centre = shift * self._gain
        return Cavity(centre if self._mean is None else centre + self._mean, self._precision)

    def outcome(self, shift: Complex, decision: Decision) -> tuple[Complex, Value]:
        """The innovation ŝ − x of a decision, and what the decision adds to the score."""
        offset = decision.point if self._mean is None else decision.point - self._mean
        innovation = offset - shift
        factors = self._weight, self._residual
        return innovation, score_increment(innovation, offset, decision.log_prior, *factors)


def start_score(branch: Branch, alphabet: Alphabet) -> Value:
    """The part of a path's score that does not depend on its decisions."""
    uniform = math.log(alphabet.size) if alphabet.tables is None else 0.0
    return -branch.volume[0] - cast(branch.stream.shape[0], alphabet.dtype) * uniform


def _in_groups(count: int, run: Callable[[list[Any]], None]) -> None:
    """Run on a few candidates at a time: as many as the registers hold."""
    size = next(n for n in (3, 4, 2, 1) if count % n == 0)
    for first in loop(0, count, size):
        run([first + i for i in range(size)])


def search_branch(
    estimate: Posterior, branch: Branch, alphabet: Alphabet, count: int, paths: Paths
) -> None:
    """Run decision feedback from `count` candidates of the first stream, and add their paths.

    The candidates advance together, so that the CPU can overlap their chains of operations.
    """
    size, dtype, base = branch.stream.shape[0], alphabet.dtype, paths.count.get()
    innovations, codes = (
        scratch((size, count), dtype, complex=True),
        scratch((size, count), "int32"),
    )

    first, start = Position(estimate, branch, 0, alphabet), start_score(branch, alphabet)
    candidate = first.choices.candidates(first.cavity(first.shift), count)
    for c in range(count) if count <= 9 else loop(count):
        decision = candidate(c)
        innovations[0, c], gain = first.outcome(first.shift, decision)
        paths.score[base + c], codes[0, c] = start + gain, decision.code

    def decide(group: list[Any]) -> None:
        shifts = [var(here.shift) for _ in group]
        for p in loop(j):
            weight = here.feedback[p]
            for shift, c in zip(shifts, group, strict=True):
                shift.set(shift.plus_product(innovations[p, c], weight))
        for shift, c in zip(shifts, group, strict=True):
            decision = here.choices.decide(here.cavity(shift))
            innovations[j, c], gain = here.outcome(shift, decision)
            paths.score[base + c] += gain
            codes[j, c] = decision.code

    for j in loop(1, size):
        here = Position(estimate, branch, j, alphabet)
        _in_groups(count, decide)

    def pack(group: list[Any]) -> None:
        words = [var(0, "int32") for _ in group]
        for j in loop(size):
            for word, c in zip(words, group, strict=True):
                word |= codes[j, c] * factors[j]
        for word, c in zip(words, group, strict=True):
            paths.words[w, base + c] = word

    factors = scratch(size, "int32")
    for w in loop(paths.num_words):
        for j in loop(size):
            factors[j] = paths.factor(branch.stream[j], w)
        _in_groups(count, pack)
    paths.count += count
