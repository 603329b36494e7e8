"""The detector's formulas that work entry by entry, for the numbers of either engine.

A stream has the Gaussian prior mean m and variance v. Its linear MMSE estimate is x, with the
error variance A. `docs/algorithm.md` derives the formulas and lists their sources.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engines.elementwise import (
    Number,
    cast,
    clip,
    exp,
    log,
    maximum,
    minimum,
    stop_gradient,
    where,
)
from .plan import (
    EP_DAMPING,
    EP_FLOOR,
    EP_MISFIT,
    EP_ONSET,
    EP_RELIABLE_SNR,
    MAX_PRIOR_MISFIT,
    MIN_VARIANCE,
    NOISE_FLOOR,
    Search,
)

# The dtype of whitening and of all factorisations, whatever the layer's precision.
WIDE = "float64"
# The rate of the exponential that maps the weight θ to 1 − β; see `beta`.
THETA_RATE = 10.0
# The temperature of the soft minimum of θ in `common_beta`.
_SOFTNESS = 0.2


class Cavity(NamedTuple):
    """The likelihood exp(−precision · |x − centre|²) of a stream, free of its own prior."""

    centre: Number
    precision: Number


def beta(theta: Number) -> Number:
    """β in float64 from the stored weight θ in [0, 1]: 1 − β = (exp(10·θ) − 1) / (exp(10) − 1).

    What matters to detection is 1 − β on a logarithmic scale. β reaches 0 and 1 exactly, and keeps
    a gradient there.
    """
    theta = cast(theta, WIDE)
    theta = theta + stop_gradient(clip(theta, 0.0, 1.0) - theta)
    smooth = 1.0 - (exp(theta * THETA_RATE) - 1.0) / math.expm1(THETA_RATE)
    exact = where(theta < 1.0, clip(smooth, 0.0, 1.0), 0.0)
    return stop_gradient(exact) + (smooth - stop_gradient(smooth))


def common_beta(average: Callable[[Callable[[Number], Number]], Number]) -> Number:
    """The β that the branches share. `average(f)` is the mean of f(θ) over them.

    It belongs to a soft minimum of the weights θ. That is their mean if they are alike. If they are
    far apart, it is near the largest β, which bounds the transmitter's distortion from above.
    """
    mean = average(lambda theta: theta)
    return beta(mean - log(average(lambda theta: exp((mean - theta) / _SOFTNESS))) * _SOFTNESS)


def noise_share(beta: Number, common: Number) -> Number:
    """The share of a decided stream's variance 1 − β that is treated as transmitter noise.

    That part is the stream's EVM². It is common to all branches, so their scores stay comparable,
    and the linear estimate, EP and the priors all see it. Near β = 1 it is nearly all. Below 0.9,
    far beyond any transmitter's EVM, it fades out, so that β = 0 stays linear MMSE. It does so for
    a branch's own β and for the branches' `common` one.
    """
    return beta * _fade(beta) * _fade(common)


def _fade(beta: Number) -> Number:
    """A smooth step from 0 at β = 0.82 to 1 at β = 0.9."""
    rise = clip((beta - 0.82) * 12.5, 0.0, 1.0)
    return rise * rise * (3.0 - 2.0 * rise)


def distortion(beta: Number) -> Number:
    """The share of a stream's energy that is treated as transmitter noise: its EVM²."""
    return (1.0 - beta) * noise_share(beta, beta)


def branch_beta(beta: Number, common: Number, search: Search) -> Number:
    """The feedback weight of a branch, once the `distortion` has been added to the noise."""
    return beta if search.is_plain else beta + (1.0 - beta) * noise_share(beta, common)


def distortion_step(power: Number, variance: Number) -> tuple[Number, Number]:
    """Add variance·hhᴴ to the noise of one stream with the `power` ‖h‖², by Sherman–Morrison.

    Returns the factor on that stream's entries of G = HᴴH and z = Hᴴy, and the weight w by which
    all others lose w·G[i,k]·G[k,j] and w·G[i,k]·z[k].
    """
    kept = 1.0 / (1.0 + variance * power)
    return kept, variance * kept


def load_diagonal(diagonal: Number, noise: Number, rounding: Number) -> Number:
    """A diagonal entry of S over their mean, `noise`. S = 0 counts as white.

    Rounding can leave a nearly singular covariance indefinite, so the diagonal is raised by the
    relative error `rounding`.
    """
    silent = noise == 0.0
    return where(silent, 1.0, diagonal / where(silent, 1.0, noise) * (1.0 + rounding) + 1e-14)


def floored_noise(noise: Number, power: Number) -> Number:
    """The noise variance, at least a tiny share of the received `power`; NaN if negative."""
    floored = noise + power * NOISE_FLOOR
    return where(noise < 0.0, np.nan, where(floored == 0.0, 1.0, floored))


def unbiasing(error: Number, variance: Number, dtype: str = WIDE) -> tuple[Number, Number]:
    """With the bias μ = 1 − A/v: the gain 1/μ that removes it, and the precision μ/A."""
    bias = cast(maximum(1.0 - error / variance, 1e-12), dtype)
    return 1.0 / bias, bias / cast(error, dtype)


def cavity(shift: Number, error: Number, mean: Number, variance: Number, dtype: str) -> Cavity:
    """The cavity of a stream whose estimate is m + `shift`. A `mean` of `None` is zero."""
    gain, precision = unbiasing(error, variance, dtype)
    centre = cast(shift, dtype) * gain
    return Cavity(centre if mean is None else centre + cast(mean, dtype), precision)


def inflate_variance(
    variance: Number, energy: Number, misfit: tuple[Number, Number, Number], beta: Number
) -> Number:
    """A prior variance, raised up to the stream's `energy` where y contradicts the priors.

    A confident but wrong prior would keep the right path off the list. `misfit` holds three sums
    over the streams: Σ|z_k|²/(G_kk + 1) for z = Hᴴ(y − Hm) and G = HᴴH; its expectation under the
    priors; and the derivative of that expectation if all prior variances rise together.
    """
    observed, expected, slope = misfit
    excess = maximum(observed - expected * MAX_PRIOR_MISFIT, 0.0) / (slope + 1e-30)
    return variance + minimum(excess, maximum(energy - variance, 0.0)) * beta


def innovation_variance(error: Number, variance: Number, beta: Number) -> Number:
    """q = βA + (1 − β)v, the variance of ŝ − x if a decision ŝ is trusted by β."""
    return beta * error + (1.0 - beta) * variance


def score_increment(
    innovation: Number, offset: Number, log_prior: Number, weight: Number, residual: Number
) -> Number:
    """The part of a step's score that depends on the decision ŝ.

    With `innovation` ŝ − x, `offset` ŝ − m, `weight` β/q and `residual` A/v, it is the
    log-likelihood of ŝ tempered by βA/q, plus its log-prior, if any. At β = 1 the scores of a path
    add up to its exact log-posterior. Tempering the whole likelihood keeps the best point
    the same for every β.
    """
    score = (offset.abs2() * residual - innovation.abs2()) * weight
    return score if log_prior is None else score + log_prior


def stage_weight(power: Number, beta: Number) -> Number:
    """The factor β‖h‖²A/q on |ŝ − x|² once all other streams are cancelled: A = 1/(‖h‖² + 1)."""
    return power * beta / (1.0 + (1.0 - beta) * power)


def ep_misfit(cavity: Cavity, mean: Number) -> Number:
    """How far a cavity lies from the posterior's `mean`. Under a right model it averages 1."""
    return cast((cavity.centre - mean).abs2() * cavity.precision, WIDE)


def ep_floor(
    cavity: Cavity, misfit: Number, power: Number, dmin2: Number, prior_variance: Number
) -> Number:
    """The least posterior variance in EP, without which a wrong guess would be final.

    It is a share of the squared distance `dmin2` between neighbouring points. It fades where the
    cavity is reliable: where interference takes little of the stream's `power` ‖h‖², or the SNR
    between neighbours is high. But a large mean `misfit` of the streams shows a wrong model, as
    from an outdated channel. The floor then rises above the cavity's variance, which stops EP.
    """
    precision = cast(cavity.precision, WIDE)
    lost = maximum(1.0 - precision / (power + 1e-9), 0.0)
    snr = precision * dmin2 * (1 / EP_RELIABLE_SNR)
    floor = lost * lost * lost * EP_FLOOR / (1.0 + snr * snr * (snr * snr)) + MIN_VARIANCE
    excess = maximum(misfit - EP_MISFIT, 0.0) * 3.0 / precision
    return minimum(prior_variance, floor * dmin2 + excess)


def ep_site(
    site: tuple[Number, Number],
    cavity: Cavity,
    moments: tuple[Number, Number],
    floor: Number,
    error: Number,
    beta: Number,
) -> tuple[Number, Number]:
    """One damped update of a site's mean and variance (Céspedes et al. 2014).

    The new site times the cavity has the `moments` of the stream's discrete posterior. Sites are
    averaged in their natural parameters: the precision, and the precision times the mean.
    """
    (mean, variance), (wanted_mean, wanted_variance) = site, moments
    wanted_precision = 1.0 / maximum(cast(wanted_variance, WIDE), floor)
    precision = wanted_precision - cast(cavity.precision, WIDE)
    weighted = cast(cavity.centre * cavity.precision, WIDE)
    weighted = cast(wanted_mean, WIDE) * wanted_precision - weighted
    # An update without positive precision is left out, and faded in to keep the output smooth.
    step = clip(precision / wanted_precision * EP_ONSET, 0.0, 1.0) * EP_DAMPING
    step = step * beta * error / innovation_variance(error, variance, beta)
    kept = (1.0 - step) / variance
    variance = 1.0 / (kept + step * precision)
    weighted = weighted * step if mean is None else mean * kept + weighted * step
    return weighted * variance, variance
