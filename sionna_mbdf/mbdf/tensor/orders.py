"""Rules that turn the error covariance A of the linear MMSE estimate into orders [L,K]."""

import functools
import itertools
import operator

import numpy as np
from keras import ops

from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.pair import Pair
from ...engines.tensor.steps import step
from . import branches
from .linear import Posterior

_sum, _stack = step(operator.add), step(ops.stack)


@functools.lru_cache(16)
def permutations(size: int, count: int | None = None) -> np.ndarray:
    """The first `count` permutations in lexicographic order; all by default."""
    return np.array(list(itertools.islice(itertools.permutations(range(size)), count)))


@step
def replace_invalid(estimate: Posterior) -> Posterior:
    """A = I in lanes that hold NaN or Inf, so that every rule gives permutations there too."""
    valid = ops.isfinite(lanes.total(estimate.error))
    zero = ops.zeros_like(estimate.covariance.re)
    covariance = Pair.where(valid, estimate.covariance, Pair(zero, zero).plus_diagonal(1.0))
    error = ops.where(valid, estimate.error, 1.0)
    return estimate._replace(covariance=covariance, error=error)


def _greedy(estimate: Posterior, first: Tensor) -> Tensor:
    beta = lanes.constant(np.ones((1, first.shape[0])), estimate.error)
    return ops.stack([place.stream for place in branches.factorise(estimate, beta, first)], axis=1)


def weakest_first(estimate: Posterior, count: int) -> Tensor:
    """Branch l starts at the l-th weakest stream and goes on as V-BLAST does."""
    return _greedy(estimate, branches.weakest(estimate.error, count)[:, None])


def strongest_first(estimate: Posterior, count: int) -> Tensor:
    """Branch l starts at the l-th strongest stream, so the first is V-BLAST's order."""
    return _greedy(estimate, branches.weakest(-estimate.error, count)[:, None])


def mmse_difference(estimate: Posterior, count: int) -> Tensor:
    """Table I of the paper.

    The first branch goes by increasing MMSE. At each position, a later branch takes the free
    stream whose MMSE differs most, in sum, from those that the earlier branches have there.
    """
    mmse = estimate.error
    size, index = mmse.shape[0], lanes.row_index(mmse)
    orders = [branches.weakest(-mmse, size)]
    distance = 0.0  # [position, stream]
    for _ in range(1, count):
        chosen = lanes.pick(mmse[:, None], orders[-1])
        distance = _sum(distance, ops.abs(chosen[:, None] - mmse[None]))
        # Sums of distances tie exactly for streams between two earlier choices. The small
        # term settles such ties for the stronger stream, where rounding would otherwise.
        merit = distance - 1e-9 * mmse
        order, taken = [], 0.0
        for j in range(size):
            order.append(lanes.first_largest(merit[j] - taken))
            taken = _sum(taken, ops.cast(index == order[-1], "float64") * 1e30)
        orders.append(_stack(order))
    return ops.stack(orders)


@step
def _with_and_without(conditional: Pair, k: int) -> Pair:
    """The `conditional` covariances [K,K,sets], then the same with stream `k` known too."""
    column = conditional[:, k]
    scaled = column * (1.0 / ops.maximum(column.re[k], 1e-16))
    return Pair.concatenate(
        [conditional, conditional - scaled[:, None].times_conj(column[None])], axis=2
    )


def exhaustive(estimate: Posterior, count: int) -> Tensor:
    """The `count` orders with the least sum of MMSEs under full feedback, best first.

    The MMSE of a stream depends on the set of earlier streams only, not on their order, so
    2^K conditional covariances give the sums of all K! orders.
    """
    size = len(estimate.covariance)
    conditional = estimate.covariance[:, :, None]  # [K,K,sets]; bit k of a set says that k is known
    for k in range(size):
        conditional = _with_and_without(conditional, k)
    mmse = lanes.merge_axes(conditional.diagonal())  # [stream · sets]
    table = permutations(size)
    rows = table * 2**size + np.cumsum(1 << table, axis=1) - (1 << table)
    sums = sum(ops.take(mmse, lanes.constant(r, mmse, 0, "int32"), axis=0) for r in rows.T)
    best = ops.argsort(ops.moveaxis(sums, 0, -1), axis=-1)[..., :count]
    orders = ops.take(lanes.constant(table, mmse, 0, "int32"), best, axis=0)
    return ops.transpose(orders, (2, 3, 0, 1))
