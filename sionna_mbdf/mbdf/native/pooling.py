"""From the list of paths to probabilities."""

import math

from ...engines.simd import Array, Value, cast, exp, log, loop, scratch, stop_gradient, var, where
from .. import plan
from .alphabet import Alphabet, combine
from .paths import Paths

_UNROLL = 4  # the number of paths whose copies are counted in one pass over the list


def drop_silent_streams(paths: Paths, alphabet: Alphabet, window_snr: Array) -> Value:
    """Marginalise the streams whose SNR is below `plan.MIN_WINDOW_SNR`, by zeroing their codes.

    Each path then stands for all Q values of such a stream. Returns the log Q per stream by which
    that raises every score.
    """
    fields, count = scratch(paths.num_words, "int32"), var(0.0, alphabet.dtype)
    fields[()] = 0
    for k in loop(paths.num_streams):
        silent, (word, shift) = window_snr[k] < plan.MIN_WINDOW_SNR, paths.place(k)
        fields[word] |= where(silent, alphabet.size - 1, 0) << shift
        count += cast(silent, alphabet.dtype)
    for w in loop(paths.num_words):
        kept = ~fields[w]
        for p in loop(paths.count):
            paths.words[w, p] &= kept
    return count * math.log(alphabet.size)


def _copies(paths: Paths) -> Array:
    """How often each path is in the list. Paths of several words are compared by a hash."""
    tags, copies = (scratch(paths.score.shape[0] + _UNROLL, "int32") for _ in range(2))
    for p in loop(paths.count):
        tag = var(paths.words[0, p])
        for w in loop(1, paths.num_words):
            mixed = (tag ^ (tag >> 16 & 0xFFFF)) * 0x7FEB352D
            tag.set((mixed ^ (mixed >> 15 & 0x1FFFF)) * 0x2C1B3C6D + paths.words[w, p])
        tags[p] = tag
    for p in loop(0, paths.count, _UNROLL):
        counts = [(tags[p + i], var(0, "int32")) for i in range(_UNROLL)]
        for other in loop(paths.count):
            for wanted, count in counts:
                count += cast(tags[other] == wanted, "int32")
        for i, (_, count) in enumerate(counts):
            copies[p + i] = count
    return copies


class Pool:
    """Turns the scores of the paths into probabilities of each stream's bits or points.

    `best` holds the words of the best path. `blend.vector_features` explains `log_typical` and
    `effective_paths`.
    """

    def __init__(self, paths: Paths, alphabet: Alphabet, summed: bool) -> None:
        self._paths, self._alphabet, self._summed = paths, alphabet, summed
        top, self.best = paths.best()
        top = stop_gradient(top) if summed else top
        # A path that several branches found counts once. A maximum ("maxlog") ignores copies.
        self._votes = scratch(paths.score.shape, alphabet.dtype)
        self._weights = self._votes if summed else scratch(paths.score.shape, alphabet.dtype)
        copies, vote_sum, squares = (
            _copies(paths),
            var(0.0, alphabet.dtype),
            var(0.0, alphabet.dtype),
        )
        for p in loop(paths.count):
            relative = exp(paths.score[p] - top)
            self._votes[p] = vote = relative / copies[p]
            if not summed:
                self._weights[p] = relative
            vote_sum += vote
            squares += vote * relative
        self._vote_norm = 1.0 / vote_sum
        self._norm = self._vote_norm if summed else 1.0
        self.log_typical, self.effective_paths = (
            top + log(squares / vote_sum),
            vote_sum * vote_sum / squares,
        )

    def minority_mass(self, k: Value) -> Value:
        """The probability that stream `k` differs from the best path's."""
        word, shift = self._paths.place(k)
        best, words, mass = self.best[word], self._paths.words[word], var(0.0, self._votes.dtype)
        mask = cast((self._alphabet.size - 1) << shift, "int32")
        for p in loop(self._paths.count):
            mass += where((words[p] ^ best) & mask == 0, 0.0, self._votes[p])
        return mass * self._vote_norm

    def bit_masses(self, k: Value, masses: Array) -> None:
        """Write the probabilities [m·2] that each bit of stream `k` is zero and that it is one.

        Only the paths that contradict the best one are summed; the other side is the rest.
        """
        paths, alphabet = self._paths, self._alphabet
        word, shift = paths.place(k)
        best, words = self.best[word], paths.words[word]
        masks = [
            cast(1 << (shift + alphabet.bit_shift(i)), "int32") for i in range(alphabet.num_bits)
        ]
        against = [var(0.0, alphabet.dtype) for _ in masks]
        for p in loop(paths.count):
            differs, weight = words[p] ^ best, self._weights[p]
            for mask, mass in zip(masks, against, strict=True):
                mass.set(combine(self._summed, mass, where(differs & mask == 0, 0.0, weight)))
        for i, (mask, mass) in enumerate(zip(masks, against, strict=True)):
            minority, zero = mass * self._norm, best & mask == 0
            majority = 1.0 - minority if self._summed else 1.0
            masses[2 * i] = where(zero, majority, minority)
            masses[2 * i + 1] = where(zero, minority, majority)

    def code_masses(self, k: Value, masses: Array) -> None:
        """Write the probabilities [Q] of the points of stream `k`, in the order of their codes."""
        word, shift = self._paths.place(k)
        masses[()] = 0.0
        for p in loop(self._paths.count):
            code = self._paths.words[word, p] >> shift & (self._alphabet.size - 1)
            masses[code] = combine(self._summed, masses[code], self._weights[p] * self._norm)
