"""Soft feedback by expectation propagation, which steers the branches.

Each stream gets a Gaussian stand-in for its prior, such that the linear estimate has the mean and
the variance of the stream's true posterior. The stand-ins cancel out of a finished path's score.
"""

from keras import ops

from .. import backend, plan
from ..backend import Tensor
from . import linear
from .alphabet import Alphabet, Tables
from .linear import WIDE, Gaussian, Posterior, Statistics
from .pair import Pair
from .steps import step


def guided(
    known: Statistics, prior: Gaussian, beta: Tensor, alphabet: Alphabet, tables: Tables, dtype: str
) -> Posterior:
    """The linear estimate under the stand-ins, which start at `prior`; β = 0 leaves them there."""
    gap = backend.follow(backend.convert(alphabet.gap, WIDE), beta)
    floor = ops.minimum(prior.variance, gap * plan.GUIDE_FLOOR)
    for _ in range(plan.GUIDE_SWEEPS):
        estimate = linear.posterior(known, prior, whole=False)
        seen = linear.evidence(estimate, dtype)
        mean, spread = alphabet.moments(alphabet.logits(seen, tables))
        sharpness = 1.0 / ops.maximum(ops.cast(spread, WIDE), floor)
        precision = sharpness - ops.cast(seen.precision, WIDE)
        pull = mean.cast(WIDE) * sharpness - (seen.centre * seen.precision).cast(WIDE)
        # An update without positive precision is left out, and faded in to keep the output smooth.
        step = ops.clip(precision / sharpness * plan.GUIDE_ONSET, 0.0, 1.0) * plan.GUIDE_DAMPING
        prior = _moved(estimate, precision, pull, step, beta)
    return linear.posterior(known, prior)


@step
def _moved(old: Posterior, precision: Tensor, pull: Pair, step: Tensor, beta: Tensor) -> Gaussian:
    """The stand-ins a `step` nearer to those with the given `precision` and precision · mean."""
    mean, variance = old.prior
    step = step * beta * old.error / (beta * old.error + (1.0 - beta) * variance)
    kept = (1.0 - step) / variance
    variance = 1.0 / (kept + step * precision)
    return Gaussian(
        (pull * step if mean is None else mean * kept + pull * step) * variance, variance
    )
