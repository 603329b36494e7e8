"""The feedback filters of all branches, from one pivoted Cholesky factorisation each.

The paper's exact filters for a given β are those of a model in which a decided stream has
mean βŝ + (1 − β)m and variance (1 − β)v. Deciding stream k is then a rank-one update

    q = β·A[k,k] + (1 − β)·v[k]      x += (β/q)·A[:,k]·(ŝ − x[k])      A −= (β/q)·A[:,k]·A[k,:]

of the common estimate. A's updates do not depend on the received vector, so they are done
here, once per channel.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from keras import ops

from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.pair import Pair
from ...engines.tensor.steps import joint_step, step
from .. import equations
from .linear import Posterior

_DECIDED = 1e30  # the error variance of a decided stream, so that it is never the strongest


class Step(NamedTuple):
    """One position of all L branches.

    `stream` [L] is the stream decided there, `variance` its prior variance v and `error` the
    variance A[k,k] left by the j earlier decisions. `feedback` [j,L] holds the weights of
    their innovations ŝ − x (`None` at the first position), and `weight` is `beta` over q.
    """

    stream: Tensor
    variance: Tensor
    error: Tensor
    feedback: Pair | None
    weight: Tensor
    beta: Tensor

    def of(self, which: slice) -> "Step":
        """The step of some of the branches."""
        if which == slice(None):
            return self
        stream, variance, error, feedback, weight, beta = self
        feedback = None if feedback is None else feedback[:, which]
        selected = stream[which], variance[which], error[which]
        return Step(*selected, feedback, weight[which], beta[which])


def weakest(error: Tensor, count: int) -> Tensor:
    """The `count` streams with the largest `error` [K], weakest first; ties go by index."""
    error = ops.stop_gradient(error)
    index = lanes.row_index(error)

    def ahead(other: Tensor, its_index: Tensor) -> Tensor:
        return lanes.as_index((other > error) | ((other == error) & (its_index < index)))

    rank = lanes.total(error[:, None], index[:, None], of=ahead)
    wanted = index[:count]
    return lanes.largest(
        rank[:, None], index[:, None], of=lambda r, i: ops.where(r == wanted, i, 0)
    )


def factorise(estimate: Posterior, beta: Tensor, order: Tensor, num_weakest: int = 0) -> list[Step]:
    """The K steps of the branches with the given `beta` [K or 1,L] and `order` [L,K].

    Past the end of `order`, which may be shorter than K, a branch always takes the strongest
    stream that is left; but the first branch the weakest, for its first `num_weakest` positions.
    """
    size = len(estimate.covariance)
    columns = estimate.covariance.conj()[:, :, None]  # A is Hermitian
    index = lanes.constant(np.arange(size), beta, 3, "int32")
    variances = estimate.prior.variance[:, None]
    errors = estimate.error[:, None]
    steps: list[Step] = []
    earlier: list[Pair] = []  # the columns [K,L] of the streams decided so far
    for j in range(size):
        merit = -errors
        if order.shape[1] <= j < num_weakest:
            is_first = lanes.row_index(beta[0]) == 0
            merit = ops.where(is_first & (errors < 1e20), errors, merit)
        stream = order[:, j] if j < order.shape[1] else lanes.first_largest(merit)
        pick = lanes.picker(stream, size)
        variance, own_beta = lanes.pick(variances, stream), lanes.pick(beta, stream)
        error, weight = _pivot(pick(errors), variance, own_beta)
        feedback = _feedback(earlier, steps, pick) if earlier else None
        steps.append(Step(stream, variance, error, feedback, weight, own_beta))
        if j < size - 1:
            earlier.append(_column(columns.map(pick), earlier, feedback))
            errors = _errors(errors, earlier[-1], weight, index == stream)
    return steps


@joint_step
def _pivot(error: Tensor, variance: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
    """A[k,k] and β/q."""
    error = ops.maximum(error, 1e-16 * variance)
    return error, beta / equations.innovation_variance(error, variance, beta)


@step
def _feedback(earlier: Sequence[Pair], steps: Sequence[Step], pick: Callable[..., Tensor]) -> Pair:
    return Pair.stack([old.map(pick) * s.weight for old, s in zip(earlier, steps, strict=True)])


@step
def _column(column: Pair, earlier: Sequence[Pair], feedback: Pair | None) -> Pair:
    """A `column` of the common A, after the updates of the `earlier` decisions."""
    for old, factor in zip(earlier, feedback.unstack() if feedback else [], strict=True):
        column = column - old.times_conj(factor)
    return column


@step
def _errors(errors: Tensor, column: Pair, weight: Tensor, decided: Tensor) -> Tensor:
    """The diagonal of A after one more update."""
    return ops.where(decided, _DECIDED, errors - column.abs2() * weight)
