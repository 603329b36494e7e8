"""The list beside the linear estimate: their probabilities, and the features for the blend."""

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
    """Masses (see `pooling`), and the features of `blend`, unless it is fixed."""

    listed: list[Tensor]
    linear: list[Tensor]
    of_streams: Any = None
    of_vector: Any = None


def summarise(
    stats: Statistics,
    prior: Gaussian,
    estimate: Posterior,
    found: Paths,
    beta: Tensor,
    alphabet: Alphabet,
    tables: Tables,
    search: plan.Search,
    readout: Readout,
) -> Summary:
    """Pool the paths. `beta` [K or 1] is the feedback weight outside the branches."""
    dtype, size, power = readout.dtype, len(stats.matched), stats.gram.diagonal()
    cavity = linear.cavity(estimate, dtype)
    snr = ops.cast(power, dtype) * alphabet.reach(search.num_candidates)
    if search.list_weight is None:
        found = pooling.without_silent(found, alphabet, snr)
    pooled = pooling.pool(found, alphabet, size, readout.bits, readout.summed, dtype)
    masses = pooled.masses, readout.masses(alphabet, cavity, tables)
    if search.list_weight is not None:
        return Summary(*masses)
    sites = estimate.prior
    mean = None if sites.mean is None else sites.mean.cast(dtype)
    variance = ops.cast(sites.variance, dtype)
    logits = alphabet.logits(blend.tempered(cavity, variance, beta), tables)
    log_sum = alphabet.log_sum(logits)
    points = log_sum - math.log(alphabet.size) if tables is None else log_sum
    best = Packing(size, alphabet.num_bits).unpack(best_words(found))
    stream = blend.Stream(
        snr >= plan.SILENT,
        cavity,
        alphabet.decide(cavity, tables).point,
        alphabet.from_code(best, None).point,
        pooled.dissent,
        log_sum - sum(map(lanes.largest, logits)),
        points - blend.log_gaussian(cavity, mean, variance),
        backend.constant(alphabet.gap, dtype, snr),
        backend.constant(alphabet.energy, dtype, snr),
        prior.variance,
        sites.variance,
        power,
        estimate.error,
        estimate.pivots,
    )
    own, terms = step(blend.stream_features)(step(lambda x: x)(stream), beta, dtype)
    of_list = (
        pooled.log_typical,
        pooled.effective,
        backend.constant(found.score.shape[0], dtype, snr),
    )
    sums = [lanes.total(term) for term in terms]
    return Summary(*masses, own, blend.vector_features(sums, *of_list, bool(search.soft_feedback)))
