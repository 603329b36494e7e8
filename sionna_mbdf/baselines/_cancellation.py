"""Sweeps over the streams that cancel each by its decision or by its posterior moments."""

from collections.abc import Callable
from typing import Any, cast

from keras import ops

from ..core import lanes, linear
from ..core.alphabet import Alphabet, Tables, pick_tables
from ..core.backend import Tensor
from ..core.linear import WIDE, Evidence, Posterior
from ..core.pair import Pair

# A later sweep divides a stream's belief out again, which a variance of zero would not allow.
_LEAST_VARIANCE = 1e-6
_VISITED = 1e30


class Real(Pair):
    """A `Pair` whose imaginary part is zero and costs nothing."""

    def __init__(self, re: Tensor) -> None:
        self.re = re

    def __getitem__(self, index: Any) -> Pair:
        return Real(self.re[index])

    def __add__(self, other: Pair) -> Pair:
        return Real(self.re + other.re)

    def __sub__(self, other: Pair) -> Pair:
        return Real(self.re - other.re)

    def __mul__(self, other: Pair | Tensor) -> Pair:
        return Real(self.re * (other.re if isinstance(other, Pair) else other))

    def times_conj(self, other: Pair) -> Pair:
        """The product."""
        return Real(self.re * other.re)

    def conj(self) -> Pair:
        """The number itself."""
        return self

    def abs2(self) -> Tensor:
        """The square."""
        return self.re * self.re

    def map(self, function: Callable[..., Tensor], *args: Any) -> Pair:
        """Apply a linear function."""
        return Real(function(self.re, *args))


def by_axes(estimate: Posterior) -> Posterior:
    """The same estimate as one of 2K real streams: real parts first, then imaginary parts.

    Variances stay in complex units, twice the real ones, so that all formulas carry over.
    """

    def parts(z: Pair) -> Tensor:
        return ops.concatenate([z.re, z.im])

    a, (mean, variance) = estimate.covariance, estimate.prior
    covariance = ops.concatenate([parts(a), parts(Pair(-a.im, a.re))], axis=1)
    mean = None if mean is None else Real(parts(mean))
    return Posterior(
        linear.Gaussian(mean, ops.concatenate([variance, variance])),
        Real(parts(estimate.shift)).stored(),
        Real(covariance).stored(),
        ops.concatenate([estimate.error, estimate.error]),
    )


def cancel(
    estimate: Posterior, alphabet: Alphabet, tables: Tables, soft: bool, sweeps: int, dtype: str
) -> Evidence:
    """Visit the streams `sweeps` times; return what was seen of each at its last visit.

    A visit replaces the Gaussian belief about a stream by its posterior moments (`soft`) or by
    its decision, which is a rank-one update of the estimate. The first sweep always goes to
    the stream with the least error that is left, and the others keep its order.
    """
    shifts, covariance, errors = estimate.shift, estimate.covariance, estimate.error
    variances, size = estimate.prior.variance, len(shifts)
    centres, precisions = shifts * 0.0, errors * 0.0
    means = centres if estimate.prior.mean is None else centres + estimate.prior.mean
    units = 2.0 if isinstance(shifts, Real) else 1.0
    least = _LEAST_VARIANCE * ops.cast(alphabet.energy, WIDE)
    index, visited = lanes.counting(errors), 0.0
    order: list[Tensor] = []
    for step in range(sweeps * size):
        if step < size:
            order.append(lanes.stored(lanes.first_largest(-errors - visited)))
        stream = order[step % size]
        here = ops.cast(index == stream, WIDE)
        visited = visited + here * _VISITED
        variance = lanes.stored(lanes.pick(variances, stream))
        error = lanes.stored(ops.maximum(lanes.pick(errors, stream), 1e-16 * variance))
        shift, mean = shifts.pick(stream).stored(), means.pick(stream).stored()
        gain, precision = map(lanes.stored, linear.unbiasing(error, variance))
        centre = (shift * gain + mean).stored()
        if step >= (sweeps - 1) * size:
            centres = (centres + centre[None] * here).stored()
            precisions = lanes.stored(precisions + precision * here)
        if step == sweeps * size - 1:
            break

        seen = Evidence(centre.cast(dtype), ops.cast(precision, dtype))
        own = pick_tables(tables, stream)
        if soft:
            point, spread = alphabet.moments(alphabet.logits(seen, own))
            spread = lanes.stored(units * ops.cast(spread, WIDE) + least)
            left = lanes.stored(spread / (1.0 + precision * spread))
            variances = lanes.stored(variances * (1.0 - here) + spread * here)
        else:
            point, left = alphabet.decide(seen, own).point, 0.0
        # `moved` is the change of the belief's mean, `rest` the new estimate minus the new mean.
        moved = (mean * -1.0 + cast(Pair, point).cast(WIDE)).stored()
        rest = (centre - mean - moved) * (precision * left)
        column = (covariance.pick(stream).conj() * (1.0 / error)).stored()
        removed = lanes.stored(error - left)
        covariance = covariance - (column * removed)[:, None].times_conj(column[None])
        covariance = covariance.stored()
        errors = lanes.stored(errors - column.abs2() * removed)
        change = (moved + rest - shift).stored()
        shifts = (shifts + column * change - moved[None] * here).stored()
        means = (means + moved[None] * here).stored()
    return Evidence(centres.cast(dtype).stored(), lanes.stored(ops.cast(precisions, dtype)))
