"""Recursive least squares (RLS) for the channel and the noise, on either engine, in float64.

The inverse correlation matrix P = (Σ xxᴴ)⁻¹ is kept as a square root, so rounding cannot make it
indefinite. An update costs O(K² + MK), and O(M²) more with a full noise covariance.
"""

from typing import Any, NamedTuple

from ..engines.elementwise import Number, cast, exp, finite, sqrt, stop_gradient, where
from ..mbdf.equations import WIDE
from . import algebra
from .algebra import Matrix, Vector, each, length, norm

# P starts at this multiple of I, over the power of its input. That stands for no prior knowledge.
P_START = 1e8
# Forgetting pauses while a diagonal entry of P, times the input's power, exceeds this.
P_MAX = 1e12
# The first K pilots are fitted exactly, and leave no residual from which to measure the noise.
# Until there is one, the noise variance is taken to be this share of the received power.
PRIOR_NOISE = 0.1
# The weight of that guess, in slots. It is tiny, so the first residual replaces it.
PRIOR_WEIGHT = 1e-5
# The share that a detector in the loop is given instead. It then picks the symbols that fit best,
# and their residual measures the noise.
MIN_NOISE = 1e-6
# The log-weight of a slot that is to change nothing: no update and no forgetting.
ZERO_LOG_WEIGHT = -1e4


class Setup(NamedTuple):
    """The sizes and options of a recursion. A kernel gets all but `colored` at run time."""

    colored: bool  # whether the noise has a full covariance matrix
    num_antennas: Any
    num_streams: Any
    filters: Any  # for the paper's Table II, the numbers of filter sets and of branches; or `None`
    forgetting: Any  # λ
    log_forgetting: Any
    points: Any  # the constellation [Q]
    energy: Any  # the mean energy of the points
    chance: Any  # see `monitor.chance_factors`
    weigh_decisions: Any  # 1.0 to weight each slot by the reliability of its decisions, or 0.0


class Channel(NamedTuple):
    """The RLS estimate of y = Hx + n. All sums over the slots are exponentially weighted."""

    h: Matrix  # [M,K]
    root: Matrix  # [K,K], with root·rootᴴ = P
    residual: Any  # Σ eeᴴ [M,M] of the prediction errors; for white noise, (its mean diagonal, 0)
    degrees_of_freedom: Number  # the sum of the weights in `residual`
    energy: Number  # Σ ‖y‖²/M
    count: Number  # the sum of the weights in `energy`

    @property
    def colored(self) -> bool:
        """Whether `residual` is a matrix."""
        return not isinstance(self.residual, tuple)

    @property
    def power(self) -> Number:
        """The mean received power per antenna."""
        return ratio(self.energy, self.count)

    @property
    def squares(self) -> Number:
        """The mean diagonal of `residual`."""
        return algebra.trace(self.residual) / length(self.h) if self.colored else self.residual[0]

    @property
    def noise(self) -> Number:
        """The noise variance per antenna."""
        prior = PRIOR_WEIGHT * PRIOR_NOISE * self.power
        return (self.squares + prior) / (self.degrees_of_freedom + PRIOR_WEIGHT)

    @property
    def measured_noise(self) -> Number:
        """`noise` without the prior: near zero until there is a residual."""
        return self.squares / (self.degrees_of_freedom + PRIOR_WEIGHT)


class Sample(NamedTuple):
    """One slot: `y` and `x` times the root of its `weight`, and its forgetting factor.

    `excess` is how much further from `y` the sent vector is expected to be than the decided
    one, as a squared distance in noise variances.
    """

    y: Vector
    x: Vector
    weight: Number
    forgetting: Number
    excess: Number


class Covariance(NamedTuple):
    """The matrix `factor`·`residual` + `white`·I; without a residual, the noise is white."""

    residual: Matrix | None
    factor: Number
    white: Number

    def scale_and_add(self, scale: Number, added: Number) -> "Covariance":
        """`scale` times this, plus `added`·I."""
        return Covariance(self.residual, self.factor * scale, self.white * scale + added)

    def matrix(self, setup: Setup) -> Matrix:
        """Its entries [M,M]."""
        return algebra.scale_and_load(*self, setup.num_antennas)


def ratio(a: Number, b: Number) -> Number:
    """a / b, or a where b is zero."""
    return a / where(b == 0.0, 1.0, b)


def sample(
    setup: Setup, y: Vector, x: Vector, log_weight: Number = 0.0, excess: Number = 0.0
) -> Sample:
    """`x` [K] received as `y` [M], with a weight w of at most one.

    The slot's forgetting factor is λ^√w, a compromise. With λ^w the memory would grow long in a
    fade, when the channel's phase changes fastest. With λ, unreliable slots would make RLS forget
    the pilots. A slot that is zero or not finite adds nothing, and has the forgetting factor λ.
    """
    power = norm(y)
    usable = (power > 0.0) & finite(power + norm(x) + log_weight)
    one = cast(usable, WIDE)
    log_weight, excess = (where(usable, one * value, 0.0) for value in (log_weight, excess))
    scale = where(log_weight < -1e3, 0.0, exp(0.5 * log_weight))  # a kernel's exp is never zero
    y, x = (each(lambda z: where(usable, z, 0.0) * scale, vector) for vector in (y, x))
    return Sample(y, x, one * scale * scale, exp(scale * setup.log_forgetting), excess)


def potter(root: Matrix, x: Vector, forgetting: Number) -> tuple[Matrix, Vector, Number]:
    """The root U of P after the input `x`, in place; also Px and α = λ + xᴴPx from before.

    Potter's square-root form of the matrix inversion lemma: with f = Uᴴx,
    U becomes (U − U·ffᴴ / (α + √(λα))) / √λ.
    """
    projected = algebra.adjoint_times(root, x)
    direction, alpha = algebra.times(root, projected), forgetting + norm(projected)
    growth = 1.0 / sqrt(forgetting)
    factor = -growth / (alpha + sqrt(forgetting * alpha))
    return algebra.plus_outer(root, growth, direction, projected, factor), direction, alpha


def limit_windup(root: Matrix, forgetting: Number, power: Number = 1.0) -> tuple[Matrix, Number]:
    """Prevent wind-up of P for input of mean `power`. Returns the root, in place, and a new λ.

    Forgetting makes P grow in every direction that the input does not excite. The largest
    diagonal entry is pulled back by regularising it as at the start, so the other directions
    go on tracking. Should that not keep up, forgetting pauses.
    """
    diagonal, one = algebra.row_norms(root), stop_gradient(forgetting * 0.0 + 1.0)
    top, index = algebra.largest(diagonal)
    wound_up = top * power > 10 * P_START
    with algebra.skip_unless(wound_up):
        height = where(wound_up, sqrt(stop_gradient(one * power) / P_START), 0.0)
        root = potter(root, algebra.one_hot(diagonal, index, height), one)[0]
    return root, where(top * power > P_MAX, 1.0, forgetting)


def prediction_error(h: Matrix, slot: Sample) -> Vector:
    """y − h·x."""
    return each(lambda y, expected: y - expected, slot.y, algebra.times(h, slot.x))


def update(old: Channel, slot: Sample) -> Channel:
    """The channel after one more slot, in place: H += e·(Px)ᴴ/α for the prediction error e."""
    size, error = length(old.h), prediction_error(old.h, slot)
    root, keep = limit_windup(old.root, slot.forgetting)
    root, direction, alpha = potter(root, slot.x, keep)
    # The conversion factor γ times |e|² has the noise variance as its mean. Weighting by γ once
    # more drops the first errors, which hold the channel itself.
    conversion = keep / alpha
    # Wrong decisions fit y better than the sent symbols do, which biases the noise estimate
    # downwards. `excess` corrects that.
    hidden = slot.excess / size * conversion * slot.weight / (old.degrees_of_freedom + PRIOR_WEIGHT)
    weight = conversion * conversion
    if old.colored:
        residual = algebra.plus_outer(old.residual, keep + hidden, error, error, weight)
    else:
        residual = old.squares * (keep + hidden) + norm(error) / size * weight, old.residual[1]
    keep_power = where(slot.weight > 0.0, keep, 1.0)  # silence leaves the mean power as it is
    return Channel(
        algebra.plus_outer(old.h, 1.0, error, direction, 1.0 / alpha),
        root,
        residual,
        old.degrees_of_freedom * keep + conversion * slot.weight,
        old.energy * keep_power + norm(slot.y) / size,
        old.count * keep_power + slot.weight,
    )


def covariance(setup: Setup, channel: Channel, noise: Number, trace: Number) -> Covariance:
    """The covariance of the next y − h·x: `noise` plus estimation error. `trace` is that of P."""
    growth = 1.0 + trace * (setup.energy / setup.forgetting)
    if not channel.colored:
        return Covariance(None, growth, noise * growth)
    # Fewer than M residuals give a singular matrix, so white noise stands in at first. The
    # inverse of a sample covariance is too large on average, which 1 + M/weight makes up for.
    size = length(channel.h)
    white = size * exp(channel.degrees_of_freedom * (-2.0 / size))
    weight = channel.degrees_of_freedom + white
    factor = growth * (1.0 + size / weight) / weight
    return Covariance(channel.residual, factor, white * noise * factor)
