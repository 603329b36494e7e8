"""The M-algorithm along a branch: each path tries its nearest points, and the best go on."""

import functools
from typing import Any

from ...engines.simd import (
    Array,
    Complex,
    Value,
    any_lane,
    cast,
    largest,
    loop,
    minimum,
    scratch,
    var,
    when,
    where,
)
from ..plan import Search
from .alphabet import Alphabet, Decision
from .branches import Branch
from .linear import Posterior
from .paths import Paths, Position, start_score


def _best(scores: Array, count: Value, wanted: Value, limit: int) -> Array:
    """The indices of the `wanted` highest of `count` scores, ascending; ties go by index.

    Sorting does not vectorise across lanes. So the threshold is found by bisection, one bit at a
    time, by counting the costs below it. Floats of one sign compare as their bit patterns do.
    """
    integer = "int" + scores.dtype[-2:]
    costs, chosen = scratch(scores.shape[0] + 3, integer), scratch(limit + 1, "int32")
    top = largest(count, scores.__getitem__)
    for i in loop(count):
        costs[i] = abs(top - scores[i]).bitcast()
    digits = int(integer[-2:]) - 1
    for spare in range(3):
        costs[count + spare] = 2**digits - 1

    def cheaper(bound: Value) -> Value:
        num_cheaper = var(0, integer)
        for i in loop(0, count, 4):
            for k in range(4):
                num_cheaper += cast(costs[i + k] < bound, integer)
        return num_cheaper.get()

    threshold, below = var(0, integer), var(0, integer)
    for digit in loop(digits):
        with when(any_lane(below != wanted)):
            higher = threshold | (1 << (digits - 1 - digit))
            num_cheaper = cheaper(higher)
            threshold.set(where(num_cheaper <= wanted, higher, threshold))
            below.set(where(num_cheaper <= wanted, num_cheaper, below))
    ties, taken = var(wanted - below, integer), var(0, "int32")
    for i in loop(count):
        tied = (costs[i] == threshold) & (ties > 0)
        chosen[taken] = i
        ties -= cast(tied, integer)
        taken += cast(tied | (costs[i] < threshold), "int32")
    return chosen


def search_branch(
    estimate: Posterior,
    branch: Branch,
    alphabet: Alphabet,
    search: Search,
    limit: int,
    paths: Paths,
) -> None:
    """Search one branch with `limit` survivors, and add its paths; see `tensor/survivors.py`."""
    size, dtype, num_children = (
        branch.stream.shape[0],
        alphabet.dtype,
        alphabet.geometry.num_children,
    )
    num_exhaustive = search.num_exhaustive
    count = alphabet.size if num_exhaustive else min(search.num_candidates, alphabet.size)
    widest = max(limit, alphabet.size**num_exhaustive)
    most = max(count, widest * num_children)
    # Double buffers: a position reads its parents from one half, and writes to the other.
    history = scratch((2, widest, size), dtype, complex=True)
    words = scratch((2, widest, paths.num_words), "int32")
    # What was tried at the previous position. The children of a survivor follow each other.
    scores, codes = scratch(most, dtype), scratch(most, "int32")
    innovations = scratch(most, dtype, complex=True)

    def record(i: Any, here: Position, shift: Complex, decision: Decision, score: Value) -> None:
        innovations[i], gain = here.outcome(shift, decision)
        scores[i], codes[i] = score + gain, decision.code

    def parent(i: Any, j: Any) -> Any:
        bits = where(j > num_exhaustive, num_children.bit_length() - 1, alphabet.num_bits)
        return where(j > 1, i >> bits, 0)

    first, start = Position(estimate, branch, 0, alphabet), start_score(branch, alphabet)
    nearest = functools.partial(first.choices.candidates, first.cavity(first.shift), count)
    candidate = (
        (lambda c: first.choices.from_code(cast(c, "int32"))) if num_exhaustive else nearest()
    )
    for c in loop(count):
        record(c, first, first.shift, candidate(c), start)
    words[0, 0] = 0
    tried = var(count, "int64", lanes=False)
    for j in loop(1, size):
        here, old, new = Position(estimate, branch, j, alphabet), (j - 1) & 1, j & 1
        kept = minimum(tried.get(), where(j > num_exhaustive, limit, widest))
        chosen = _best(scores, tried.get(), kept, widest)
        shifts, so_far = scratch(widest, dtype, complex=True), scratch(widest, dtype)
        for s in loop(kept):
            i, path = chosen[s], history[new, s]
            inherited, latest = history[old, parent(i, j)], innovations[i]
            shift = var(here.shift.plus_product(latest, here.feedback[j - 1]))
            for p in loop(j - 1):
                path[p] = innovation = inherited[p]
                shift.set(shift.plus_product(innovation, here.feedback[p]))
            path[j - 1], shifts[s], so_far[s] = latest, shift, scores[i]
            code, before = codes[i], words[old, parent(i, j)]
            for w in loop(paths.num_words):
                words[new, s, w] = before[w] | code * paths.factor(branch.stream[j - 1], w)
        if num_exhaustive > 1:
            with when(j < num_exhaustive):
                for i in loop(kept * alphabet.size):
                    s, code = i // alphabet.size, cast(i % alphabet.size, "int32")
                    record(i, here, shifts[s], here.choices.from_code(code), so_far[s])
        for s in loop(where(j < num_exhaustive, 0, kept)):
            shift, score = shifts[s], so_far[s]
            child = here.choices.candidates(here.cavity(shift), num_children)
            for n in range(num_children):
                record(s * num_children + n, here, shift, child(n), score)
        tried.set(kept * where(j < num_exhaustive, alphabet.size, num_children))

    for w in loop(paths.num_words):
        factor = paths.factor(branch.stream[size - 1], w)
        for i in loop(tried):
            before = words[(size - 1) & 1, parent(i, size), w]
            paths.words[w, paths.count + i] = before | codes[i] * factor
    for i in loop(tried):
        paths.score[paths.count + i] = scores[i]
    paths.count += tried
