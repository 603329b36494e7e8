"""Small factorisations and candidate lists, in Numba, for one problem at a time."""

import numba
import numpy as np

Array = np.ndarray
Tree = tuple[Array, Array, Array, Array]  # see `triangulate`

# Numba renews a function's cache only when that function's own file changes. So after an edit
# here, also edit `breadth.py`, `reduction.py` and `tree.py`, or they go on calling the old code.
jit = numba.njit(cache=True, nogil=True, error_model="numpy")


@jit
def abs2(z: complex) -> float:
    """The squared magnitude."""
    return z.real * z.real + z.imag * z.imag


@jit
def cholesky(gram: Array, order: Array) -> Array:
    """Upper triangular R with RᴴR = gram[order][:,order]. Pivots lost to rounding are raised."""
    size = len(order)
    r = np.zeros((size, size), np.complex128)
    for i in range(size):
        for j in range(i, size):
            value = gram[order[i], order[j]]
            for k in range(i):
                value -= r[k, i].conjugate() * r[k, j]
            if j == i:
                r[i, i] = np.sqrt(max(value.real, 1e-15 * gram[order[i], order[i]].real))
            else:
                r[i, j] = value * (1.0 / r[i, i].real)
    return r


@jit
def project(r: Array, matched: Array, order: Array) -> Array:
    """The t with Rᴴt = matched[order], so that the metric is ‖t − Rx‖² plus a constant."""
    t = np.zeros(len(order), np.complex128)
    for i in range(len(order)):
        value = matched[order[i]]
        for k in range(i):
            value -= r[k, i].conjugate() * t[k]
        t[i] = value * (1.0 / r[i, i].real)
    return t


@jit
def v_blast(gram: Array) -> Array:
    """The order whose last entry, and so on backwards, has the least error of those left."""
    size = len(gram)
    order = np.arange(size)
    r = cholesky(gram, order)
    root = np.zeros((size, size), np.complex128)
    for j in range(size):
        for i in range(j, -1, -1):
            value = 1.0 + 0j if i == j else 0j
            for k in range(i + 1, j + 1):
                value -= r[i, k] * root[k, j]
            root[i, j] = value * (1.0 / r[i, i].real)
    # The squared norms of the rows of R⁻¹ are the errors. Cancelling a stream projects its row out.
    for last in range(size - 1, 0, -1):
        best, least = 0, np.inf
        for i in range(last + 1):
            norm = 0.0
            for k in range(size):
                norm += abs2(root[order[i], k])
            if norm < least:
                best, least = i, norm
        order[best], order[last] = order[last], order[best]
        for i in range(last):
            overlap = 0j
            for k in range(size):
                overlap += root[order[i], k] * root[order[last], k].conjugate()
            for k in range(size):
                root[order[i], k] -= overlap * (1.0 / least) * root[order[last], k]
    return order


@jit
def triangulate(
    gram: Array, matched: Array, cost: Array, points: Array, mean: Array, loading: Array
) -> Tree:
    """A tree whose paths have the metric ‖y − Hx‖² − log P(x), up to a constant.

    Adding loading·|x − mean|² to the first term and taking it from the second changes no whole
    path, but gives the triangular factor an MMSE detector's diagonal. Returns the streams by
    level (the root is last), R, the target, and each point's penalty [level,Q] from zero.
    """
    loaded, rhs = gram.copy(), matched.copy()
    for k in range(len(gram)):
        loaded[k, k] += loading[k]
        rhs[k] += loading[k] * mean[k]
    order = v_blast(loaded)
    r = cholesky(loaded, order)
    penalty = np.empty(cost.shape)
    for level in range(len(gram)):
        k, least = order[level], np.inf
        for q in range(len(points)):
            penalty[level, q] = cost[k, q] - loading[k] * abs2(points[q] - mean[k])
            least = min(least, penalty[level, q])
        for q in range(len(points)):
            penalty[level, q] -= least
    return order, r, project(r, rhs, order), penalty


@jit
def expand(
    children: Array, metric: float, level: int, symbols: Array, tree: Tree, points: Array
) -> None:
    """Set `children` [Q] to the metrics of a path of that `metric` with each point at `level`."""
    order, r, target, penalty = tree
    centre, diagonal = target[level], r[level, level].real
    for j in range(level + 1, len(order)):
        centre -= r[level, j] * points[symbols[order[j]]]
    for q in range(len(points)):
        re = centre.real - diagonal * points[q].real
        im = centre.imag - diagonal * points[q].imag
        children[q] = metric + penalty[level, q] + re * re + im * im


@jit
def vote(table: Array, symbols: Array, score: float, summed: bool) -> None:
    """Enter a vector with log-posterior `score` into a table [K,Q], by sum or by maximum."""
    for k in range(len(symbols)):
        old = table[k, symbols[k]]
        table[k, symbols[k]] = np.logaddexp(old, score) if summed else max(old, score)


@jit
def add_neighbours(
    table: Array, best: Array, score: float, gram: Array, matched: Array, cost: Array, points: Array
) -> None:
    """Raise each entry to the score of `best` with that one symbol changed.

    Every bit then has a counter-hypothesis. Under a strong prior it is the right one, and the
    one that a list of the most probable vectors lacks.
    """
    for k in range(len(best)):
        residual = matched[k]
        for j in range(len(best)):
            residual -= gram[k, j] * points[best[j]]
        for q in range(len(points)):
            step = points[q] - points[best[k]]
            gain = 2 * (step.conjugate() * residual).real - gram[k, k].real * abs2(step)
            table[k, q] = max(table[k, q], score + gain + cost[k, best[k]] - cost[k, q])
