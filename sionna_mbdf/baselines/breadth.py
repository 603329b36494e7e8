"""Breadth-first tree search with a fixed number of survivors, in Numba."""

import numpy as np

from .matrices import Array, Tree, add_neighbours, expand, jit, triangulate, vote


@jit
def _survivors(tree: Tree, points: Array, width: int) -> tuple[Array, Array, int]:
    """Whole paths [width,K] with their metrics, best first, and how many of them there are."""
    order, children = tree[0], np.empty(len(points))
    paths, metrics, count = np.zeros((width, len(order)), np.int64), np.zeros(width), 1
    for level in range(len(order) - 1, -1, -1):
        ranked, nodes, filled = np.empty(width), np.zeros(width, np.int64), 0
        for parent in range(count):
            expand(children, metrics[parent], level, paths[parent], tree, points)
            for q in range(len(points)):
                if filled == width and not children[q] < ranked[-1]:
                    continue
                place, filled = min(filled, width - 1), min(filled + 1, width)
                while place and children[q] < ranked[place - 1]:
                    ranked[place], nodes[place] = ranked[place - 1], nodes[place - 1]
                    place -= 1
                ranked[place], nodes[place] = children[q], parent * len(points) + q
        longer = np.zeros((width, len(order)), np.int64)
        for i in range(filled):
            for k in range(len(order)):
                longer[i, k] = paths[nodes[i] // len(points), k]
            longer[i, order[level]] = nodes[i] % len(points)
        paths, metrics, count = longer, ranked, filled
    return paths, metrics, count


@jit
def search(
    gram: Array,
    matched: Array,
    cost: Array,
    points: Array,
    mean: Array,
    loading: Array,
    width: int,
    soft: bool,
    summed: bool,
) -> Array:
    """Tables [N,K,Q] of log-posteriors, from `width` survivors.

    Streams that a path has not reached count as Gaussians with that `mean` [N,K], and with the
    inverse of `loading` as their variance.
    """
    tables = np.full(cost.shape, -np.inf)
    for n in range(len(cost)):
        tree = triangulate(gram[n], matched[n], cost[n], points, mean[n], loading[n])
        paths, metrics, count = _survivors(tree, points, width)
        for i in range(count if soft else 1):
            vote(tables[n], paths[i], -metrics[i], summed)
        if soft:
            add_neighbours(tables[n], paths[0], -metrics[0], gram[n], matched[n], cost[n], points)
    return tables
