"""The feedback filters of a branch, from one pivoted Cholesky factorisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...engines.simd import (
    Array,
    Best,
    Value,
    cast,
    clip,
    log,
    loop,
    maximum,
    minimum,
    pick,
    scratch,
    tabulate,
    var,
    where,
)
from .. import equations
from .linear import WIDE, Posterior


class Branch(NamedTuple):
    """For each position [K]: the `stream` decided there, and what its decision needs.

    `feedback` [K,K] weighs the innovations of the earlier positions. `gain` and `precision` make
    a cavity of the estimate, `weight` is β/q and `residual` is A/v. `volume` [1] is Σ log(q/v).
    """

    stream: Array
    feedback: Array
    gain: Array
    precision: Array
    weight: Array
    residual: Array
    volume: Array

    @staticmethod
    def allocate(count: Any, size: Any, dtype: str) -> "Branch":
        """Room for `count` branches; `at` gives one of them."""
        feedback = scratch((count, size, size), dtype, complex=True)
        rows = (scratch((count, size), dtype) for _ in range(4))
        return Branch._make(
            [scratch((count, size), "int32"), feedback, *rows, scratch((count, 1), dtype)]
        )

    def at(self, index: Any) -> "Branch":
        """One of several branches."""
        return Branch._make(array[index] for array in self)


def sort_streams(values: Array, descending: bool) -> Array:
    """The streams [K] sorted by their `values`; ties go by index. Valid indices even for NaN."""
    size = values.shape[0]
    streams = scratch(size, "int32")
    streams[()] = 0
    for k in loop(size):
        value, rank = values[k], var(0.0, WIDE)
        for other in loop(k):
            rank += where(values[other] >= value if descending else values[other] <= value, 1, 0)
        for other in loop(k + 1, size):
            rank += where(values[other] > value if descending else values[other] < value, 1, 0)
        streams[cast(rank, "int32")] = k
    return streams


def _below(a: Any, b: Any) -> Any:
    """The index of the entry (a, b), a > b, in a lower triangle that is packed row by row."""
    return (a * (a - 1) >> 1) + b


class Factoriser:
    """Factorises the A of an `estimate`, which has these `columns`, in one order after another.

    Each decision deletes a row and a column of A. So A has the same size in all lanes, whichever
    stream each of them decides. A stream's *place* is its index among the streams that are left.
    """

    def __init__(self, estimate: Posterior, columns: Array) -> None:
        self._estimate, self._size = estimate, estimate.error.shape[0]
        self._lower = scratch((2, _below(self._size, 0)), WIDE, complex=True)  # A, and what is left
        for a in loop(self._size):
            for b in loop(a):
                self._lower[0, _below(a, b)] = columns[b, a]

    def fill(
        self,
        branch: Branch,
        stream_beta: Callable[[Value], Any],
        order: Array | Value,
        num_weakest: Any = 0,
    ) -> None:
        """Fill `branch`, given a whole `order` [K] or only its first stream.

        After a first stream, the branch always takes the strongest one that is left; but the
        weakest for its first `num_weakest` positions.
        """
        size, dtype = self._size, branch.gain.dtype
        errors = tabulate(size, self._estimate.error.__getitem__)
        streams, pivots = tabulate(size, lambda k: cast(k, "int32")), scratch(size, "int32")
        weighted = scratch(_below(size, 0), dtype, complex=True)  # of each position, β/q·A[:,k]
        first = clip(order[0], 0, size - 1) if isinstance(order, Array) else order
        following = var(first, "int32"), var(first, "int32"), var(pick(errors, first))
        volume = var(0.0, dtype)
        for j in loop(size):
            (pivot, stream, error), left = (x.get() for x in following), size - 1 - j
            variance, beta = self._estimate.prior.variance(stream), stream_beta(stream)
            error = maximum(error, 1e-16 * variance)
            q = equations.innovation_variance(error, variance, beta)
            weight = beta / q
            branch.stream[j], branch.weight[j], pivots[j] = stream, weight, pivot
            branch.gain[j], branch.precision[j] = equations.unbiasing(error, variance, dtype)
            branch.residual[j] = error / variance
            volume += log(cast(q / variance, dtype))
            place = var(pivot)
            for back in loop(j):
                count, p = left + 1 + back, j - 1 - back
                branch.feedback[j, p] = pick(weighted, place.get(), count, _below(count, 0))
                place += cast(place >= pivots[p], "int32")
            column, best = self._remove(j, pivot, weight), Best(WIDE, "int32", "int32", WIDE)
            for kept, start in zip(best.along, (0, stream, error), strict=True):
                kept.set(start)
            for a in loop(left):
                stays, entry = a < pivot, column[a]
                weighted[_below(left, a)] = entry * weight
                streams[a] = candidate = where(stays, streams[a], streams[a + 1])
                errors[a] = rest = where(stays, errors[a], errors[a + 1]) - entry.abs2() * weight
                if isinstance(order, Array):
                    merit = cast(candidate == order[j + 1], WIDE)
                else:
                    weakest = False if isinstance(num_weakest, int) else j + 1 < num_weakest
                    merit = where(weakest, rest, -rest)
                best.offer(merit, a, candidate, rest)
            for x, value in zip(following, best.along, strict=True):
                x.set(value)
        branch.volume[0] = volume

    def _remove(self, j: Value, pivot: Value, weight: Value) -> Array:
        """Decide the stream at the place `pivot`. Returns its column, without its own entry."""
        old, new, left = self._lower[minimum(j, 1)], self._lower[1], self._size - 1 - j
        column = scratch(self._size, WIDE, complex=True)
        for a in loop(left):
            element = var(old[_below(a + 1, 0)])
            for b in loop(1, a + 1):
                element.set(where(b == pivot, old[_below(a + 1, b)], element))
            for b in loop(a + 1, left + 1):
                element.set(where(b == pivot, old[_below(b, a)].conj(), element))
            column[a] = element
        for a in loop(1, left):
            factor, stays, before = column[a] * -weight, a < pivot, var(old[_below(a + 1, 0)])
            for b in loop(a):
                after = old[_below(a + 1, b + 1)]
                entry = where(stays, old[_below(a, b)], where(b < pivot, before, after))
                new[_below(a, b)] = entry.plus_product(factor, column[b].conj())
                before.set(after)
        return column
