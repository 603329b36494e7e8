"""The feedforward filters w and the feedback filters f: (7)-(14).

Everything is in lane layout and float64. Filters have the axes [tap, stream j, branch l], and
`beta` is [j,l] or broadcasts to it. `shapes` has the constraints and `decisions` applies the
filters.

(12) says that w = W·c, where W is the linear MMSE filter and c = δ + f, so that wᴴr = cᴴx for
the linear estimate x. `design`, for a known channel, works with c: it has K taps in place of M,
and needs nothing but the one common inverse A = (HᴴH + I/σₛ²)⁻¹.

The paper weighs the feedback in two ways. Its solution (13) has β inside the recursion, as a
Lagrange multiplier's factor. Its problem (6) scales the conventional filter: f = β·fᶜ, where fᶜ
is the recursion's result for β = 1. w then lies between the linear and the conventional one.
"""

import operator
from typing import NamedTuple

import numpy as np
from keras import ops

from ..backend import Tensor
from ..core import lanes
from ..core.linear import Gaussian, Posterior
from ..core.pair import Pair
from ..core.steps import step
from . import affine
from .shapes import Constraints

RULES = ("lagrange", "scaled")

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


@step
def times(matrix: Pair, filters: Pair) -> Pair:
    """A matrix [m,n] times each of the `filters` [n,j,l]."""
    return lanes.total(matrix.transposed()[:, :, None, None], filters[:, None], of=operator.mul)


@step
def output(filters: Pair, vector: Pair) -> Pair:
    """wᴴr [j,l] for `filters` [n,j,l] and a `vector` [n]."""
    return lanes.total(vector[:, None, None], filters, of=Pair.times_conj)


@step
def gain(response: Pair) -> Tensor:
    """V = wᴴh of each filter's own stream [j,l], from the `response` Hᴴw [K,j,l]."""
    return lanes.total(response.re, delta(len(response), response.re).re, of=operator.mul)


@step
def reliability(beliefs: Gaussian, energy: Tensor) -> Tensor:
    """ρ = 1 − v/σₛ² [K,1,1]. Soft symbols have Q = σₛ²·H·diag(ρ) in (7), so that c = δ + ρ·f."""
    return ops.maximum(1.0 - beliefs.variance / energy, 0.0)[:, None, None]


@step
def combiner(feedback: Pair, trust: Tensor) -> Pair:
    """(12): c for the feedback filter f, and the `reliability` of what it feeds back."""
    return delta(len(feedback), feedback.re) + feedback * trust


@step
def feedback_for(response: Pair, constraints: Constraints, beta: Tensor) -> Pair:
    """(13): f for the `response` Hᴴw."""
    return constraints.project(response) * beta


@step
def residual(response: Pair, feedback: Pair, own: Tensor, beliefs: Gaussian) -> Tensor:
    """The power [j,l] of the interference that the feedback leaves, for filters of gain `own`.

    The feedback is taken to be right or, if the `beliefs` have means, to be those.
    """
    interference = response - delta(len(response), own) * own
    spread = beliefs.variance[:, None, None]
    if beliefs.mean is None:
        return lanes.total((interference - feedback).abs2() * spread)
    offset = output(interference - feedback, beliefs.mean)
    return lanes.total(interference.abs2() * spread) + offset.abs2()


def design(
    estimate: Posterior,
    beliefs: Gaussian,
    constraints: Constraints,
    beta: Tensor,
    iterations: int | None,
    scaled: bool,
) -> Design:
    """The filters after `iterations` steps from f = 0, or the exact ones for `None`.

    `estimate` is the linear one without a prior, and `beliefs` are as for `residual`.
    """
    energy = estimate.prior.variance[0]
    error, trust = _error(estimate), ops.ones_like(beliefs.variance)[:, None, None]
    if beliefs.mean is not None:
        trust = reliability(beliefs, energy)
    weight = ops.ones_like(beta) if scaled else beta

    def alternate(feedback: Pair) -> tuple[Pair, Pair, Pair]:
        c = combiner(feedback, trust)
        missed = times(error, c)
        return c, missed, feedback_for(c - missed, constraints, weight)

    c, missed = delta(len(error), energy), error[:, :, None]
    feedback = feedback_for(c - missed, constraints, weight)
    if iterations is not None and iterations <= _MOST_STEPS:
        for _ in range(1, iterations):
            c, missed, feedback = alternate(feedback)
    else:
        feedback = _leap(feedback, error, constraints, trust * weight, iterations)
        if iterations is not None or not scaled:  # the exact f needs no further step
            c, missed, feedback = alternate(feedback)
    if scaled:  # (6)
        feedback = feedback * beta
        c, missed, _ = alternate(feedback)
    return Design(c, feedback, *_quality(c - missed, missed, feedback, beliefs, energy))


@step
def _error(estimate: Posterior) -> Pair:
    """I − HᴴW, so that Hᴴw = c − error·c."""
    return estimate.covariance * (1.0 / estimate.prior.variance[0])


@step
def _quality(
    response: Pair, missed: Pair, feedback: Pair, beliefs: Gaussian, energy: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """V, the variance of ξ and the mean squared error."""
    own = gain(response)
    noise = lanes.total(missed.times_conj(response).re) * energy  # ‖w‖²
    variance = ops.maximum(residual(response, feedback, own, beliefs) + noise, 0.0)
    return own + ops.zeros_like(variance), variance, variance + ops.square(1.0 - own) * energy


def _leap(
    first: Pair, error: Pair, constraints: Constraints, weight: Tensor, iterations: int | None
) -> Pair:
    """f before the last of many `iterations` or, for `None`, in the limit: (10), (11).

    An iteration is the affine map f → A·f + first.
    """
    if iterations is None:
        return affine.solve(_transition(error, constraints, weight, complement=True), first)
    matrix = _transition(error, constraints, weight, complement=False)
    return affine.repeat(matrix, first, iterations - 1)


@step
def _transition(error: Pair, constraints: Constraints, weight: Tensor, complement: bool) -> Pair:
    """A = kept − lost, or I − A. Adding `lost` last saves it from rounding at high SNR."""
    identity = delta(len(error), error.re)[:, :, None]
    kept = constraints.project(identity) * weight[None]
    lost = constraints.project(error[:, :, None, None]) * weight[None]
    return identity - kept + lost if complement else kept - lost
