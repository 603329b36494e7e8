"""The filters (7)-(14) of `tensor.filters`, one after the other.

Taps and streams are counted by their position in the branch. The shape constraints are then the
same in all lanes, and loops can stop at a filter's span.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...engines.simd import Array, Complex, Value, cast, dot, loop, scratch, tabulate, var, when
from ...mbdf.equations import WIDE
from ...mbdf.native.linear import Gaussian, product
from .. import equations
from ..equations import LinearFilter, Variant


class Filters(NamedTuple):
    """`taps` c − δ and `feedback` f [sets,L,K,K]; the `gain` V and the `variance` [sets,L,K]."""

    taps: Array
    feedback: Array
    gain: Array
    variance: Array

    def at(self, *index: Any) -> "Filters":
        """Those of one set, or of one of its branches."""
        return Filters._make(array[index] for array in self)


def permute(array: Array, order: Array) -> Array:
    """A vector [K] or a matrix [K,K] by the positions in an `order` [K]."""
    size = order.shape[0]
    if len(array.shape) == 1:
        return tabulate(size, lambda p: array[order[p]])
    result = scratch((size, size), WIDE, complex=True)
    for p in loop(size):
        row = array[order[p]]
        for q in loop(size):
            result[p, q] = row[order[q]]
    return result


def design(
    variant: Variant,
    linear: LinearFilter,
    beliefs: Gaussian | None,
    energy: Any,
    beta: Array,
    orders: Array,
) -> Filters:
    """The filters for `beta` [L] or [L,K] and `orders` [L,K].

    Decisions are fed back or, if the `beliefs` have means, those; only the last set is designed
    then. Without beliefs, the variance is left out.
    """
    sets, num_branches, size = shape = variant.span.shape
    vectors = (scratch((*shape, size), WIDE, complex=True) for _ in range(2))
    result = Filters._make([*vectors, scratch(shape, WIDE), scratch(shape, WIDE)])
    for branch in loop(num_branches):
        order, noise, ordered_beliefs, reliability = orders[branch], None, None, None
        error = permute(linear.error, order)
        if beliefs is not None:
            noise = linear.noise and permute(linear.noise, order)
            ordered_beliefs = Gaussian._make(x and permute(x, order) for x in beliefs)
        if ordered_beliefs is not None and ordered_beliefs.means is not None:
            reliability = tabulate(
                size,
                lambda p, ordered_beliefs=ordered_beliefs: equations.reliability(
                    ordered_beliefs.variance(p), energy
                ),
            )
        for index in loop(0 if reliability is None else sets - 1, sets):
            for p in loop(size):
                at = index, branch, p
                alternation = _Alternation(variant, error, reliability, at, result)
                alternation.run(linear.previous, order, beta[(branch, order[p])[: len(beta.shape)]])
                result.gain[at] = alternation.response[p].re
                if ordered_beliefs is not None:
                    result.variance[at] = alternation.variance(ordered_beliefs, energy, noise)
    return result


class _Alternation:
    """The filters of one stream, which are written into `result` `at` (set, branch, position)."""

    def __init__(
        self, variant: Variant, error: Array, reliability: Array | None, at: Any, result: Filters
    ) -> None:
        self._variant, self._error, self._reliability, self._at = variant, error, reliability, at
        self._projection, self._span, self._position = (
            variant.projection[at],
            variant.span[at],
            at[-1],
        )
        self._size, self._taps, self._feedback = (
            error.shape[0],
            result.taps[at],
            result.feedback[at],
        )
        self._missed, self.response = (scratch(self._size, WIDE, complex=True) for _ in range(2))
        for a in loop(self._size):
            self._taps[a] = self._feedback[a] = 0.0

    def run(self, previous: Any, order: Array, beta: Value) -> None:
        """Find f and c, and the `response` Hᴴw."""
        variant, (index, branch, position) = self._variant, self._at
        weight, iterations = 1.0 if variant.scaled else beta, variant.iterations
        if previous is not None:  # the order may have changed, and forbid some of the taps
            self._feed_back(lambda a: previous[index, order[a], order[position], branch], 1.0)
        elif iterations != 1:
            self._feed_back(lambda a: -self._error[a, position] + _delta(a, position), weight)
            if iterations is None or iterations > equations.MAX_PLAIN_ITERATIONS:
                self._skip_iterations(weight)
            elif iterations > 2:
                for _ in loop(2, iterations):
                    self._feed_forward(self._span)
                    self._feed_back(self.response.__getitem__, weight)
        if not variant.scaled:
            self._feed_forward(self._size)
            self._feed_back(self.response.__getitem__, weight)
            return
        if previous is not None or iterations is not None:  # the exact fᶜ needs no further step
            self._feed_forward(self._span)
            self._feed_back(self.response.__getitem__, weight)
        for a in loop(self._span):  # (6)
            self._feedback[a] *= beta
        self._feed_forward(self._size)

    def variance(self, beliefs: Gaussian, energy: Any, noise: Array | None) -> Value:
        """That of ξ in z = V·s + ξ: what the feedback leaves uncancelled, plus wᴴSw."""
        taps, position, span, means = self._taps, self._position, self._span, beliefs.means
        result, offset = var(0.0, WIDE), var(0.0, "complex128")
        for a in loop(self._size):
            response, tap = self.response[a], self._feedback[a]
            leak = Complex(response.re * (1.0 - _delta(a, position)), response.im)
            result += equations.interference(leak, tap, beliefs.variance(a), means is not None)
            if means is not None:
                offset += (leak - tap).conj() * means[a]
            if noise is None:
                result += (self._missed[a] * response.conj()).re * energy
        if noise is not None:
            for a in loop(span):
                image = noise[a, position] * 2.0 + product(noise[a], taps, 0, span)
                result += (image * taps[a].conj()).re
            result += noise[position, position].re
        return result if means is None else result + offset.abs2()

    def _feed_forward(self, count: Any) -> None:
        """(12): c for the present f, and the first `count` entries of Hᴴw = c − error·c."""
        taps, span = self._taps, self._span
        for a in loop(span):
            taps[a] = self._feedback[a] * self._reliability_of(a)
        for a in loop(count):
            missed = self._error[a, self._position] + product(self._error[a], taps, 0, span)
            self._missed[a], self.response[a] = missed, taps[a] + _delta(a, self._position) - missed

    def _feed_back(self, response: Callable[[Value], Complex], weight: Any) -> None:
        """(13): f for the entries of Hᴴw."""
        for a in loop(self._span):
            self._feedback[a] = self._project(response, a) * weight

    def _project(self, entry: Callable[[Value], Complex], a: Value) -> Complex:
        if len(self._projection.shape) == 1:
            return entry(a) * self._projection[a]
        return dot(0, self._span, lambda m: (self._projection[a, m], entry(m)), WIDE)

    def _reliability_of(self, a: Value) -> Any:
        return 1.0 if self._reliability is None else self._reliability[a]

    def _skip_iterations(self, weight: Any) -> None:
        """f before the last of many iterations, or in the limit; see `tensor/filters.py`."""
        span, iterations = self._span, self._variant.iterations
        matrix = scratch((self._size, self._size), WIDE, complex=True)

        def entry(a: Value, b: Value) -> Complex:
            factor = self._reliability_of(b) * weight
            kept = self._project(lambda m: Complex(_delta(m, b), 0.0), a) * factor
            lost = self._project(lambda m: self._error[m, b], a) * factor
            return kept - lost if iterations else -kept + _delta(a, b) + lost

        for a in loop(span):
            for b in loop(span):
                matrix[a, b] = entry(a, b)
        if iterations is None:
            _solve(matrix, self._feedback, span)
        else:
            _repeat(matrix, self._feedback, span, min(iterations - 1, 2**62))


def _delta(a: Value, b: Value) -> Value:
    return cast(a == b, WIDE)


def _solve(matrix: Array, vector: Array, size: Value) -> None:
    """Make `vector` matrix⁻¹·vector. The matrix is I minus a contraction, so no pivot is zero."""
    for k in loop(size):
        pivot = matrix[k, k]
        inverse = pivot.conj() * (1.0 / pivot.abs2())
        vector[k] *= inverse
        for b in loop(k + 1, size):
            matrix[k, b] *= inverse
        for a in loop(k + 1, size):
            factor = -matrix[a, k]
            vector[a] = vector[a].plus_product(factor, vector[k])
            for b in loop(k + 1, size):
                matrix[a, b] = matrix[a, b].plus_product(factor, matrix[k, b])
    for back in loop(1, size):
        k = size - 1 - back
        vector[k] -= product(matrix[k], vector, k + 1, size)


def _repeat(matrix: Array, vector: Array, size: Value, count: int) -> None:
    """Apply f → matrix·f + vector to f = 0 `count` times, by squaring; `vector` gets the result."""
    offset, image = (scratch(vector.shape, WIDE, complex=True) for _ in range(2))
    square = scratch(matrix.shape, WIDE, complex=True)

    def apply(f: Array) -> None:
        for a in loop(size):
            image[a] = product(matrix[a], f, 0, size) + offset[a]
        for a in loop(size):
            f[a] = image[a]

    offset[()] = vector
    vector[()] = 0.0
    for bit in loop(count.bit_length()):
        with when(count >> bit & 1 == 1):
            apply(vector)
        apply(offset)
        for a in loop(size):
            for b in loop(size):
                square[a, b] = dot(0, size, lambda m, a=a, b=b: (matrix[a, m], matrix[m, b]), WIDE)
        for a in loop(size):
            for b in loop(size):
                matrix[a, b] = square[a, b]
