"""A constellation as a product of factors: priors, decisions and posteriors of one stream.

QAM is two axes and PAM one, so their cost grows with the number of levels at most. Any
other constellation is a single factor that is searched point by point.
"""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from keras import ops

from ...backend import Tensor, dtype_of
from ...engines.tensor import lanes
from ...engines.tensor.pair import Pair
from ...engines.tensor.steps import joint_step, step
from ..equations import Cavity
from ..plan import Geometry
from .factors import Axis, Choice, Cloud, Factor, PerStreamCloud, pick_streams

Tables = Sequence[Tensor] | None  # a prior: one table of log-probabilities per factor


class Decision(NamedTuple):
    """A constellation point, its code and its log-prior (`None` for a uniform prior).

    The code is the labels of the factors side by side: Sionna's bits in another order.
    """

    point: Pair
    code: Tensor
    log_prior: Tensor | None


def pick_tables(tables: Tables, stream: Tensor) -> Tables:
    """From tables [S,K], those [S,...] of the streams in the index tensor `stream`."""
    return None if tables is None else [pick_streams(table, stream) for table in tables]


def _join(coordinates: Sequence[Tensor]) -> Pair:
    re, *rest = coordinates
    return Pair(re, rest[0] if rest else ops.zeros_like(re))


def _tops(tables: Sequence[Tensor]) -> Sequence[Tensor]:
    return [lanes.largest(ops.stop_gradient(table)) for table in tables]


@joint_step
def _weights(tables: Sequence[Tensor]) -> Sequence[Tensor]:
    """The probabilities in each table, relative to the largest."""
    return [ops.exp(table - top) for table, top in zip(tables, _tops(tables), strict=True)]


@step
def _log_probabilities(llr: Tensor) -> tuple[Tensor, Tensor]:
    """Of a bit being one, and zero."""
    return -ops.softplus(-llr), -ops.softplus(llr)


class Alphabet:
    """The points that a stream can send, with mean energy `energy`.

    If the streams differ, `sizes` [K] counts the distinct points of each, and `energy` is [K].
    """

    def __init__(
        self, factors: Sequence[Factor], energy: Tensor | float, sizes: Tensor | None = None
    ) -> None:
        self.factors, self.energy, self.sizes = factors, energy, sizes
        self.num_bits = sum(factor.num_bits for factor in factors)
        self.size = 2**self.num_bits
        # Sionna deals the bits of a symbol to the factors in turn.
        turn, place = np.divmod(np.arange(self.num_bits), len(factors))
        self.bit_shifts = self.num_bits - 1 - (place * factors[0].num_bits + turn)
        bits = (np.arange(self.size)[:, None] >> np.arange(self.num_bits)[::-1]) & 1
        self.codes = bits @ (1 << self.bit_shifts)

    @staticmethod
    def build(
        geometry: Geometry, dtype: str, points: Pair | None = None, sizes: Tensor | None = None
    ) -> "Alphabet":
        """A grid; or `points` [1,S] for all streams; or, with `sizes`, `points` [K,S] for each."""
        if points is None:
            axes, spacing = geometry.num_factors, geometry.spacing
            num_bits = geometry.num_bits // axes
            return Alphabet([Axis(num_bits, spacing, i == 1, dtype) for i in range(axes)], 1.0)
        if sizes is None:
            return Alphabet([Cloud(points[0, :, 0, 0])], ops.mean(points.abs2()))
        split = [("re",), ("im",)] if geometry.kind == "axes" else [("re", "im")]
        factors = [PerStreamCloud(points.transpose(), parts) for parts in split]
        return Alphabet(factors, ops.mean(points.abs2(), axis=1), sizes)

    def of(self, stream: Tensor) -> "Alphabet":
        """The alphabet for decisions on the streams in the index tensor `stream`."""
        if self.sizes is None:
            return self
        return Alphabet([f.of(stream) for f in self.factors if isinstance(f, Cloud)], self.energy)

    @property
    def dmin2(self) -> Tensor:
        """Roughly the squared distance between neighbouring points."""
        if isinstance(self.factors[0], Axis):
            return self.factors[0].spacing ** 2
        size = self.size if self.sizes is None else ops.cast(self.sizes, dtype_of(self.energy))
        return self.energy * 6.0 / (size - 1)

    def reach(self, count: int) -> Tensor:
        """Roughly the squared width of a window of `count` points."""
        on_a_line = len(self.factors) == 1 and isinstance(self.factors[0], Axis)
        return self.dmin2 * (count**2 if on_a_line else count)

    def bit_tables(self, llr: Tensor) -> list[Tensor]:
        """The prior that independent bits with LLRs [K,m] give."""
        llr = ops.swapaxes(llr, 0, 1)
        one, zero = _log_probabilities(llr)
        tables = []
        for i, factor in enumerate(self.factors):
            factor_bits = (slice(i, None, len(self.factors)), None)
            is_one = lanes.constant(factor.bits.T, llr, 3, "bool")
            tables.append(lanes.total(is_one, one[factor_bits], zero[factor_bits], of=ops.where))
        return tables

    @step
    def moments(self, tables: Sequence[Tensor]) -> tuple[Pair, Tensor]:
        """Mean and variance under tables that need not be normalised."""
        means, variance = [], 0.0
        for factor, weights in zip(self.factors, _weights(tables), strict=True):
            norm = 1.0 / lanes.total(weights)
            for values in factor.every(weights[0]).coordinates:
                mean = lanes.total(weights, values, of=operator.mul) * norm
                means.append(mean)
                variance += norm * lanes.total(
                    weights, values, of=lambda w, v, mean=mean: w * ops.square(v - mean)
                )
        return _join(means), variance

    def logits(self, cavity: Cavity, tables: Tables) -> list[Tensor]:
        """The tables of the unnormalised log-posterior."""
        return [factor.logits(cavity, table) for factor, table in self._with(tables)]

    def log_sum(self, logits: Sequence[Tensor]) -> Tensor:
        """The log of the sum of exp(logit) over all points, from tables [S,K]."""
        tops = _tops(logits)
        sums = [lanes.total(weights) for weights in _weights(logits)]
        return sum(tops[1:], tops[0]) + ops.log(math.prod(sums[1:], start=sums[0]))

    def decide(self, cavity: Cavity, tables: Tables) -> Decision:
        """The most probable point."""
        return self._decision([f.decide(cavity, table) for f, table in self._with(tables)], tables)

    def candidates(self, cavity: Cavity, tables: Tables, count: int) -> Decision:
        """`count` points around the most probable one, along a new first axis.

        On a grid they form a square (or a line), so `count` must be a square for QAM.
        """
        count = min(count, self.size)
        width = round(count ** (1 / len(self.factors)))
        offsets = np.unravel_index(np.arange(count), (width,) * len(self.factors))
        choices = []
        for (factor, table), offset in zip(self._with(tables), offsets, strict=True):
            if isinstance(factor, Cloud):
                rows = factor.best(factor.logits(cavity, table), width)
                if width < count:
                    rows = ops.take(rows, lanes.constant(offset, rows, 0), axis=0)
            elif isinstance(factor, Axis):
                centre = cavity.centre
                if table is not None:  # move the window just enough to hold the best level
                    (best,) = factor.decide(cavity, table).coordinates
                    slack = factor.spacing * (width / 2 - 0.01)
                    centre = centre.map(ops.clip, best - slack, best + slack)
                start = step(factor.window)(centre, width)
                rows = start + lanes.constant(offset, start, len(start.shape))
            choices.append(factor.at(rows))
        return self._decision(choices, None if tables is None else [t[:, None] for t in tables])

    def from_code(self, code: Tensor, tables: Tables) -> Decision:
        """The point with a given code."""
        choices, below = [], self.size
        for factor in self.factors:
            below //= factor.size
            rows = lanes.constant(np.argsort(factor.labels), code, 0)
            choices.append(factor.at(ops.take(rows, code // below % factor.size, axis=0)))
        return self._decision(choices, tables)

    def bit_masses(self, logits: Sequence[Tensor], reduce: lanes.Reduce) -> list[Tensor]:
        """From tables [S,K], the probabilities [m,K] that each bit is zero and that it is one."""
        factor = self.factors[0]  # all factors are labelled alike
        weights = ops.stack(_weights(logits), axis=1)
        sides = lanes.constant(factor.bits[:, None] == np.arange(2)[:, None], weights, 4)
        masses = reduce(weights[:, None, None], sides, of=operator.mul)
        return ops.unstack(lanes.merge_axes(masses / reduce(masses), 1))

    @step
    def symbol_masses(self, logits: Sequence[Tensor], reduce: lanes.Reduce) -> list[Tensor]:
        """From tables [S,K], the probabilities [Q,K] of the symbols."""
        mass, below = 1.0, self.size
        for factor, weights in zip(self.factors, _weights(logits), strict=True):
            below //= factor.size
            rows = np.argsort(factor.labels)[self.codes // below % factor.size]
            index = lanes.constant(rows, weights, 0, "int32")
            mass = mass * ops.take(weights / reduce(weights), index, axis=0)
        return [mass]

    def _with(self, tables: Tables) -> list[tuple[Factor, Tensor | None]]:
        return list(zip(self.factors, tables or [None] * len(self.factors), strict=True))

    def _decision(self, choices: Sequence[Choice], tables: Tables) -> Decision:
        code = self.factors[0].label(choices[0].row)
        for factor, choice in zip(self.factors[1:], choices[1:], strict=True):
            code = code * factor.size + factor.label(choice.row)
        point = _join([value for choice in choices for value in choice.coordinates])
        if tables is None:
            return Decision(point, code, None)
        terms = [lanes.pick(table, c.row) for table, c in zip(tables, choices, strict=True)]
        return Decision(point, code, sum(terms[1:], terms[0]))
