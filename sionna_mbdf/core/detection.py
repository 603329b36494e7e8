"""The multi-branch detector from sufficient statistics to output."""

from dataclasses import dataclass, replace

from keras import ops

from ..backend import Tensor
from . import branches, lanes, linear, paths, pooling, refine
from .alphabet import Alphabet
from .linear import Statistics
from .readout import Readout, finite

# Below this β the scores of all paths tie to rounding, and the linear decision is used.
_LEAST_BETA = 1e-3


@dataclass(frozen=True)
class Search:
    """The options of `MBDFDetector` that shape the computation."""

    num_candidates: int
    num_stages: int
    list_weight: float | None
    soft_feedback: bool | None

    def for_size(self, num_antennas: int, num_streams: int) -> "Search":
        """The options with `soft_feedback` settled: by default, on where other work dwarfs it."""
        if self.soft_feedback is not None:
            return self
        tall = num_streams > 1 and num_antennas >= 2 * num_streams
        return replace(self, soft_feedback=tall or num_streams > 8)


def detect(
    known: Statistics,
    prior: Tensor | None,
    beta: Tensor,
    order: Tensor | None,
    alphabet: Alphabet,
    search: Search,
    readout: Readout,
) -> Tensor:
    """Detect with `beta` [L] in float64 and `order` [L,K] (`None`: the default rule)."""
    dtype, num_streams = readout.dtype, len(known.matched)
    tables, gaussian = readout.beliefs(alphabet, prior, known.matched.re)
    estimate = linear.posterior(known, gaussian)
    steps = branches.factorise(estimate, beta, order)
    found = paths.search(estimate, steps, beta, alphabet, tables, search.num_candidates, dtype)
    top_beta = ops.max(beta, axis=0)  # equal values share its gradient, in every mode
    streams = [step.stream[0] for step in steps]
    for stage in range(1, search.num_stages):
        sweep = streams[::-1] if stage % 2 else streams
        found = refine.add_stage(
            found, known, sweep, top_beta, alphabet, tables, search.num_candidates, dtype
        )
    seen = linear.evidence(estimate, dtype)
    if readout.hard:
        best = paths.Packing(num_streams, alphabet.num_bits).unpack(paths.best_words(found))
        codes = ops.where(top_beta < _LEAST_BETA, alphabet.decide(seen, tables).code, best)
        return readout.decisions(alphabet, codes)

    valid = finite(estimate.shift.abs2())
    if search.soft_feedback:
        sweep = streams[1:] + streams[:1]  # strongest first: the first branch starts weakest
        seen = refine.feed_back_softly(estimate, sweep, top_beta, alphabet, tables, dtype)
    snr = ops.cast(known.gram.diagonal(), dtype) * alphabet.reach(search.num_candidates)
    if search.list_weight is None:
        found = pooling.without_silent(found, alphabet, lanes.stored(snr))
    pooled = pooling.pool(found, alphabet, num_streams, readout.bits, readout.summed, dtype)
    if search.list_weight is not None:
        blend = pooling.Blend(search.list_weight, 1.0 - search.list_weight, 1.0)
    elif num_streams == 1:  # without interference the linear detector is exact
        blend = pooling.Blend(0.0, 1.0, 1.0)
    else:
        top_beta = ops.cast(top_beta, dtype)
        blend = pooling.trust(pooled.log_listed, snr, top_beta, bool(search.soft_feedback))
    both = zip(pooled.masses, readout.masses(alphabet, seen, tables), strict=True)
    masses = [listed * blend.listed + plain * blend.linear for listed, plain in both]
    return readout.soft(readout.logits(masses, prior) * blend.scale, prior, valid)
