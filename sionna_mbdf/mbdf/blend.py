"""How far to trust the list of paths, and how far the linear estimate, for either engine.

A small network decides that for each stream, from features of the stream and of its vector.
`benchmarks/fit_blend.py` fits its weights, and must be run again after any change here or in the
search. Whatever the weights, a stream without interference gets the linear output, which is then
exact, and so does every stream at β = 0.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..engines.elementwise import Number, cast, clip, dense, exp, log, maximum, where
from .equations import WIDE, Cavity

NUM_VECTOR_FEATURES, NUM_STREAM_FEATURES, NUM_TERMS = 15, 10, 9
# The shapes of the layers, with their biases: the first takes the vector's features, and gives the
# second its bias.
LAYERS = ((16, NUM_VECTOR_FEATURES + 1), (16, NUM_STREAM_FEATURES), (8, 16 + 1), (2, 8 + 1))
*_STARTS, NUM_WEIGHTS = np.cumsum([0, *(rows * columns for rows, columns in LAYERS)]).tolist()
WEIGHTS_FILE = Path(__file__).with_name("blend_weights.txt")
FITTED_WEIGHTS = np.loadtxt(WEIGHTS_FILE, np.float32)
# A bit's own prior steers the search, and so leaves about this much in the list's extrinsic LLR.
# A learned amount fits the loss no better, and makes an iterative receiver lose more blocks.
PRIOR_LEAK = 0.4
_INFORMED = 13  # the place of the priors' weight among `vector_features`


class Stream(NamedTuple):
    """What the linear estimate and the list say about a stream. The last five are float64."""

    audible: Number  # whether it has enough signal for decisions
    cavity: Cavity
    linear_point: Number  # the most probable point by the cavity
    list_point: Number  # that of the best path
    dissent: Number  # the list's probability of all other points
    log_width: Number  # −log of the largest probability by the `tempered` cavity
    log_evidence: Number  # see `tempered`
    gap: Number  # the squared distance between neighbouring points
    energy: Number
    prior_variance: Number
    site_variance: Number
    power: Number  # ‖h‖²
    error: Number  # A
    pivot: Number  # its entry on the diagonal of T, with A = TᴴT


class Blend(NamedTuple):
    """Weights of the list's and the linear probabilities, and what corrects the result."""

    listed: Number
    linear: Number
    scale: Number = 1.0
    leak: Number = 0.0

    def mixed(self, listed: Number, linear: Number) -> Number:
        """The probability of a bit's value or of a symbol."""
        return listed * self.listed + linear * self.linear

    def corrected(self, extrinsic: Number, prior: Number) -> Number:
        """An LLR or a logit at its true size, and free of the prior that steered the search."""
        extrinsic = extrinsic * self.scale
        return extrinsic if prior is None else extrinsic - prior / (abs(prior) + 4.0) * self.leak


def tempering(precision: Number, variance: Number, beta: Number) -> Number:
    """The factor βA/q on the distances in a score, for a cavity's `precision` and its site's v."""
    return beta / (beta + (1.0 - beta) * (1.0 + precision * variance))


def tempered(cavity: Cavity, variance: Number, beta: Number) -> Cavity:
    """The cavity with its distances tempered as those in the scores are.

    The log of its mean over the points, less `log_gaussian`, is a stream's `log_evidence`. By EP,
    these add up to the log of the sum of exp(score) over all vectors.
    """
    return Cavity(cavity.centre, cavity.precision * tempering(cavity.precision, variance, beta))


def log_gaussian(cavity: Cavity, mean: Number, variance: Number) -> Number:
    """The log of the mean of a cavity's likelihood under a Gaussian."""
    offset = cavity.centre if mean is None else cavity.centre - mean
    spread = 1.0 + cavity.precision * variance
    return -log(spread) - offset.abs2() * (cavity.precision / spread)


def _signed_log(x: Number) -> Number:
    return where(x < 0.0, -log(1.0 + maximum(-x, 0.0)), log(1.0 + maximum(x, 0.0)))


def _softsign(x: Number) -> Number:
    return x / (abs(x) + 1.0)


def stream_features(s: Stream, beta: Number, dtype: str) -> tuple[list[Number], list[Number]]:
    """A stream's features followed by its gate, and the terms that `vector_features` takes.

    They are tempered by `beta` as the scores are.
    """
    # ρ, the share of the stream's SNR that the linear estimate loses to interference.
    energy = cast(s.energy, WIDE)
    lost = (s.power - 1.0 / s.error + 1.0 / s.site_variance) * energy / (s.power * energy + 1.0)
    lost = maximum(cast(lost, dtype), 0.0)
    variance, power, pivot = (cast(x, dtype) for x in (s.site_variance, s.power, s.pivot))
    factor = tempering(s.cavity.precision, variance, beta)
    centre, precision = s.cavity.centre, s.cavity.precision * factor
    snr = precision * s.gap
    misfit, list_misfit = (
        (point - centre).abs2() * precision for point in (s.linear_point, s.list_point)
    )
    # The same two in units of `gap`: a transmitter's distortion keeps the first small at any SNR.
    near, far = misfit * 8.0 / (snr + 1.0), log(1.0 + list_misfit * 4.0 / (snr + 1.0))
    log_snr, log_misfit = log(snr + 0.03) * 0.5, log(1.0 + misfit)
    near, present = _softsign(near * 0.25) * 4.0, cast(s.audible, dtype)
    own = [
        log(lost + 1e-4) * (1 / 3),
        log_snr,
        log(power * factor * s.gap + 0.03) * 0.5,
        log(s.energy / s.gap + present * 0.0) * 0.5,
        s.log_width,
        log_misfit,
        log(1.0 + list_misfit + s.log_width),
        log(s.dissent + 1e-3) * (1 / 3),
        near,
        far,
        present * lost * lost / (lost * lost + 1e-10),
    ]
    # Over all streams, these add up to log det(I + HᴴH·diag(v)) less roughly the rate.
    kept = (1.0 + precision * variance) / (1.0 + s.cavity.precision * variance)
    margin = log(variance * kept / (pivot * pivot * (1.0 + variance * 6.0 / s.gap)))
    informed = maximum(1.0 - cast(s.prior_variance, dtype) / s.energy, 0.0)
    averaged = s.log_width, misfit, near, far, log_snr, margin, informed
    return own, [s.log_evidence, present, *(where(s.audible, x, 0.0) for x in averaged)]


def vector_features(
    sums: Sequence[Number], log_typical: Number, effective: Number, num_paths: Number, ep: bool
) -> list[Number]:
    """The features that a vector's streams share, from the `sums` of their terms.

    `log_typical` is the log of the mean of exp(score) under the list's weights, and `effective` the
    number of paths that carry those weights.
    """
    log_evidence, count, *averaged = sums
    count = maximum(count, 1.0)
    width, misfit, near, far, log_snr, margin, informed = (x / count for x in averaged)
    log_probability = log_typical - log_evidence  # the posterior of a typical path
    below, above = maximum(-log_probability, 0.0), log(1.0 + maximum(log_probability, 0.0))
    return [
        log(1.0 + below),
        log(1.0 + below / count),
        above,
        log(effective),
        log(count),
        log(num_paths / count),
        width,
        log(1.0 + misfit),
        near,
        log(near + 0.02),
        far,
        log_snr,
        _signed_log(margin),
        informed * 2.0,
        count * 0.0 + float(ep),
    ]


def context(features: list[Number], weights: Any) -> tuple[Any, Number]:
    """What a vector's features add to its streams' hidden units, and what its priors leave open.

    The corrections fade with the latter. Under sure priors a loss on the a-posteriori LLRs cannot
    see the extrinsic ones, but a decoder does.
    """
    hidden = dense(features, weights, _STARTS[0], LAYERS[0][0], lambda x: x, None)
    return hidden, 1.0 - features[_INFORMED] * 0.5


def trust(own: list[Number], shared: Any, weights: Any, beta: Number) -> Blend:
    """The blend for a stream with the features `own`, from its `context` and its β."""
    (*features, gate), (bias, uncertainty) = own, shared
    hidden = dense(features, weights, _STARTS[1], LAYERS[1][0], _softsign, bias)
    hidden = dense(hidden, weights, _STARTS[2], LAYERS[2][0], _softsign, None)
    found = dense(hidden, weights, _STARTS[3], LAYERS[3][0], lambda x: x, None)
    odds = gate * exp(clip(found[0] * 3.0, -20.0, 20.0))
    listed, linear = odds * beta, 1.0 + odds * (1.0 - beta) * (1.0 - beta)
    norm = 1.0 / (listed + linear)
    scale = exp(clip(found[1], -20.0, 5.0) * gate * uncertainty * beta * 0.2)
    return Blend(listed * norm, linear * norm, scale, listed * norm * uncertainty * PRIOR_LEAK)
