"""Soft feedback by expectation propagation (EP), which steers the branches.

Each stream's prior is replaced by a Gaussian *site*, such that the linear estimate has the mean and
the variance of the stream's discrete posterior. The sites cancel out of a finished path's score.
"""

from ... import backend
from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.steps import step
from .. import equations, plan
from . import linear
from .alphabet import Alphabet, Tables
from .linear import WIDE, Gaussian, Posterior, Statistics


def posterior(
    stats: Statistics, prior: Gaussian, beta: Tensor, alphabet: Alphabet, tables: Tables, dtype: str
) -> Posterior:
    """The linear estimate under the sites, which start at `prior`; β = 0 leaves them there."""
    dmin2 = backend.constant(alphabet.dmin2, WIDE, beta)
    power, sites = stats.gram.diagonal(), prior
    for _ in range(plan.EP_ITERATIONS):
        estimate = linear.posterior(stats, sites, whole=False)
        cavity = linear.cavity(estimate, dtype)
        moments = alphabet.moments(alphabet.logits(cavity, tables))
        misfit = lanes.total(equations.ep_misfit(cavity, moments[0])) / len(estimate.shift)
        floor = equations.ep_floor(cavity, misfit, power, dmin2, prior.variance)
        update = step(equations.ep_site)
        sites = Gaussian(*update(sites, cavity, moments, floor, estimate.error, beta))
    return linear.posterior(stats, sites)
