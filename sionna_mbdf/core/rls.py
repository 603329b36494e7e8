"""Recursive least squares for the channel and the noise, in float64 and lane layout.

The inverse correlation matrix P is kept as a square root, so rounding cannot make it
indefinite. An update costs O(K² + MK), and O(M²) more with a full noise covariance.
"""

import math
from typing import NamedTuple

import numpy as np
from keras import ops

from ..backend import Tensor
from ..rls_plan import CEILING, GUESS_WEIGHT, GUESSED_NOISE, START
from . import lanes, linear
from .pair import Pair
from .steps import step


class Channel(NamedTuple):
    """What the past says about y = Hx + n. All sums are exponentially weighted.

    `h` [M,K] is the estimate and `root` [K,K] has root·rootᴴ = P = (Σ xxᴴ)⁻¹. `residual` sums
    the squared prediction errors, as a matrix [M,M] or as its mean diagonal [1,1], and
    `freedom` their weights. `energy` sums the received power per antenna over `count` vectors.
    """

    h: Pair
    root: Pair
    residual: Pair
    freedom: Tensor
    energy: Tensor
    count: Tensor

    @property
    def power(self) -> Tensor:
        """The mean received power per antenna."""
        return ratio(self.energy, self.count)

    @property
    def squares(self) -> Tensor:
        """The mean diagonal of `residual`."""
        return lanes.total(self.residual.diagonal()) / len(self.residual)

    @property
    def noise(self) -> Tensor:
        """The noise variance per antenna."""
        guess = GUESS_WEIGHT * GUESSED_NOISE * self.power
        return (self.squares + guess) / (self.freedom + GUESS_WEIGHT)


class Sample(NamedTuple):
    """One slot: `y` and `x` times the root of its `weight`, and its forgetting factor.

    `excess` is how much further from `y` the sent vector is expected to be than the decided
    one, as a squared distance in noise variances.
    """

    y: Pair
    x: Pair
    weight: Tensor
    forgetting: Tensor
    excess: Tensor


def start(num_antennas: int, num_streams: int, colored: bool, like: Tensor) -> Channel:
    """The state before the first symbol, in the lanes of `like`."""
    zero = ops.zeros_like(like)
    size = num_antennas if colored else 1
    root = zeros((num_streams, num_streams), zero).plus_diagonal(math.sqrt(START))
    h = zeros((num_antennas, num_streams), zero)
    return Channel(h, root, zeros((size, size), zero), zero, zero, zero)


def zeros(shape: tuple[int, ...], like: Tensor) -> Pair:
    """A complex zero of `shape` in the lanes of `like`."""
    zero = lanes.constant(np.zeros(shape), like) + ops.zeros_like(like)
    return Pair(zero, zero)


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """a / b, or a where b is zero."""
    return a / ops.where(b == 0.0, 1.0, b)


def outer(a: Pair, b: Pair) -> Pair:
    """The matrix a·bᴴ."""
    return a[:, None].times_conj(b[None])


@step
def usable(y: Pair, x: Pair, log_weight: Tensor = 0.0) -> Tensor:
    """Whether a slot can teach anything: `y` is not zero, and everything is finite."""
    power = lanes.total(y.abs2())
    return (power > 0.0) & ops.isfinite(power + lanes.total(x.abs2()) + log_weight)


@step
def sample(
    y: Pair, x: Pair, forgetting: float, log_weight: Tensor = 0.0, excess: Tensor = 0.0
) -> Sample:
    """`x` [K] received as `y` [M], with a weight w of at most one.

    The past fades by λ^√w. With λ^w the memory would grow long in a fade, just when the channel
    turns fastest; with λ, doubtful slots would push the pilots out. A slot that is not `usable`
    adds nothing, but time passes.
    """
    good = usable(y, x, log_weight)

    def kept(z: Tensor) -> Tensor:
        return ops.where(good, ops.zeros_like(y.re[0]) + z, 0.0)

    scale = ops.exp(0.5 * kept(log_weight))
    weight = scale * scale
    forgotten = ops.exp(scale * math.log(forgetting))
    return Sample(y.map(kept) * scale, x.map(kept) * scale, kept(weight), forgotten, kept(excess))


@step
def diagonal(root: Pair) -> Tensor:
    """The diagonal of root·rootᴴ."""
    return lanes.total(root.transposed().abs2())


def trace(root: Pair) -> Tensor:
    """The trace of root·rootᴴ."""
    return lanes.total(diagonal(root))


def restrained(root: Pair, forgetting: Tensor, power: Tensor = 1.0) -> tuple[Pair, Tensor]:
    """A root and a forgetting factor with which P stays bounded, for input of mean `power`.

    Forgetting makes P grow in every direction that the input does not excite. The largest
    diagonal entry is pulled back by regularising it as at the start, so the other directions
    go on tracking. Should that not keep up, forgetting pauses.
    """
    probe, forgetting = _restraint(root, forgetting, power)
    return potter(root, Pair(probe, ops.zeros_like(probe)), ops.ones_like(forgetting))[
        0
    ], forgetting


@step
def _restraint(root: Pair, forgetting: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    power = ops.stop_gradient(power + ops.zeros_like(forgetting))
    size = ops.stop_gradient(diagonal(root)) * power
    wound = (lanes.counting(size) == lanes.first_largest(size)) & (size > 10 * START)
    probe = ops.where(wound, ops.sqrt(power / START), 0.0)
    return probe, ops.where(lanes.largest(size) > CEILING, 1.0, forgetting)


@step
def potter(root: Pair, x: Pair, forgetting: Tensor) -> tuple[Pair, Pair, Tensor]:
    """The matrix inversion lemma on a square root of P, for the input `x`.

    Returns the new root, the gain Px / (λ + xᴴPx), and λ / (λ + xᴴPx).
    """
    projected = linear.adjoint_times(root, x)
    direction = linear.times(root, projected)
    inverse, stride, growth = _potter_factors(projected, forgetting)
    root = (root - outer(direction * stride, projected)) * growth
    return root, direction * inverse, forgetting * inverse


@step
def _potter_factors(projected: Pair, forgetting: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    alpha = forgetting + lanes.total(projected.abs2())
    return 1.0 / alpha, 1.0 / (alpha + ops.sqrt(forgetting * alpha)), ops.rsqrt(forgetting)


@step
def error_of(known: Channel, slot: Sample) -> Pair:
    """What the estimate leaves unexplained."""
    return slot.y - linear.times(known.h, slot.x)


def update(old: Channel, slot: Sample) -> Channel:
    """The state after one more slot."""
    y, x, used, forgetting, excess = slot
    root, keep = restrained(old.root, forgetting)
    root, gain, share = potter(root, x, keep)
    error = error_of(old, slot)
    # `share` times the squared error has the noise variance as its mean. Weighting by `share`
    # once more drops the first errors, which hold the channel itself.
    if len(old.residual) > 1:
        square = outer(error, error)
    else:
        mean = lanes.total(error.abs2())[None, None] / len(y)
        square = Pair(mean, ops.zeros_like(mean))
    # Decisions fit the noise, so their errors alone would make it look smaller than it is.
    hidden = excess / len(y) * share * used / (old.freedom + GUESS_WEIGHT)
    keep_power = ops.where(used > 0.0, keep, 1.0)  # silence leaves the mean power as it is
    return Channel(
        old.h + outer(error, gain),
        root,
        old.residual * (keep + hidden) + square * (share * share),
        old.freedom * keep + share * used,
        old.energy * keep_power + lanes.total(y.abs2()) / len(y),
        old.count * keep_power + used,
    )


@step
def covariance(known: Channel, forgetting: float, symbol_energy: Tensor = 1.0) -> Pair:
    """The covariance [M,M] of y − h·x for the next vector: noise plus estimation error."""
    size, noise = len(known.h), known.noise
    growth = 1.0 + trace(known.root) * (symbol_energy / forgetting)
    if len(known.residual) == 1:
        return zeros((size, size), noise).plus_diagonal(noise * growth)
    # Fewer than M residuals give a singular matrix, so white noise stands in at first. The
    # inverse of a sample covariance is too large on average, which `growth` makes up for.
    white = size * ops.exp(known.freedom * (-2 / size))
    weight = known.freedom + white
    growth = growth * (1.0 + size / weight)
    return known.residual.plus_diagonal(white * noise) * (growth / weight)
