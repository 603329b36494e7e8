"""The inputs of the blend: the list's and the linear probabilities, and the network's features."""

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

    list_masses: Array
    linear_masses: Array
    of_streams: Array
    of_vector: Any

    def of_stream(self, k: Value) -> list[Value]:
        """The features of one stream."""
        return [self.of_streams[k, i] for i in range(self.of_streams.shape[1])]


def summarise(
    stats: Statistics,
    prior: Gaussian,
    estimate: Posterior,
    paths: Paths,
    stream_beta: Callable[[Value], Value],
    alphabet: Alphabet,
    options: plan.Plan,
) -> Summary:
    """Compute the inputs of the blend. This zeroes the codes of silent streams in `paths`."""
    search, form, size, dtype = options.search, options.output, paths.num_streams, alphabet.dtype
    learned, width = (
        search.list_weight is None,
        2 * alphabet.num_bits if form.bits else alphabet.size,
    )
    power = tabulate(size, lambda k: cast(stats.gram[k, k].re, dtype))
    snr = tabulate(size, lambda k: power[k] * alphabet.reach(k, search.num_candidates))
    score_offset = pooling.drop_silent_streams(paths, alphabet, snr) if learned else 0.0
    pool = pooling.Pool(paths, alphabet, form.summed)
    list_masses, linear_masses = (scratch((size, width), dtype) for _ in range(2))
    features = scratch((size, blend.NUM_STREAM_FEATURES + 1), dtype)
    sums = [var(0.0, dtype) for _ in range(blend.NUM_TERMS)]
    for k in loop(size):
        choices, cavity = alphabet.of(k), linear.cavity(estimate, k, dtype)
        weights = choices.weights(cavity)
        (choices.bit_masses if form.bits else choices.code_masses)(
            weights, form.summed, linear_masses[k]
        )
        (pool.bit_masses if form.bits else pool.code_masses)(k, list_masses[k])
        if not learned:
            continue
        beta = cast(stream_beta(k), dtype)
        mean, variance = estimate.prior.mean(k, dtype), cast(estimate.prior.variance(k), dtype)
        log_top, log_width = var(choices.log_top(weights)), var(choices.log_width(weights))
        with when(differentiating() or any_lane(beta < 1.0)):
            tempered = choices.weights(blend.temper_cavity(cavity, variance, beta))
            log_top.set(choices.log_top(tempered))
            log_width.set(choices.log_width(tempered))
        stream = blend.Stream(
            snr[k] >= plan.MIN_WINDOW_SNR,
            cavity,
            choices.decide(cavity).point,
            choices.from_code(paths.code(pool.best, k)).point,
            pool.minority_mass(k),
            log_width,
            log_top + log_width - blend.log_gaussian(cavity, mean, variance),
            cast(alphabet.dmin2(k), dtype),
            cast(alphabet.energy(k), dtype),
            cast(prior.variance(k), linear.WIDE),
            cast(estimate.prior.variance(k), linear.WIDE),
            stats.gram[k, k].re,
            estimate.error[k],
            estimate.factor[k, k].re,
        )
        stream_features, terms = blend.stream_features(stream, beta, dtype)
        for i, feature in enumerate(stream_features):
            features[k, i] = feature
        for sum_, term in zip(sums, terms, strict=True):
            sum_ += term
    of_list = pool.log_typical + score_offset, pool.effective_paths, cast(paths.count, dtype)
    of_vector = blend.vector_features(sums, *of_list, bool(search.soft_feedback))
    return Summary(list_masses, linear_masses, features, of_vector)
