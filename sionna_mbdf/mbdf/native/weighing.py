"""The list beside the linear estimate: their probabilities, and the features for the blend."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...engines.simd import (
    Array,
    Value,
    any_lane,
    cast,
    differentiating,
    loop,
    scratch,
    tabulate,
    var,
    when,
)
from .. import blend, plan
from . import linear, pooling
from .alphabet import Alphabet
from .linear import Gaussian, Posterior, Statistics
from .paths import Paths


class Summary(NamedTuple):
    """Probabilities [K,n] of bit values or codes, and the features for a learned blend."""

    listed: Array
    linear: Array
    of_streams: Array
    of_vector: Any

    def of_stream(self, k: Value) -> list[Value]:
        """The features of one stream."""
        return [self.of_streams[k, i] for i in range(self.of_streams.shape[1])]


def summarise(
    stats: Statistics,
    prior: Gaussian,
    estimate: Posterior,
    found: Paths,
    stream_beta: Callable[[Value], Value],
    alphabet: Alphabet,
    options: plan.Plan,
) -> Summary:
    """Pool the paths, whose words lose their silent streams."""
    search, form, size, dtype = options.search, options.output, found.num_streams, alphabet.dtype
    learned, width = (
        search.list_weight is None,
        2 * alphabet.num_bits if form.bits else alphabet.size,
    )
    power = tabulate(size, lambda k: cast(stats.gram[k, k].re, dtype))
    snr = tabulate(size, lambda k: power[k] * alphabet.reach(k, search.num_candidates))
    silent = pooling.without_silent(found, alphabet, snr) if learned else 0.0
    pool = pooling.Pool(found, alphabet, form.summed)
    listed, plain = (scratch((size, width), dtype) for _ in range(2))
    features = scratch((size, blend.NUM_STREAM_FEATURES + 1), dtype)
    sums = [var(0.0, dtype) for _ in range(blend.NUM_TERMS)]
    for k in loop(size):
        choices, cavity = alphabet.of(k), linear.cavity(estimate, k, dtype)
        weights = choices.weights(cavity)
        (choices.bit_masses if form.bits else choices.code_masses)(weights, form.summed, plain[k])
        (pool.bit_masses if form.bits else pool.code_masses)(k, listed[k])
        if not learned:
            continue
        beta = cast(stream_beta(k), dtype)
        mean, variance = estimate.prior.mean(k, dtype), cast(estimate.prior.variance(k), dtype)
        log_top, log_width = var(choices.log_top(weights)), var(choices.log_width(weights))
        with when(differentiating() or any_lane(beta < 1.0)):
            tempered = choices.weights(blend.tempered(cavity, variance, beta))
            log_top.set(choices.log_top(tempered))
            log_width.set(choices.log_width(tempered))
        stream = blend.Stream(
            snr[k] >= plan.SILENT,
            cavity,
            choices.decide(cavity).point,
            choices.from_code(found.code(pool.best, k)).point,
            pool.dissent(k),
            log_width,
            log_top + log_width - blend.log_gaussian(cavity, mean, variance),
            cast(alphabet.gap(k), dtype),
            cast(alphabet.energy(k), dtype),
            cast(prior.variance(k), linear.WIDE),
            cast(estimate.prior.variance(k), linear.WIDE),
            stats.gram[k, k].re,
            estimate.error[k],
            estimate.factor[k, k].re,
        )
        own, terms = blend.stream_features(stream, beta, dtype)
        for i, feature in enumerate(own):
            features[k, i] = feature
        for sum_, term in zip(sums, terms, strict=True):
            sum_ += term
    of_list = pool.log_typical + silent, pool.effective, cast(found.count, dtype)
    of_vector = blend.vector_features(sums, *of_list, bool(search.soft_feedback))
    return Summary(listed, plain, features, of_vector)
