"""The constellations of the streams with their priors: decisions, moments and probabilities."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ...engines.simd import (
    Array,
    Complex,
    Value,
    cast,
    exp,
    largest,
    log,
    loop,
    maximum,
    pick,
    scratch,
    spread,
    tabulate,
    total,
    unrolled,
    var,
    where,
)
from ..equations import Cavity
from ..plan import Geometry
from .factors import Axis, Cloud, Factor


class Decision(NamedTuple):
    """A point, its code (the labels of the factors side by side) and its log-prior, if any."""

    point: Complex
    code: Value
    log_prior: Value | None


class Posteriors(NamedTuple):
    """Per factor, probabilities [S] relative to the largest; `top` is the log of those largest."""

    tables: list[Array]
    top: Value


def combine(summed: bool, a: Value, b: Value) -> Value:
    """Two probabilities as one: their sum for "app", the larger for "maxlog"."""
    return a + b if summed else maximum(a, b)


class Alphabet:
    """The constellations of all streams.

    `points` [1,S] belongs to a geometry that is no grid. It is [K,S] if the streams differ, and
    `sizes` [K] then counts each one's distinct points. `tables` [K,factors,S] are the log-priors.
    """

    def __init__(
        self, geometry: Geometry, dtype: str, points: Array | None, sizes: Array | None
    ) -> None:
        self.geometry, self.dtype, self.points, self.sizes = geometry, dtype, points, sizes
        self.num_bits, self.num_factors = geometry.num_bits, geometry.num_factors
        self.factor_bits = self.num_bits // self.num_factors
        self.size, self.factor_size = 2**self.num_bits, 2**self.factor_bits
        self.tables: Array | None = None
        if points is not None:
            count = self.factor_size
            self._energies = tabulate(
                points.shape[0], lambda k: total(count, lambda i: points[k, i].abs2()) / count
            )

    def bit_shift(self, bit: Any) -> Any:
        """Where a code holds one of Sionna's bits, which alternate between the factors."""
        turn, place = bit // self.num_factors, bit % self.num_factors
        return self.num_bits - 1 - (place * self.factor_bits + turn)

    def code(self, symbol: Any) -> Any:
        """The code of one of Sionna's symbol indices."""
        last = self.num_bits - 1
        return sum((symbol >> (last - i) & 1) << self.bit_shift(i) for i in range(last + 1))

    def symbol(self, code: Any) -> Any:
        """Undo `code`."""
        last = self.num_bits - 1
        return sum((code >> self.bit_shift(i) & 1) << (last - i) for i in range(last + 1))

    def index(self, k: Any, code: Any) -> Any:
        """The index of a code among the points of stream `k`."""
        return self.symbol(code) if self.sizes is None else self.symbol(code) % self.sizes[k]

    def energy(self, k: Any) -> Any:
        """The mean energy of the points of stream `k`."""
        return 1.0 if self.points is None else self._energies[0 if self.sizes is None else k]

    def dmin2(self, k: Any) -> Any:
        """Roughly the squared distance between neighbouring points."""
        if self.points is None:
            return self.geometry.spacing**2
        return self.energy(k) * 6.0 / ((self.size if self.sizes is None else self.sizes[k]) - 1)

    def reach(self, k: Any, count: int) -> Any:
        """Roughly the squared width of a window of `count` points."""
        return self.dmin2(k) * (count**2 if self.geometry.kind == "pam" else count)

    def set_bit_prior(self, llr: Array) -> None:
        """Take the tables from independent bits with LLRs [K,m]."""
        self.tables = scratch((llr.shape[0], self.num_factors, self.factor_size), self.dtype)
        for k in loop(llr.shape[0]):
            for f, factor in enumerate(self.of(k).factors):
                bits = [llr[k, i] for i in range(f, self.num_bits, self.num_factors)]
                # The product of the terms of softplus shares one logarithm.
                norm = log(functools.reduce(Value.__mul__, [1.0 + exp(-abs(x)) for x in bits]))
                for row in unrolled(self.factor_size):
                    label, value = factor.label(row), -norm
                    for i, x in enumerate(bits[::-1]):
                        value = value - maximum(where(label >> i & 1 == 1, -x, x), 0.0)
                    self.tables[k, f, row] = value

    def of(self, stream: Any) -> "Choices":
        """The constellation of one stream. If lanes differ in it, its tables are gathered once."""
        size, gathered = self.factor_size, isinstance(stream, Value) and stream.lanes

        def own(values: Array, *at: int) -> Array:
            if not gathered:
                return values[stream, *at]
            return tabulate(size, lambda i: pick(values, stream, at=(*at, i)))

        points = self.points
        if points is not None:
            points = points[0] if self.sizes is None else own(points)
        factors: list[Factor] = []
        for f, part in enumerate(("re", "im")[: self.num_factors]):
            table = None if self.tables is None else own(self.tables, f)
            parts = ("re", "im") if self.geometry.kind == "cloud" else (part,)
            common = size, parts, table, self.dtype
            spacing = self.geometry.spacing
            factors.append(Axis(spacing, *common) if points is None else Cloud(points, *common))
        return Choices(factors, self.factor_bits, self.dtype)


class Choices:
    """The points of one stream, as a product of factors."""

    def __init__(self, factors: Sequence[Factor], factor_bits: int, dtype: str) -> None:
        self.factors, self._bits, self._dtype = factors, factor_bits, dtype

    def decide(self, cavity: Cavity) -> Decision:
        """The most probable point."""
        return self._decision(*zip(*(f.decide(cavity) for f in self.factors), strict=True))

    def candidates(self, cavity: Cavity, count: int) -> Callable[[Any], Decision]:
        """`count` points around the most probable one, by their number; a square on two axes."""
        width = round(count ** (1 / len(self.factors)))
        first, *second = [factor.window(cavity, width) for factor in self.factors]
        if not second:
            return lambda i: self._look_up([first(i)])
        return lambda i: self._look_up([first(i // width), second[0](i % width)])

    def from_code(self, code: Value) -> Decision:
        """The point with a given code."""
        return self._look_up(self._rows(code))

    def weights(self, cavity: Cavity | None) -> Posteriors:
        """The posterior probabilities of the rows of each factor."""
        tables, tops = [], []
        for factor in self.factors:
            table = scratch(factor.size, self._dtype)
            for row in unrolled(factor.size):
                table[row] = factor.logit(cavity, row)
            top = largest(factor.size, table.__getitem__)
            for row in loop(factor.size):
                table[row] = exp(table[row] - top)
            tables.append(table)
            tops.append(top)
        return Posteriors(tables, sum(tops[1:], tops[0]))

    def log_top(self, weights: Posteriors) -> Value:
        """The log of the largest likelihood times prior among the points."""
        return weights.top - sum(math.log(f.size) for f in self.factors if f.table is None)

    def log_width(self, weights: Posteriors) -> Value:
        """−log of the largest posterior. Added to `log_top`, it gives the log of the sum."""
        sums = [total(table.shape[0], table.__getitem__) for table in weights.tables]
        return log(functools.reduce(Value.__mul__, sums))

    def moments(self, cavity: Cavity | None) -> tuple[Complex, Value]:
        """Mean and variance a posteriori; without evidence, a priori."""
        means, variance = [], var(0.0, self._dtype)
        for factor, weights in zip(self.factors, self.weights(cavity).tables, strict=True):
            norm = 1.0 / total(factor.size, weights.__getitem__)
            for part in range(len(factor.parts)):
                mean = var(0.0, self._dtype)
                for row in unrolled(factor.size):
                    mean += weights[row] * factor.at(row)[part]
                means.append(mean * norm)
                for row in unrolled(factor.size):
                    deviation = means[-1] - factor.at(row)[part]
                    variance += weights[row] * norm * deviation * deviation
        return self._to_complex(means), variance.get()

    def bit_masses(self, posterior: Posteriors, summed: bool, masses: Array) -> None:
        """Write the probabilities [m·2] that each bit is zero and that it is one."""
        for f, (factor, weights) in enumerate(zip(self.factors, posterior.tables, strict=True)):
            sides = [[var(0.0, self._dtype) for _ in range(2)] for _ in range(self._bits)]
            for row in unrolled(factor.size):
                for i, pair in enumerate(sides):
                    bit = factor.label(row) >> (self._bits - 1 - i) & 1
                    for value, side in enumerate(pair):
                        side.set(where(bit == value, combine(summed, side, weights[row]), side))
            norm = 1.0 / combine(summed, *sides[0])
            for i, (zero, one) in enumerate(sides):
                place = 2 * (i * len(self.factors) + f)
                masses[place], masses[place + 1] = zero * norm, one * norm

    def code_masses(self, posterior: Posteriors, summed: bool, masses: Array) -> None:
        """Write the probabilities [Q] of the points, in the order of their codes."""
        tables, norm = posterior.tables, cast(1.0, self._dtype)
        for table in tables:
            norm = norm / (total if summed else largest)(table.shape[0], table.__getitem__)
        for code in loop(masses.shape[0]):
            terms = (table[row] for table, row in zip(tables, self._rows(code), strict=True))
            masses[code] = functools.reduce(Value.__mul__, terms, norm)

    def _rows(self, code: Value) -> list[Value]:
        shifts = range((len(self.factors) - 1) * self._bits, -1, -self._bits)
        return [f.row(code >> n & (f.size - 1)) for f, n in zip(self.factors, shifts, strict=True)]

    def _to_complex(self, coordinates: Sequence[Value]) -> Complex:
        re, *im = coordinates
        return Complex(re, im[0] if im else spread(cast(0.0, self._dtype)))

    def _look_up(self, rows: Sequence[Value]) -> Decision:
        pairs = zip(self.factors, rows, strict=True)
        return self._decision(rows, [f.table and pick(f.table, r) for f, r in pairs])

    def _decision(self, rows: Sequence[Value], priors: Sequence[Any]) -> Decision:
        pairs = list(zip(self.factors, rows, strict=True))
        code = functools.reduce(lambda a, b: a << self._bits | b, (f.label(r) for f, r in pairs))
        point = self._to_complex([value for factor, row in pairs for value in factor.at(row)])
        return Decision(point, code, None if priors[0] is None else sum(priors[1:], priors[0]))
