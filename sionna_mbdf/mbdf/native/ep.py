"""Soft feedback by expectation propagation (EP), which steers the branches."""

from collections.abc import Callable
from typing import Any

from ...engines.simd import Value, cast, loop, scratch, var, when
from .. import equations, plan
from . import linear
from .alphabet import Alphabet
from .linear import WIDE, Gaussian, Posterior, Statistics


def posterior(
    stats: Statistics, prior: Gaussian, beta: Callable[..., Value], alphabet: Alphabet
) -> Posterior:
    """The linear estimate under Gaussian sites for the streams, which start at `prior`."""
    size = stats.matched.shape[0]
    means, variances = scratch(size, WIDE, complex=True), scratch(size, WIDE)
    for k in loop(size):
        means[k] = 0.0 if prior.means is None else prior.means[k]
        variances[k] = prior.variance(k)
    for iteration in loop(plan.EP_ITERATIONS + 1):
        estimate = linear.posterior(stats, Gaussian(means, variances))
        with when(iteration < plan.EP_ITERATIONS):
            _update(estimate, stats, prior, beta, alphabet)
    return estimate


def _update(
    estimate: Posterior,
    stats: Statistics,
    prior: Gaussian,
    beta: Callable[..., Value],
    alphabet: Alphabet,
) -> None:
    """Move the sites of an `estimate`, in place."""
    sites: Any = estimate.prior
    (means, variances), dtype, size = sites, alphabet.dtype, stats.matched.shape[0]
    centres, wanted_means = (scratch(size, dtype, complex=True) for _ in range(2))
    precisions, wanted_variances, misfit = (
        scratch(size, dtype),
        scratch(size, dtype),
        var(0.0, WIDE),
    )
    for k in loop(size):
        centres[k], precisions[k] = cavity = linear.cavity(estimate, k, dtype)
        wanted_means[k], wanted_variances[k] = moments = alphabet.of(k).moments(cavity)
        misfit += equations.ep_misfit(cavity, moments[0])
    mean_misfit = misfit / cast(size, WIDE)
    for k in loop(size):
        cavity = equations.Cavity(centres[k], precisions[k])
        power, dmin2 = stats.gram[k, k].re, cast(alphabet.dmin2(k), WIDE)
        floor = equations.ep_floor(cavity, mean_misfit, power, dmin2, prior.variance(k))
        site, moments = (means[k], variances[k]), (wanted_means[k], wanted_variances[k])
        means[k], variances[k] = equations.ep_site(
            site, cavity, moments, floor, estimate.error[k], beta(k)
        )
