"""The M-algorithm along every branch: each path tries its nearest points, and the best go on."""

from keras import ops

from ... import backend
from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.pair import Pair
from ...engines.tensor.records import map_leaves
from ...engines.tensor.steps import step
from ..plan import Plan
from .paths import Paths, Positions


@step
def _best(score: Tensor, limit: int) -> Tensor:
    """The indices [limit,L] of the highest scores [n,L]; all of them if there are no more."""
    rows = ops.moveaxis(ops.stop_gradient(score), 0, -1)
    return lanes.as_index(ops.moveaxis(ops.top_k(rows, min(limit, score.shape[0]))[1], -1, 0))


@step
def _take(x: Tensor, index: Tensor) -> Tensor:
    """The rows `index` [S,L] of `x` [n,...,L]."""
    inserted = (slice(None),) + (None,) * (len(x.shape) - len(index.shape))
    return backend.take(x[:, None], index[inserted])


def search_branches(positions: Positions, plan: Plan, limit: int) -> Paths:
    """Search all branches with `limit` survivors each. Returns all children of the last ones.

    The first position tries the candidates. At each later one, every survivor tries its nearest
    points. The first `num_exhaustive` positions try all points instead, and their paths are all
    kept until one more position has scored them.
    """
    num_exhaustive, size = plan.search.num_exhaustive, 2**plan.geometry.num_bits
    shift = positions.shift(0, [])
    decision = positions.candidates(
        0, shift, size if num_exhaustive else plan.search.num_candidates
    )
    latest, score = positions.outcome(0, shift, decision)
    words = positions.with_code(0, [0] * positions.num_words, decision)
    history = None  # the innovations [survivor,position,L] before the latest
    for j in range(1, positions.count):
        chosen = _best(score, limit if j > num_exhaustive else score.shape[0])
        latest, score, *words = map_leaves(lambda x, i=chosen: _take(x, i), (latest, score, *words))
        parts = [latest[:, None]]
        if history is not None:
            parts.insert(0, history.map(_take, chosen % len(history)))
        history = step(Pair.concatenate)(parts, axis=1)
        shift = positions.shift(j, history.transpose().unstack())
        decision = positions.candidates(
            j, shift, plan.geometry.num_children if j >= num_exhaustive else size
        )
        latest, gain = positions.outcome(j, shift, decision)
        tried = latest, score + gain, *positions.with_code(j, words, decision)
        latest, score, *words = map_leaves(lanes.merge_axes, tried)
    return positions.finish(score, words)
