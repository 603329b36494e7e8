"""The feedforward filters w and the feedback filters f: (7)-(14).

Everything is in lane layout and float64. Filters have the axes [tap, stream j, branch l], and
`beta` is [j,l] or broadcasts to it. `shapes` has the constraints and `decisions` applies the
filters.

`alternate` is one step of the paper's recursion for any linear filter and channel. With a
known channel, (12) says that w = W·c, where W is the linear MMSE filter and c = δ + f, so that
wᴴr = cᴴx for the linear estimate x. `design` works with c: it has K taps in place of M, and
needs nothing but the one common inverse A = (HᴴH + I/σₛ²)⁻¹.
"""

import operator
from typing import NamedTuple

import numpy as np
from keras import ops

from ..backend import Tensor
from ..core import lanes
from ..core.linear import Gaussian, Posterior
from ..core.pair import Pair
from .shapes import Constraints

# Beyond this many iterations, repeated squaring gives the same filters from a smaller graph.
_MOST_STEPS = 12


class Design(NamedTuple):
    """`combiner` c and `feedback` f [K,j,l], for the output z = V·s + ξ of (32).

    `gain` V, the `variance` of ξ and the mean squared error `mmse` are [j,l].
    """

    combiner: Pair
    feedback: Pair
    gain: Tensor
    variance: Tensor
    mmse: Tensor


def delta(size: int, like: Tensor) -> Pair:
    """The unit vectors δ of all streams, as filters [K,j,1]."""
    identity = lanes.constant(np.eye(size), like, 3)
    return Pair(identity, ops.zeros_like(identity))


def times(matrix: Pair, filters: Pair) -> Pair:
    """A matrix [m,n] times each of the `filters` [n,j,l]."""
    columns = matrix.transposed()[:, :, None, None]
    return lanes.total(columns, filters[:, None], of=operator.mul).stored()


def output(filters: Pair, vector: Pair) -> Pair:
    """wᴴr [j,l] for `filters` [n,j,l] and a `vector` [n]."""
    return lanes.total(vector[:, None, None], filters, of=Pair.times_conj).stored()


def gain(response: Pair) -> Tensor:
    """V = wᴴh of each filter's own stream [j,l], from the `response` Hᴴw [K,j,l]."""
    unit = delta(len(response), response.re)
    return lanes.stored(lanes.total(response.re, unit.re, of=operator.mul))


def alternate(
    linear: Pair, h: Pair, feedback: Pair | None, constraints: Constraints, beta: Tensor
) -> tuple[Pair, Pair, Tensor]:
    """(12) and then (13): the new w [M,j,l] and f [K,j,l], and V [j,l].

    `linear` [M,K] is the linear MMSE filter σₛ²R⁻¹H, `h` [M,K] the channel and `feedback` the
    last f (`None` is zero, and then w and V have one branch only).
    """
    unit = delta(h.re.shape[1], h.re)
    forward = times(linear, unit if feedback is None else unit + feedback)
    response = times(h.transposed().conj(), forward)
    return forward, (constraints.project(response) * beta).stored(), gain(response)


def design(
    estimate: Posterior,
    constraints: Constraints,
    beta: Tensor,
    iterations: int | None,
    soft: Gaussian | None = None,
) -> Design:
    """The filters after `iterations` steps from f = 0, or the exact ones for `None`.

    `estimate` is the linear one without a prior. The feedback is taken to be right or, given
    `soft`, to be the means of those beliefs. Soft symbols have Q = σₛ²·H·diag(ρ) in (7), with
    the reliability ρ = 1 − v/σₛ², so that c = δ + ρ·f.
    """
    energy = estimate.prior.variance[0]
    unit = delta(len(estimate.covariance), energy)
    error = (estimate.covariance * (1.0 / energy)).stored()  # HᴴW = I − error
    reliability = ops.ones_like(estimate.prior.variance)
    if soft is not None:
        reliability = lanes.stored(ops.maximum(1.0 - soft.variance / energy, 0.0))
    reliability = reliability[:, None, None]

    def step(feedback: Pair | None) -> tuple[Pair, Pair, Pair]:
        combiner = unit if feedback is None else (unit + feedback * reliability).stored()  # (12)
        missed = error[:, :, None] if feedback is None else times(error, combiner)
        response = combiner - missed  # Hᴴw
        return combiner, missed, (constraints.project(response) * beta).stored()  # (13)

    combiner, missed, feedback = step(None)
    if iterations is not None and iterations <= _MOST_STEPS:
        for _ in range(1, iterations):
            combiner, missed, feedback = step(feedback)
    else:
        # A step is the affine map f → (kept − lost)·f + first. Keeping the two matrices apart
        # saves `lost`, which is tiny at high SNR, from rounding.
        identity, weight = unit[:, :, None], reliability[None] * beta
        kept = constraints.project(identity) * weight
        lost = constraints.project(error[:, :, None, None]) * weight
        if iterations is None:
            feedback = _solve((identity - kept + lost).stored(), feedback)  # (10), (11)
        else:
            feedback = _repeat((kept - lost).stored(), feedback, iterations - 1)
        combiner, missed, feedback = step(feedback)

    response = (combiner - missed).stored()
    own = gain(response)
    interference = response - unit * own
    noise = lanes.total(missed.times_conj(response).re) * energy  # ‖w‖²
    if soft is None or soft.mean is None:
        left = lanes.total((interference - feedback).abs2()) * energy
    else:
        left = lanes.total(interference.abs2() * soft.variance[:, None, None])
        left = left + output(interference - feedback, soft.mean).abs2()
    variance = lanes.stored(ops.maximum(left + noise, 0.0))
    own = own + ops.zeros_like(variance)
    return Design(combiner, feedback, own, variance, variance + ops.square(1.0 - own) * energy)


def _solve(matrix: Pair, vector: Pair) -> Pair:
    """matrix⁻¹·vector by Gauss-Jordan elimination, for [K,K,j,l] and [K,j,l].

    The matrix is I minus a contraction, so that no pivot is zero.
    """
    index = lanes.counting(vector.re)
    for k in range(len(vector)):
        column = matrix[:, 0]
        inverse = (column[k].conj() * (1.0 / column[k].abs2())).stored()
        solved = vector[k] * inverse
        vector = Pair.where(index == k, solved, vector - column * solved).stored()
        if k < len(vector) - 1:
            row = (matrix[k, 1:] * inverse).stored()
            rest = matrix[:, 1:] - column[:, None] * row
            matrix = Pair.where(index[:, None] == k, row, rest).stored()
    return vector


def _repeat(matrix: Pair, offset: Pair, count: int) -> Pair:
    """Apply f → matrix·f + offset to f = 0 `count` times, in log₂(count) steps."""

    def apply(a: Pair, x: Pair) -> Pair:
        return lanes.total(a.transposed(), x[:, None], of=operator.mul)

    result = offset * 0.0
    while True:
        if count % 2:
            result = (apply(matrix, result) + offset).stored()
        if not (count := count // 2):
            return result
        offset = (apply(matrix, offset) + offset).stored()
        first, *others = [matrix[:, k, None] * matrix[k] for k in range(len(matrix))]
        matrix = sum(others, first).stored()
