"""The feedforward filters, as combiners c, and the feedback filters f: (7)-(14).

Everything is in lane layout and float64. Filters have the axes [tap, stream j, branch l].

The paper weighs the feedback in two ways. Its solution (13) has β inside the recursion, as a
Lagrange multiplier's factor. Its problem (6) scales the conventional filter: f = β·fᶜ, where fᶜ
is the recursion's result for β = 1. w then lies between the linear and the conventional one.
"""

import operator
from typing import NamedTuple

import numpy as np
from keras import ops

from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.pair import Pair
from ...engines.tensor.steps import step
from ...mbdf.equations import WIDE
from ...mbdf.tensor.linear import Gaussian
from .. import equations
from ..equations import LinearFilter, Variant
from . import affine


class Filters(NamedTuple):
    """`combiner` c and `feedback` f [K,j,l], for the output z = V·s + ξ of (32).

    The `gain` V and the `variance` of ξ are [j,l].
    """

    combiner: Pair
    feedback: Pair
    gain: Tensor
    variance: Tensor


class Projection:
    """Π for all streams j and branches l, from a `table` by position and the `order` [L,K]."""

    def __init__(self, table: np.ndarray, order: Tensor) -> None:
        (count, size), position = table.shape[:2], _positions(order)
        index = lanes.constant(np.arange(count), order) * size + position
        index = index * size + position[:, None]
        self._dense = table.ndim == 4
        if self._dense:
            index = index[:, None] * size + position[None, :, None]
            self._entries = Pair(_look_up(table.real, index), _look_up(table.imag, index))
        else:
            self._entries = _look_up(table, index)

    @step
    def __call__(self, x: Pair) -> Pair:
        """Π·x for vectors [K,j,l], or for matrices [K,n,j,l]."""
        inserted = (slice(None),) + (None,) * (len(x.re.shape) - 5)
        if not self._dense:
            return x * self._entries[inserted]
        first, *others = [self._entries[:, k][inserted] * x[k] for k in range(len(x))]
        return sum(others, first)


@step
def _look_up(table: np.ndarray, index: Tensor) -> Tensor:
    return ops.take(lanes.constant(table.ravel(), index, 0, WIDE), index, axis=0)


@step
def _positions(order: Tensor) -> Tensor:
    """[stream,l]: where each stream stands in the `order` [L,K] of each branch."""
    by_position = ops.swapaxes(order, 0, 1)[:, None]
    streams = lanes.constant(np.arange(order.shape[1]), order, 3)
    return lanes.largest(ops.where(by_position == streams, lanes.row_index(by_position), 0))


def _delta(size: int, like: Tensor) -> Pair:
    """The unit vectors δ of all streams, as filters [K,j,1]."""
    identity = lanes.constant(np.eye(size), like, 3)
    return Pair(identity, ops.zeros_like(identity))


def times(matrix: Pair, filters: Pair) -> Pair:
    """A matrix [m,n] times each of the `filters` [n,j,l]."""
    return lanes.total(matrix.transpose()[:, :, None, None], filters[:, None], of=operator.mul)


def output(filters: Pair, vector: Pair) -> Pair:
    """The output [j,l] of `filters` [n,j,l] for a `vector` [n]."""
    return lanes.total(vector[:, None, None], filters, of=Pair.times_conj)


def design(
    variant: Variant,
    linear: LinearFilter,
    beliefs: Gaussian,
    energy: Tensor,
    beta: Tensor,
    order: Tensor,
    index: int,
) -> Filters:
    """The filters of the set `index`, for `beta` [L] or [L,K] and the `order` [L,K].

    Decisions are fed back or, if the `beliefs` have means, those.
    """
    error, iterations = linear.error, variant.iterations
    project, delta = Projection(variant.projection[index], order), _delta(len(error), error.re)
    beta = beta[None] if len(beta.shape) == 3 else ops.swapaxes(beta, 0, 1)
    weight = ops.ones_like(beta) if variant.scaled else beta
    reliability = ops.ones_like(beliefs.variance)[:, None, None]
    if beliefs.mean is not None:
        reliability = equations.reliability(beliefs.variance, energy)[:, None, None]

    @step
    def alternate(feedback: Pair) -> tuple[Pair, Pair, Pair]:
        """(12), (13): c, then c − Hᴴw, then the next f."""
        combiner = (delta + feedback * reliability).materialize()
        missed = times(error, combiner)
        return combiner, missed, project(combiner - missed) * weight

    if linear.previous is not None:  # the order may have changed, and forbid some of the taps
        combiner, missed, feedback = alternate(project(linear.previous[index]))
    else:
        combiner, missed = delta, error[:, :, None]
        feedback = project(combiner - missed) * weight
        if iterations is not None and iterations <= equations.MAX_PLAIN_ITERATIONS:
            for _ in range(1, iterations):
                combiner, missed, feedback = alternate(feedback)
        else:
            feedback = _skip_iterations(feedback, error, project, reliability * weight, iterations)
            if iterations is not None or not variant.scaled:  # the exact fᶜ needs no further step
                combiner, missed, feedback = alternate(feedback)
    if variant.scaled:  # (6)
        feedback = feedback * beta
        combiner, missed, _ = alternate(feedback)

    response = (combiner - missed).materialize()
    if linear.noise is None:  # ‖w‖²
        noise = lanes.total(missed.times_conj(response).re) * energy
    else:
        noise = lanes.total(times(linear.noise, combiner).times_conj(combiner).re)
    return Filters(combiner, feedback, *_quality(response, feedback, noise, beliefs))


@step
def _quality(
    response: Pair, feedback: Pair, noise: Tensor, beliefs: Gaussian
) -> tuple[Tensor, Tensor]:
    """V and the variance of ξ, from the `response` Hᴴw."""
    delta, soft = _delta(len(response), noise), beliefs.mean is not None
    gain = lanes.total(response.re, delta.re, of=operator.mul)
    leak, spread = response - delta * gain, beliefs.variance[:, None, None]
    variance = noise + lanes.total(equations.interference(leak, feedback, spread, soft))
    if beliefs.mean is not None:
        variance = variance + output(leak - feedback, beliefs.mean).abs2()
    return gain + ops.zeros_like(variance), ops.maximum(variance, 0.0)


def _skip_iterations(
    first: Pair, error: Pair, project: Projection, weight: Tensor, iterations: int | None
) -> Pair:
    """f before the last of many `iterations` or, for `None`, in the limit: (10), (11).

    An iteration is the affine map f → (kept − lost)·f + first. In I − kept + lost, adding `lost`
    last saves it from rounding at high SNR.
    """
    identity = _delta(len(error), error.re)[:, :, None]
    kept, lost = (project(x) * weight[None] for x in (identity, error[:, :, None, None]))
    if iterations is None:
        return affine.solve((identity - kept + lost).materialize(), first)
    return affine.repeat((kept - lost).materialize(), first, iterations - 1)
