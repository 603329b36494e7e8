"""Sweeps over the streams that cancel each by its decision or by its posterior moments."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..engines.tensor import lanes
from ..engines.tensor.pair import Pair
from ..engines.tensor.steps import step
from ..mbdf import equations
from ..mbdf.equations import Cavity
from ..mbdf.tensor import linear
from ..mbdf.tensor.alphabet import Alphabet, Tables, pick_tables
from ..mbdf.tensor.linear import WIDE, Posterior

# Lower bound on a belief's variance, since a later sweep divides by it.
_MIN_VARIANCE = 1e-6
# The weight of a stream's last visit in `_next`. It is so large that errors only break ties.
_VISITED = 1e30


class Real(Pair):
    """A `Pair` whose imaginary part is zero and costs nothing."""

    def __init__(self, re: Tensor) -> None:
        self.re = re

    def unstack(self) -> list[Pair]:
        """The entries along the first axis."""
        return [Real(row) for row in ops.unstack(self.re)]

    def rows(self) -> list[Pair]:
        """Like `unstack`, but each entry keeps a first axis of size one."""
        return [Real(row) for row in ops.split(self.re, len(self))]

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

    def materialize(self) -> Pair:
        """See `lanes.materialize`."""
        return self.map(lanes.materialize)


@step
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
        Real(parts(estimate.shift)),
        Real(covariance),
        ops.concatenate([estimate.error, estimate.error]),
    )


class _State(NamedTuple):
    """Beliefs about all streams, the estimate under them, and the record of the visits."""

    means: Pair
    shifts: Pair
    centres: Pair
    covariance: Pair
    variances: Tensor
    errors: Tensor
    precisions: Tensor
    visited: Tensor  # the number of a stream's last visit, or zero


@step
def _next(state: _State) -> Tensor:
    """The stream that has waited longest and, among equals, has the least error."""
    return lanes.first_largest(state.visited * -_VISITED - state.errors)


@step
def _of_stream(state: _State, stream: Tensor) -> tuple[Pair, Tensor, Pair, Tensor]:
    """The stream's belief (mean and variance) and its estimate (shift and error)."""
    variance = lanes.pick(state.variances, stream)
    error = ops.maximum(lanes.pick(state.errors, stream), 1e-16 * variance)
    return state.means.pick(stream), variance, state.shifts.pick(stream), error


@step
def _cavity(mean: Pair, variance: Tensor, shift: Pair, error: Tensor) -> Cavity:
    gain, precision = equations.unbiasing(error, variance)
    return Cavity(shift * gain + mean, precision)


@step
def _belief(
    cavity: Cavity, alphabet: Alphabet, tables: Tables, soft: bool, dtype: str
) -> tuple[Pair, Tensor, Tensor]:
    """The stream's new mean and variance, and the error that is left of its estimate."""
    narrow = Cavity(cavity.centre.cast(dtype), ops.cast(cavity.precision, dtype))
    if not soft:
        return alphabet.decide(narrow, tables).point.cast(WIDE), 0.0, 0.0
    point, spread = alphabet.moments(alphabet.logits(narrow, tables))
    spread = ops.cast(spread + _MIN_VARIANCE * alphabet.energy, WIDE)
    spread = spread * (2.0 if isinstance(cavity.centre, Real) else 1.0)
    return point.cast(WIDE), spread, spread / (1.0 + cavity.precision * spread)


@step
def _changes(
    mean: Pair, shift: Pair, cavity: Cavity, point: Pair, left: Tensor
) -> tuple[Pair, Pair]:
    """How far the belief's mean moves to reach `point`, and how far the estimate then does."""
    moved = mean * -1.0 + point
    return moved, (cavity.centre - mean - moved) * (cavity.precision * left) + moved - shift


@step
def _coupling(state: _State, stream: Tensor, error: Tensor) -> tuple[Pair, Tensor]:
    """A[:,k]/A[k,k], by which all estimates follow that of stream k; and the unit vector of k."""
    here = ops.cast(lanes.row_index(state.errors) == stream, WIDE)
    return state.covariance.pick(stream).conj() * (1.0 / error), here


@step
def _visit(
    state: _State, number: Tensor, alphabet: Alphabet, tables: Tables, soft: bool, dtype: str
) -> _State:
    """Replace the belief about the next stream: a rank-one update."""
    stream = _next(state)
    mean, variance, shift, error = _of_stream(state, stream)
    cavity = _cavity(mean, variance, shift, error)
    point, spread, left = _belief(cavity, alphabet, pick_tables(tables, stream), soft, dtype)
    moved, change = _changes(mean, shift, cavity, point, left)
    column, here = _coupling(state, stream, error)
    removed, others = error - left, 1.0 - here
    return _State(
        state.means + moved[None] * here,
        state.shifts + column * change - moved[None] * here,
        state.centres * others + cavity.centre[None] * here,
        state.covariance - (column * removed)[:, None].times_conj(column[None]),
        state.variances * others + spread * here,
        state.errors - column.abs2() * removed,
        state.precisions * others + cavity.precision * here,
        state.visited * others + number * here,
    )


def _visit_in_loop(
    state: _State, steps: int, alphabet: Alphabet, tables: Tables, dtype: str
) -> _State:
    """Soft visits of real streams in a loop, which compiles far faster than its unrolled form."""

    def flat(state: _State) -> list[Tensor]:
        return [x.re if isinstance(x, Pair) else x for x in state]

    def nested(tensors: Sequence[Tensor]) -> _State:
        return _State._make([*map(Real, tensors[:4]), *tensors[4:]])

    def run(*tensors: Tensor) -> list[Tensor]:
        def visit(old: list[Tensor], number: Tensor) -> tuple[list[Tensor], list[Tensor]]:
            priors = tensors[len(state) :] or None
            return flat(_visit(nested(old), number, alphabet, priors, True, dtype)), []

        numbers = lanes.constant(np.arange(steps) + 1, tensors[0], 0)
        return backend.scan(visit, list(tensors[: len(state)]), numbers, [])[0]

    zero = ops.zeros_like(state.shifts.re)  # a loop needs every tensor in its final shape
    return nested(backend.recomputed(run, *(x + zero for x in flat(state)), *(tables or [])))


@step
def cancel(
    estimate: Posterior, alphabet: Alphabet, tables: Tables, soft: bool, sweeps: int, dtype: str
) -> Cavity:
    """Visit the streams `sweeps` times; return the cavity of each at its last visit.

    A visit replaces the Gaussian belief about a stream by its posterior moments (`soft`) or by
    its decision. The first sweep always goes to the stream with the least error that is left,
    and the others keep its order.
    """
    (mean, variance), shifts, covariance, errors, _ = estimate
    zero, blank, steps = shifts * 0.0, ops.zeros_like(errors), sweeps * len(shifts)
    means = zero if mean is None else zero + mean
    state = _State(means, shifts, zero, covariance, variance, errors, blank, blank)
    if soft and isinstance(shifts, Real):
        state = _visit_in_loop(state, steps, alphabet, tables, dtype)
    else:
        for number in range(steps):
            state = _visit(state, number + 1.0, alphabet, tables, soft, dtype)
    return Cavity(state.centres.cast(dtype), ops.cast(state.precisions, dtype))
