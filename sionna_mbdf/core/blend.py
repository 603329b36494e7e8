"""How far to trust the list of paths, and how far the linear estimate."""

import math
from typing import NamedTuple

from keras import ops

from .. import plan
from ..backend import Tensor, dtype_of
from .alphabet import Alphabet, Tables
from .linear import Evidence, Gaussian
from .steps import step


class Blend(NamedTuple):
    """Weights [K] of the list's and the linear masses, and a scale for the resulting logits."""

    listed: Tensor
    linear: Tensor
    scale: Tensor


@step
def log_totals(
    seen: Evidence, prior: Gaussian, beta: Tensor, alphabet: Alphabet, tables: Tables
) -> Tensor:
    """The log of how much likelier each stream's evidence is under its points than under `prior`.

    By expectation propagation, these [K] add up to the log of the sum of exp(score) over all
    vectors. `beta` tempers the distances to the points as it does in the scores. Otherwise a
    lower β would raise the trust in the list, and training could not leave β = 1.
    """
    dtype = dtype_of(seen.precision)
    offset = seen.centre if prior.mean is None else seen.centre - prior.mean.cast(dtype)
    spread = 1.0 + seen.precision * ops.cast(prior.variance, dtype)
    tempered = Evidence(seen.centre, seen.precision * (beta / (beta + (1.0 - beta) * spread)))
    points = alphabet.log_sum(alphabet.logits(tempered, tables))
    points = points - math.log(alphabet.size) if tables is None else points
    return points + ops.log(spread) + offset.abs2() * (seen.precision / spread)


@step
def trust(
    log_probability: Tensor, power: Tensor, left: Tensor, window_snr: Tensor, beta: Tensor
) -> Blend:
    """Trust the list where its paths are probable, and the linear estimate suffers interference.

    `log_probability` is the posterior of a typical path. `power` [K] is a stream's SNR without
    the others, `left` what the linear estimate keeps of it, and `window_snr` the SNR across a
    window of candidates. `beta` is the largest one.
    """
    probable = ops.exp(ops.minimum(log_probability, plan.MOST_PROBABLE)) * (1 / plan.UNLISTED)
    sharp = ops.square(ops.minimum(window_snr, 1e9) * (1 / plan.SHARP))
    lost = ops.where(window_snr < plan.SILENT, 0.0, (power - left) / (power + 1.0))
    odds = ops.square(lost) * (probable + sharp / (1.0 + sharp * (1 / plan.SHARP_ODDS)))
    listed, linear = odds * beta, 1.0 + odds * ops.square(1.0 - beta)
    norm = 1.0 / (listed + linear)
    # A short list misses more counter-hypotheses than supporters.
    return Blend(listed * norm, linear * norm, 1.0 - plan.SHRINKAGE * listed * norm)
