"""How far to trust the list of paths, and how far the linear estimate."""

from typing import Any, NamedTuple

from .. import plan
from .alphabet import Choices, Posteriors
from .linear import Evidence, Gaussian
from .simd import Value, any_lane, cast, exp, log, minimum, var, when, where


class Blend(NamedTuple):
    """Weights of the list's and the linear masses, and a scale for the resulting logits."""

    listed: Any
    linear: Any
    scale: Any


def log_total(
    seen: Evidence, posteriors: Posteriors, prior: Gaussian, k: Value, beta: Value, choices: Choices
) -> Value:
    """The log of how much likelier the evidence of stream `k` is under its points than `prior`.

    `posteriors` are those of `seen`, and serve unless `beta` tempers it.
    """
    dtype = seen.precision.dtype
    offset = seen.centre if prior.means is None else seen.centre - cast(prior.means[k], dtype)
    spread = 1.0 + seen.precision * cast(prior.variance(k), dtype)
    points = var(choices.log_mean(posteriors))
    with when(any_lane(beta < 1.0)):
        tempered = Evidence(seen.centre, seen.precision * (beta / (beta + (1.0 - beta) * spread)))
        points.set(choices.log_mean(choices.weights(tempered)))
    return points + log(spread) + offset.abs2() * (seen.precision / spread)


def probable(log_probability: Value) -> Value:
    """The odds for the list, from the posterior of a typical path."""
    return exp(minimum(log_probability, plan.MOST_PROBABLE)) * (1 / plan.UNLISTED)


def trust(odds: Value, power: Value, left: Value, window_snr: Value, beta: Value) -> Blend:
    """Trust the list by its `odds`, where the linear estimate suffers interference."""
    sharp = minimum(window_snr, 1e9) * (1 / plan.SHARP)
    sharp = sharp * sharp
    lost = where(window_snr < plan.SILENT, 0.0, (power - left) / (power + 1.0))
    odds = lost * lost * (odds + sharp / (1.0 + sharp * (1 / plan.SHARP_ODDS)))
    listed, linear = odds * beta, 1.0 + odds * (1.0 - beta) * (1.0 - beta)
    norm = 1.0 / (listed + linear)
    return Blend(listed * norm, linear * norm, 1.0 - plan.SHRINKAGE * listed * norm)
