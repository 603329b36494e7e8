"""Depth-first tree search with Schnorr-Euchner enumeration, in Numba."""

import numpy as np

from .matrices import Array, abs2, add_neighbours, expand, jit, triangulate, vote

# Metrics this close count as equal, so that a tree full of ties is not searched to its end.
_TIE = 1e-9


@jit
def _loading(gram: Array, points: Array) -> Array:
    """A diagonal loading [K] of HᴴH. It prunes earlier, and allows a channel without full rank."""
    peak, loading = 1e-100, np.empty(len(gram))
    for point in points:
        peak = max(peak, abs2(point))
    for k in range(len(gram)):
        loading[k] = min(1.0 / peak, gram[k, k].real + 1e-100)
    return loading


@jit
def _tighten(
    radius: Array, table: Array, best: Array, cost: Array, classes: Array, clip: float
) -> None:
    """Set `radius` [K,Q] to the metric below which a vector with that symbol changes the output.

    `classes` [Q,n] lists the hypotheses that a symbol supports: its bit values, or itself. A
    hypothesis matters until its extrinsic metric is `clip` behind that of the `best` vector.
    """
    count = classes.max() + 1
    best_metric, prior = np.empty(count), np.empty(count)
    for k in range(len(best)):
        best_metric[:] = np.inf
        prior[:] = np.inf
        for q in range(len(classes)):
            for c in classes[q]:
                best_metric[c] = min(best_metric[c], -table[k, q])
                prior[c] = min(prior[c], cost[k, q])
        least = -table[k, best[k]]
        for q in range(len(classes)):
            radius[k, q] = least
            for i in range(classes.shape[1]):
                c = classes[q, i]
                cap = least + clip + prior[c] - prior[classes[best[k], i]]
                radius[k, q] = max(radius[k, q], min(best_metric[c], cap))


@jit
def _search(
    table: Array,
    gram: Array,
    matched: Array,
    cost: Array,
    points: Array,
    list_size: int,
    summed: bool,
    classes: Array,
    clip: float,
    max_nodes: int,
) -> int:
    """Fill `table` [K,Q] for one vector; return the number of nodes visited."""
    size, count = cost.shape
    mean = np.zeros(size, np.complex128)
    tree = triangulate(gram, matched, cost, points, mean, _loading(gram, points))
    order = tree[0]
    children = np.empty((size, count))  # metrics of the unvisited children on the current path
    symbols, best = np.zeros(size, np.int64), np.zeros(size, np.int64)
    listed = np.zeros((max(list_size, 1), size), np.int64)
    metrics = np.full(max(list_size, 1), np.inf)
    radius = np.full((size, count), np.inf)
    widest = np.full(size, np.inf)  # the largest radius of any symbol at or below a level
    level, metric, least, worst, nodes, descended = size - 1, 0.0, np.inf, 0, 0, True
    while level < size and (nodes < max_nodes or nodes < size):
        if descended:
            expand(children[level], metric, level, symbols, tree, points)
        child, metric, descended = 0, np.inf, False
        for q in range(count):
            if children[level, q] < metric:
                child, metric = q, children[level, q]
        above = -np.inf
        if not list_size:
            for j in range(level + 1, size):
                above = max(above, radius[order[j], symbols[order[j]]])
        if not metric + _TIE < max(above, widest[level]):
            level += 1
            continue
        children[level, child] = np.inf
        if not list_size:
            below = widest[level - 1] if level else -np.inf
            if not metric + _TIE < max(above, radius[order[level], child], below):
                continue
        nodes += 1
        symbols[order[level]] = child
        if level:
            level, descended = level - 1, True
            continue

        if metric < least:
            least = metric
            for k in range(size):
                best[k] = symbols[k]
        if list_size:
            metrics[worst] = metric
            for k in range(size):
                listed[worst, k] = symbols[k]
            worst = int(np.argmax(metrics))
            widest[:] = metrics[worst]
        else:
            vote(table, symbols, -metric, False)
            _tighten(radius, table, best, cost, classes, clip)
            for j in range(size):
                widest[j] = max(radius[order[j]].max(), widest[j - 1] if j else -np.inf)
    for i in range(list_size):
        if metrics[i] < np.inf:
            vote(table, listed[i], -metrics[i], summed)
    if clip > 0:
        add_neighbours(table, best, -least, gram, matched, cost, points)
    return nodes


@jit
def search(
    gram: Array,
    matched: Array,
    cost: Array,
    points: Array,
    list_size: int,
    summed: bool,
    classes: Array,
    clip: float,
    max_nodes: int,
) -> tuple[Array, Array]:
    """Tables [N,K,Q] of log-posteriors, and the number of nodes [N] visited for each.

    They come from the `list_size` most probable vectors or, if that is 0, from a single tree
    search for the best vector of every hypothesis in `classes`. `clip` is 0 for hard output.
    """
    tables, nodes = np.full(cost.shape, -np.inf), np.zeros(len(cost), np.int64)
    for n in range(len(cost)):
        problem = tables[n], gram[n], matched[n], cost[n], points
        nodes[n] = _search(*problem, list_size, summed, classes, clip, max_nodes)
    return tables, nodes
