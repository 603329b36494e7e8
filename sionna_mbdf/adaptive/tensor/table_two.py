"""Steps 5 to 7 of Table II: the published detector's filters, by one alternation per slot.

(28) is w = R̂⁻¹Q̂·(δ + f), so R̂⁻¹Q̂ takes the place of the linear MMSE filter. In (29), Ĥ is Q̂
normalised by the correlation of the symbols: the RLS estimate of the channel.
"""

from collections.abc import Sequence

from keras import ops

from ...backend import Tensor
from ...engines.tensor.pair import Pair
from ...mbdf.tensor import linear
from ...published.equations import LinearFilter
from ...published.prepared import Prepared
from ...published.tensor import filters
from ...published.tensor.detection import find_orders
from ..monitor import ChannelEstimate
from ..rls import Setup
from ..state import TAP_MAX, State
from .packets import from_lanes, to_lanes


def alternate(
    prepared: Prepared,
    tensors: Sequence[Tensor],
    setup: Setup,
    state: State,
    estimate: ChannelEstimate,
    y: Pair | None,
    prior: Tensor | None,
    order: Tensor | None,
) -> tuple[State, Tensor]:
    """The state with the next f, and the output for `y`. A pilot slot has no `y` and no output.

    The order ignores streams not yet sounded. They often tie, and rounding would rank them.
    """
    variant, s, correlations = prepared.variant, estimate.s.matrix(setup), state.correlations
    root, cross, previous = correlations
    h, received = (state.channel.h, cross[:, 0]) if y is None else (estimate.h, y)
    stats = linear.statistics(linear.whiten(received, estimate.h, s))
    operands = prepared.operands(root.re, *tensors).items()
    weights = {k: (Pair.of(x) if k == "points" else x)[..., None, None] for k, (x, *_) in operands}
    beta = weights["beta"]
    if order is None:
        order = find_orders(variant, stats)
    else:
        order = to_lanes(order) if len(order.shape) == 3 else order[..., None, None]
    w = linear.product(root, linear.product(root.transpose().conj(), cross))
    adjoint = w.transpose().conj()
    error = (linear.product(h.transpose().conj(), w) * -1.0).plus_diagonal(1.0).materialize()
    mmse_filter = LinearFilter(linear.times(adjoint, received), error, None, previous)

    # What is carried on knows no prior, and under the scaled rule no β.
    unit = linear.Gaussian(None, ops.ones_like(error.re[0]))
    arguments = mmse_filter, unit, 1.0, ops.ones_like(beta) if variant.scaled else beta, order
    plain = variant._replace(scaled=False)
    sets = [filters.design(plain, *arguments, i).feedback for i in range(len(previous))]
    feedback = Pair.stack(sets).map(ops.clip, -TAP_MAX, TAP_MAX)
    state = state._replace(correlations=correlations._replace(feedback=feedback))
    if y is None:
        return state, None
    detector = prepared.detector(stats, None if prior is None else to_lanes(prior), **weights)
    mmse_filter = mmse_filter._replace(noise=linear.product(adjoint, linear.product(s, w)))
    return state, from_lanes(detector.output(detector.stages(mmse_filter, order)))
