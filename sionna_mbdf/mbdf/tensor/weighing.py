"""The inputs of the blend: the list's and the linear probabilities, and the network's features."""

import math
from typing import Any, NamedTuple

from keras import ops

from ... import backend
from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.steps import step
from .. import blend, plan
from . import linear, pooling
from .alphabet import Alphabet, Tables
from .linear import Gaussian, Posterior, Statistics
from .paths import Packing, Paths, best_words
from .readout import Readout


class Summary(NamedTuple):
    """Masses (see `pooling`), and the network's features unless `list_weight` is fixed."""

    list_masses: list[Tensor]
    linear_masses: list[Tensor]
    of_streams: Any = None
    of_vector: Any = None


def summarise(
    stats: Statistics,
    prior: Gaussian,
    estimate: Posterior,
    paths: Paths,
    beta: Tensor,
    alphabet: Alphabet,
    tables: Tables,
    search: plan.Search,
    readout: Readout,
) -> Summary:
    """Compute the inputs of the blend. `beta` [K or 1] is the branches' common feedback weight."""
    dtype, size, power = readout.dtype, len(stats.matched), stats.gram.diagonal()
    cavity = linear.cavity(estimate, dtype)
    snr = ops.cast(power, dtype) * alphabet.reach(search.num_candidates)
    if search.list_weight is None:
        paths = pooling.drop_silent_streams(paths, alphabet, snr)
    pooled = pooling.pool(paths, alphabet, size, readout.bits, readout.summed, dtype)
    masses = pooled.masses, readout.masses(alphabet, cavity, tables)
    if search.list_weight is not None:
        return Summary(*masses)
    sites = estimate.prior
    mean = None if sites.mean is None else sites.mean.cast(dtype)
    variance = ops.cast(sites.variance, dtype)
    logits = alphabet.logits(blend.temper_cavity(cavity, variance, beta), tables)
    log_sum = alphabet.log_sum(logits)
    points = log_sum - math.log(alphabet.size) if tables is None else log_sum
    best = Packing(size, alphabet.num_bits).unpack(best_words(paths))
    stream = blend.Stream(
        snr >= plan.MIN_WINDOW_SNR,
        cavity,
        alphabet.decide(cavity, tables).point,
        alphabet.from_code(best, None).point,
        pooled.minority_mass,
        log_sum - sum(map(lanes.largest, logits)),
        points - blend.log_gaussian(cavity, mean, variance),
        backend.constant(alphabet.dmin2, dtype, snr),
        backend.constant(alphabet.energy, dtype, snr),
        prior.variance,
        sites.variance,
        power,
        estimate.error,
        estimate.pivots,
    )
    stream_features, terms = step(blend.stream_features)(step(lambda x: x)(stream), beta, dtype)
    of_list = (
        pooled.log_typical,
        pooled.effective_paths,
        backend.constant(paths.score.shape[0], dtype, snr),
    )
    sums = [lanes.total(term) for term in terms]
    return Summary(
        *masses, stream_features, blend.vector_features(sums, *of_list, bool(search.soft_feedback))
    )
