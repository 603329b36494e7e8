"""Soft feedback by expectation propagation, which steers the branches."""

from .. import plan
from . import linear
from .alphabet import Alphabet
from .linear import WIDE, Gaussian, Posterior, Statistics
from .simd import Value, cast, clip, loop, maximum, minimum, scratch, when


def guided(known: Statistics, prior: Gaussian, beta: Value, alphabet: Alphabet) -> Posterior:
    """The linear estimate under Gaussian stand-ins for the streams, which start at `prior`."""
    size = known.matched.shape[0]
    means, variances = scratch(size, WIDE, complex=True), scratch(size, WIDE)
    for k in loop(size):
        means[k] = 0.0 if prior.means is None else prior.means[k]
        variances[k] = prior.variance(k)
    for sweep in loop(plan.GUIDE_SWEEPS + 1):
        estimate = linear.posterior(known, Gaussian(means, variances))
        with when(sweep < plan.GUIDE_SWEEPS):
            for k in loop(size):
                error, variance = estimate.error[k], variances[k]
                seen = linear.evidence(estimate, k, alphabet.dtype)
                mean, spread = alphabet.of(k).moments(seen)
                floor = minimum(cast(plan.GUIDE_FLOOR * alphabet.gap(k), WIDE), prior.variance(k))
                sharpness = 1.0 / maximum(spread, floor)
                precision = sharpness - seen.precision
                pull = mean * sharpness - seen.centre * seen.precision
                step = clip(precision / sharpness * plan.GUIDE_ONSET, 0.0, 1.0) * plan.GUIDE_DAMPING
                step = step * beta * error / (beta * error + (1.0 - beta) * variance)
                kept = (1.0 - step) / variance
                variance = 1.0 / (kept + step * precision)
                means[k], variances[k] = (means[k] * kept + pull * step) * variance, variance
    return estimate
