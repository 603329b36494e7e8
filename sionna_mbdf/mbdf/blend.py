"""The blend of two estimates of a stream's probabilities: from the list of paths, and linear.

A short list misses hypotheses, and the linear estimate treats interference as Gaussian. A small
neural network weighs the two for each stream, from features of that stream and of its whole vector.
This is step 9 of `docs/algorithm.md`, whose symbols are used here. The code serves both engines.

Whatever the network's weights, a stream without interference gets the linear output, which is then
exact, and so does every stream at β = 0. `benchmarks/fit_blend.py` fits the weights, and must be
run again after any change to the features or the search. The factors and offsets in the features
only keep them finite and of order one.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..engines.elementwise import Number, cast, clip, dense, exp, log, maximum, where
from .equations import WIDE, Cavity

# The number of features that all streams of a vector share.
NUM_VECTOR_FEATURES = 15
# The number of features of each stream, without its gate.
NUM_STREAM_FEATURES = 10
# The number of terms that each stream adds to the sums from which the vector's features follow.
NUM_TERMS = 9
# The (outputs, inputs) of each dense layer, where "+ 1" is a bias. The first layer runs once per
# vector, and its output is the bias of the second. The others run once per stream.
LAYERS = ((16, NUM_VECTOR_FEATURES + 1), (16, NUM_STREAM_FEATURES), (8, 16 + 1), (2, 8 + 1))
# Where each layer starts in the flat array of weights, and the length of that array.
*_LAYER_STARTS, NUM_WEIGHTS = np.cumsum([0, *(rows * columns for rows, columns in LAYERS)]).tolist()
WEIGHTS_FILE = Path(__file__).with_name("blend_weights.txt")
FITTED_WEIGHTS = np.loadtxt(WEIGHTS_FILE, np.float32)
# A bit's own prior steers the search, so some of it leaks into the list's extrinsic LLR. At most
# this much is taken off again. A learned amount made iterative receivers lose more blocks.
PRIOR_LEAK = 0.4
# The index of 2·`prior_strength` in the result of `vector_features`.
_PRIOR_STRENGTH = 13


class Stream(NamedTuple):
    """What the linear estimate and the list say about one stream."""

    # In the layer's precision
    has_signal: Number  # whether its SNR reaches `plan.MIN_WINDOW_SNR`
    cavity: Cavity
    linear_point: Number  # the most probable point by the linear estimate
    list_point: Number  # its point in the best path
    minority_mass: Number  # the list's probability of any point other than `list_point`
    log_width: Number  # −log of the largest posterior probability: 0 if one point is certain
    log_evidence: Number  # its term in EP's estimate of the evidence; see `temper_cavity`
    dmin2: Number  # the squared distance between neighbouring points
    energy: Number  # the mean energy of the points
    # In float64
    prior_variance: Number  # under the prior that the user gave
    site_variance: Number  # v, which the linear estimate assumed: that of EP's site, if EP ran
    power: Number  # ‖h‖² after whitening
    error: Number  # A[k,k], the error variance of the linear estimate
    pivot: Number  # T[k,k], for the triangular factor with A = TᴴT


class Blend(NamedTuple):
    """How to combine the two estimates of one stream."""

    list_weight: Number
    linear_weight: Number
    scale: Number = 1.0  # the factor on the extrinsic LLRs
    leak: Number = 0.0  # how much a very sure prior has leaked into them

    def mix(self, list_mass: Number, linear_mass: Number) -> Number:
        """The probability of a bit's value or of a symbol, from its two estimates."""
        return list_mass * self.list_weight + linear_mass * self.linear_weight

    def correct(self, extrinsic: Number, prior: Number) -> Number:
        """Scale an extrinsic LLR or logit, and take off what its `prior` has leaked into it."""
        extrinsic = extrinsic * self.scale
        return extrinsic if prior is None else extrinsic - prior / (abs(prior) + 4.0) * self.leak


def tempering_factor(precision: Number, variance: Number, beta: Number) -> Number:
    """βA/q, by which β < 1 scales the log-likelihoods in a path's score. It is 1 at β = 1."""
    return beta / (beta + (1.0 - beta) * (1.0 + precision * variance))


def temper_cavity(cavity: Cavity, variance: Number, beta: Number) -> Cavity:
    """The cavity with its precision scaled by `tempering_factor`, to match the scores.

    A stream's `log_evidence` is the log of this likelihood's mean over the points, less
    `log_gaussian`. The sum over the streams is EP's estimate of log Σ exp(score) over all vectors.
    """
    return Cavity(
        cavity.centre, cavity.precision * tempering_factor(cavity.precision, variance, beta)
    )


def log_gaussian(cavity: Cavity, mean: Number, variance: Number) -> Number:
    """log E[exp(−precision·|x − centre|²)] for a complex Gaussian x."""
    offset = cavity.centre if mean is None else cavity.centre - mean
    spread = 1.0 + cavity.precision * variance
    return -log(spread) - offset.abs2() * (cavity.precision / spread)


def _signed_log(x: Number) -> Number:
    return where(x < 0.0, -log(1.0 + maximum(-x, 0.0)), log(1.0 + maximum(x, 0.0)))


def _softsign(x: Number) -> Number:
    return x / (abs(x) + 1.0)


def stream_features(s: Stream, beta: Number, dtype: str) -> tuple[list[Number], list[Number]]:
    """Two lists: the stream's features with its gate last, and its terms for `vector_features`.

    The gate is 0 for a stream without signal or without interference, and otherwise 1. It switches
    the list off. All distances and SNRs are scaled by `tempering_factor`.
    """
    # The share of the stream's SNR that the linear estimate loses to interference.
    energy = cast(s.energy, WIDE)
    snr_loss = (s.power - 1.0 / s.error + 1.0 / s.site_variance) * energy / (s.power * energy + 1.0)
    snr_loss = maximum(cast(snr_loss, dtype), 0.0)
    variance, power, pivot = (cast(x, dtype) for x in (s.site_variance, s.power, s.pivot))
    factor = tempering_factor(s.cavity.precision, variance, beta)
    centre, precision = s.cavity.centre, s.cavity.precision * factor
    snr = precision * s.dmin2
    # The squared distances of the two decisions from the cavity's centre, over its variance.
    misfit, list_misfit = (
        (point - centre).abs2() * precision for point in (s.linear_point, s.list_point)
    )
    # The same over `dmin2`. Under transmitter distortion, these stay small at high SNR too.
    linear_distance, list_distance = (
        misfit * 8.0 / (snr + 1.0),
        log(1.0 + list_misfit * 4.0 / (snr + 1.0)),
    )
    log_snr, log_misfit = log(snr + 0.03) * 0.5, log(1.0 + misfit)
    linear_distance, active = _softsign(linear_distance * 0.25) * 4.0, cast(s.has_signal, dtype)
    features = [
        log(snr_loss + 1e-4) * (1 / 3),
        log_snr,
        log(power * factor * s.dmin2 + 0.03) * 0.5,
        log(s.energy / s.dmin2 + active * 0.0) * 0.5,
        s.log_width,
        log_misfit,
        log(1.0 + list_misfit + s.log_width),
        log(s.minority_mass + 1e-3) * (1 / 3),
        linear_distance,
        list_distance,
        active * snr_loss * snr_loss / (snr_loss * snr_loss + 1e-10),
    ]
    # Over all streams, these add up to log det(I + HᴴH·diag(v)) less roughly the rate: the
    # margin of the channel's capacity.
    kept = (1.0 + precision * variance) / (1.0 + s.cavity.precision * variance)
    margin = log(variance * kept / (pivot * pivot * (1.0 + variance * 6.0 / s.dmin2)))
    # 0 without a prior, and 1 under a prior that is certain.
    prior_strength = maximum(1.0 - cast(s.prior_variance, dtype) / s.energy, 0.0)
    averaged = s.log_width, misfit, linear_distance, list_distance, log_snr, margin, prior_strength
    return features, [s.log_evidence, active, *(where(s.has_signal, x, 0.0) for x in averaged)]


def vector_features(
    sums: Sequence[Number],
    log_typical: Number,
    effective_paths: Number,
    num_paths: Number,
    ep: bool,
) -> list[Number]:
    """The features that a vector's streams share, from the `sums` of their terms.

    `log_typical` is log Σ wᵢ·exp(scoreᵢ), for the normalised weights wᵢ of the distinct paths.
    `effective_paths` is their effective sample size, 1/Σwᵢ². `ep` says whether EP ran.
    """
    log_evidence, count, *averaged = sums
    count = maximum(count, 1.0)
    width, misfit, linear_distance, list_distance, log_snr, margin, prior_strength = (
        x / count for x in averaged
    )
    log_probability = log_typical - log_evidence  # log-posterior of a typical listed path
    below, above = maximum(-log_probability, 0.0), log(1.0 + maximum(log_probability, 0.0))
    return [
        log(1.0 + below),
        log(1.0 + below / count),
        above,
        log(effective_paths),
        log(count),
        log(num_paths / count),
        width,
        log(1.0 + misfit),
        linear_distance,
        log(linear_distance + 0.02),
        list_distance,
        log_snr,
        _signed_log(margin),
        prior_strength * 2.0,
        count * 0.0 + float(ep),
    ]


def vector_context(features: list[Number], weights: Any) -> tuple[Any, Number]:
    """What the streams of a vector share: the first layer's output, and 1 − `prior_strength`.

    The scale and the leak fade with the latter. Under strong priors, the training loss hardly sees
    the extrinsic LLRs and could not fit them, yet a decoder depends on them.
    """
    hidden = dense(features, weights, _LAYER_STARTS[0], LAYERS[0][0], lambda x: x, None)
    return hidden, 1.0 - features[_PRIOR_STRENGTH] * 0.5


def blend_weights(gated_features: list[Number], shared: Any, weights: Any, beta: Number) -> Blend:
    """Run the network for one stream. `shared` comes from `vector_context`.

    The two outputs set the odds of the list against the linear estimate, and the LLRs' scale.
    """
    (*features, gate), (bias, uncertainty) = gated_features, shared
    hidden = dense(features, weights, _LAYER_STARTS[1], LAYERS[1][0], _softsign, bias)
    hidden = dense(hidden, weights, _LAYER_STARTS[2], LAYERS[2][0], _softsign, None)
    outputs = dense(hidden, weights, _LAYER_STARTS[3], LAYERS[3][0], lambda x: x, None)
    odds = gate * exp(clip(outputs[0] * 3.0, -20.0, 20.0))
    list_share, linear_share = odds * beta, 1.0 + odds * (1.0 - beta) * (1.0 - beta)
    norm = 1.0 / (list_share + linear_share)
    scale = exp(clip(outputs[1], -20.0, 5.0) * gate * uncertainty * beta * 0.2)
    return Blend(
        list_share * norm, linear_share * norm, scale, list_share * norm * uncertainty * PRIOR_LEAK
    )
