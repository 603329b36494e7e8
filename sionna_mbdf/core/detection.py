"""The multi-branch detector from sufficient statistics to output."""

from dataclasses import asdict

from keras import ops

from ..backend import Tensor
from ..plan import LEAST_BETA, Plan, Search
from . import blend, branches, guide, lanes, linear, paths, pooling, refine, survivors
from .alphabet import Alphabet, Tables
from .linear import Posterior, Statistics
from .mixed import MixedReadout
from .paths import Paths
from .readout import Readout, finite


def detect(
    known: Statistics,
    prior: Tensor | None,
    beta: Tensor,
    order: Tensor | None,
    alphabet: Alphabet,
    plan: Plan,
) -> Tensor:
    """Detect with `beta` [L] in float64 and `order` [L,K] (`None`: the rule of the plan)."""
    readout, dtype = Readout(**asdict(plan.output.behind_decisions())), plan.output.dtype
    if alphabet.sizes is not None:
        readout = MixedReadout.of(readout, alphabet)
        prior = readout.padded(prior)
    tables, gaussian = readout.beliefs(alphabet, prior, known.matched.re)
    top_beta = ops.max(beta, axis=0)  # equal values share its gradient, in every mode
    beta, top_beta = (lanes.in_every_lane(x, known.gram.re) for x in (beta, top_beta))
    if plan.search.soft_feedback:
        estimate = guide.guided(known, gaussian, top_beta, alphabet, tables, dtype)
    else:
        estimate = linear.posterior(known, gaussian)
    found = _search(known, estimate, beta, order, alphabet, tables, plan)
    if readout.hard:
        seen = linear.evidence(estimate, dtype)
        best = paths.Packing(len(known.matched), alphabet.num_bits).unpack(paths.best_words(found))
        codes = ops.where(top_beta < LEAST_BETA, alphabet.decide(seen, tables).code, best)
        return readout.decisions(alphabet, codes)
    masses, scale = _weigh(known, found, estimate, top_beta, alphabet, tables, plan.search, readout)
    soft = readout.soft(readout.logits(masses, prior) * scale, prior, finite(estimate.shift.abs2()))
    return readout.decided(soft) if plan.output.hard else soft


def _search(
    known: Statistics,
    estimate: Posterior,
    beta: Tensor,
    order: Tensor | None,
    alphabet: Alphabet,
    tables: Tables,
    plan: Plan,
) -> Paths:
    search, dtype = plan.search, plan.output.dtype
    if order is None:
        weakness = estimate.error if search.first == "weakest" else -estimate.error
        order = branches.weakest(weakness, beta.shape[0])[:, None]
    steps = branches.factorise(estimate, beta, order)

    def follow(which: slice, limit: int | None) -> Paths:
        own = [step.of(which) for step in steps]
        positions = paths.Positions(estimate, own, beta[which], alphabet, tables, dtype)
        if limit is None:
            return paths.follow(positions, search.num_candidates)
        return survivors.follow(positions, search.num_candidates, limit, plan.geometry.num_children)

    if search.last_survivors is None:
        found = follow(slice(None), search.num_survivors)
    else:
        found = paths.joined(
            [follow(slice(-1), None), follow(slice(-1, None), search.last_survivors)]
        )
    streams, top_beta = [step.stream[0] for step in steps], ops.max(beta, axis=0)
    for stage in range(1, search.num_stages):
        sweep = streams[::-1] if stage % 2 else streams
        found = refine.add_stage(
            found, known, sweep, top_beta, alphabet, tables, search.num_candidates, dtype
        )
    return found


def _weigh(
    known: Statistics,
    found: Paths,
    estimate: Posterior,
    beta: Tensor,
    alphabet: Alphabet,
    tables: Tables,
    search: Search,
    readout: Readout,
) -> tuple[list[Tensor], Tensor]:
    """The blended masses, and the scale for their logits."""
    dtype, seen = readout.dtype, linear.evidence(estimate, readout.dtype)
    power = ops.cast(known.gram.diagonal(), dtype)
    snr = power * alphabet.reach(search.num_candidates)
    if search.list_weight is None:
        found = pooling.without_silent(found, alphabet, snr)
    pooled = pooling.pool(found, alphabet, len(known.matched), readout.bits, readout.summed, dtype)
    if search.list_weight is None:
        beta = ops.cast(beta, dtype)
        log_total = lanes.total(blend.log_totals(seen, estimate.prior, beta, alphabet, tables))
        powers = power * alphabet.energy, seen.precision * alphabet.energy
        shares = blend.trust(pooled.log_typical - log_total, *powers, snr, beta)
    else:
        shares = blend.Blend(search.list_weight, 1.0 - search.list_weight, 1.0)
    both = zip(pooled.masses, readout.masses(alphabet, seen, tables), strict=True)
    return [listed * shares.listed + plain * shares.linear for listed, plain in both], shares.scale
