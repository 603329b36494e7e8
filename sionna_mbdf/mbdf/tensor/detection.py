"""The multi-branch detector from sufficient statistics to output."""

from dataclasses import asdict
from typing import NamedTuple

from keras import ops

from ... import backend
from ...backend import Tensor
from ...engines.tensor.steps import step
from .. import equations
from ..blend import Blend, blend_weights, vector_context
from ..plan import MIN_BETA, Plan, Search
from . import branches, ep, linear, paths, refine, survivors, weighing
from .alphabet import Alphabet, Tables
from .linear import Posterior, Statistics
from .mixed import MixedReadout
from .paths import Paths
from .readout import Readout, finite


class Feedback(NamedTuple):
    """β in float64. The first axis counts the streams, or has the size 1."""

    distortion: Tensor  # see `equations.distortion`
    common: Tensor  # the feedback weight outside the branches: see `equations.common_beta`
    branches: Tensor  # [K or 1,L]


@step
def _feedback(theta: Tensor, search: Search, num_branches: int) -> Feedback:
    theta = ops.cast(theta, equations.WIDE)
    theta = theta[None] if len(theta.shape) == 3 else ops.swapaxes(theta, 0, 1)
    beta = equations.common_beta(lambda f: ops.mean(f(theta), axis=1, keepdims=True))
    by_branch = beta if search.merged else equations.beta(theta)
    by_branch = ops.broadcast_to(by_branch, (theta.shape[0], num_branches, 1, 1))
    branches, beta = equations.branch_beta(by_branch, beta, search), beta[:, 0]
    return Feedback(equations.distortion(beta), equations.branch_beta(beta, beta, search), branches)


def detect(
    stats: Statistics,
    alphabet: Alphabet,
    plan: Plan,
    num_branches: int,
    theta: Tensor,
    llr_scale: Tensor,
    blend: Tensor,
    prior: Tensor | None = None,
    order: Tensor | None = None,
) -> Tensor:
    """Detect with the weight `theta` [L], [1,K] or [L,K], and the `blend`'s network.

    Without an `order` [L,K], the branches follow the rule of the plan.
    """
    readout, dtype = Readout(**asdict(plan.output.before_decision())), plan.output.dtype
    if alphabet.sizes is not None:
        readout = MixedReadout.of(readout, alphabet)
        prior = readout.pad_prior(prior)
    tables, beliefs = readout.beliefs(alphabet, prior, stats.matched.re)
    beta = _feedback(theta, plan.search, num_branches)
    if not plan.search.is_plain:
        energy = backend.constant(alphabet.energy, equations.WIDE, theta)
        stats = linear.with_distortion(stats, beta.distortion * energy)
    gaussian = linear.inflate_variance(stats, beliefs, alphabet.energy, beta.common)
    if plan.search.soft_feedback:
        estimate = ep.posterior(stats, gaussian, beta.common, alphabet, tables, dtype)
    else:
        estimate = linear.posterior(stats, gaussian)
    path_list = _search(stats, estimate, beta, order, alphabet, tables, plan)
    if readout.hard:
        cavity = linear.cavity(estimate, dtype)
        best = paths.Packing(len(stats.matched), alphabet.num_bits).unpack(
            paths.best_words(path_list)
        )
        codes = ops.where(beta.common < MIN_BETA, alphabet.decide(cavity, tables).code, best)
        return readout.decisions(alphabet, codes)
    common = ops.cast(beta.common, dtype)
    arguments = stats, beliefs, estimate, path_list, common, alphabet, tables, plan.search, readout
    summary, fixed = weighing.summarise(*arguments), plan.search.list_weight
    if fixed is None:
        network = ops.cast(blend[:, 0, 0], dtype)
        shared = step(vector_context)(summary.of_vector, network)
        shares = step(blend_weights)(summary.of_streams, shared, network, common)
    else:
        shares = Blend(fixed, 1.0 - fixed)
    logits = readout.logits(
        list(map(shares.mix, summary.list_masses, summary.linear_masses)), prior
    )
    logits = shares.correct(
        logits, None if prior is None else ops.swapaxes(readout.limit_prior(prior), 0, 1)
    )
    soft = readout.soft(logits * ops.cast(llr_scale, dtype), prior, finite(estimate.shift.abs2()))
    return readout.hard_output(soft) if plan.output.hard else soft


def _search(
    stats: Statistics,
    estimate: Posterior,
    beta: Feedback,
    order: Tensor | None,
    alphabet: Alphabet,
    tables: Tables,
    plan: Plan,
) -> Paths:
    search, dtype, count = plan.search, plan.output.dtype, beta.branches.shape[1]
    if order is None:
        weakness = estimate.error if search.first == "weakest" else -estimate.error
        order = branches.weakest(weakness, count)[:, None]
    steps = branches.factorise(estimate, beta.branches, order, search.num_weakest)

    def search_branches(which: slice, limit: int | None) -> Paths:
        selected = [place.of(which) for place in steps]
        positions = paths.Positions(estimate, selected, alphabet, tables, dtype)
        if limit is None:
            return paths.search_branches(positions, search.num_candidates)
        return survivors.search_branches(positions, plan, limit)

    if search.extra_survivors is None:
        path_list = search_branches(slice(None), search.num_survivors)
    else:
        extra = search.extra_branch(count)
        lists = [search_branches(slice(extra, extra + 1), search.extra_survivors)]
        if count > 1:
            lists.insert(
                extra == 0, search_branches(slice(1, None) if extra == 0 else slice(-1), None)
            )
        path_list = paths.concatenate(lists)
    streams = [place.stream[0] for place in steps]
    for stage in range(1, search.num_stages):
        sweep = streams[::-1] if stage % 2 else streams
        path_list = refine.add_stage(
            path_list, stats, sweep, beta.common, alphabet, tables, search.num_candidates, dtype
        )
    return path_list
