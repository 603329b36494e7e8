"""Complex LLL reduction, and detection in the reduced basis, in Numba."""

import numpy as np

from .matrices import Array, abs2, add_neighbours, cholesky, jit, project, v_blast, vote

# LLL stops after this times K² steps. It needs far fewer, unless rounding makes it cycle.
_MAX_STEPS = 1000


@jit
def _nearest(z: complex) -> complex:
    return complex(np.rint(z.real), np.rint(z.imag))


@jit
def lll(r: Array, target: Array, delta: float) -> Array:
    """Reduce an upper triangular basis in place, rotating `target` along; return unimodular T."""
    size = len(r)
    t = np.zeros((size, size), np.complex128)
    for i in range(size):
        t[i, i] = 1.0
    k = 1
    for _ in range(_MAX_STEPS * size * size):
        if k >= size:
            break
        for j in range(k - 1, -1, -1):
            multiple = _nearest(r[j, k] * r[j, j].conjugate() * (1.0 / abs2(r[j, j])))
            if multiple != 0:
                for i in range(size):
                    r[i, k] -= multiple * r[i, j]
                    t[i, k] -= multiple * t[i, j]
        swapped = abs2(r[k, k]) + abs2(r[k - 1, k])
        if not delta * abs2(r[k - 1, k - 1]) > swapped:
            k += 1
            continue
        for i in range(size):
            r[i, k - 1], r[i, k] = r[i, k], r[i, k - 1]
            t[i, k - 1], t[i, k] = t[i, k], t[i, k - 1]
        a, b = r[k - 1, k - 1] * swapped**-0.5, r[k, k - 1] * swapped**-0.5
        for j in range(k - 1, size):
            upper, lower = r[k - 1, j], r[k, j]
            r[k - 1, j], r[k, j] = (
                a.conjugate() * upper + b.conjugate() * lower,
                a * lower - b * upper,
            )
        upper, lower = target[k - 1], target[k]
        target[k - 1], target[k] = (
            a.conjugate() * upper + b.conjugate() * lower,
            a * lower - b * upper,
        )
        r[k, k - 1] = 0.0
        k = max(k - 1, 1)
    return t


@jit
def _reduce(gram: Array, matched: Array, delta: float) -> tuple[Array, Array, Array]:
    """R and a target for reduced coordinates z in V-BLAST order, and the T with u = Tz."""
    size = len(gram)
    first = v_blast(gram)
    r = cholesky(gram, first)
    target = project(r, matched, first)
    t = lll(r, target, delta)
    reduced, rhs = np.zeros((size, size), np.complex128), np.zeros(size, np.complex128)
    for k in range(size):
        for i in range(k, size):
            rhs[i] += r[k, i].conjugate() * target[k]
            for j in range(k, size):
                reduced[i, j] += r[k, i].conjugate() * r[k, j]
    order = v_blast(reduced)
    basis = np.empty((size, size), np.complex128)
    for i in range(size):
        for j in range(size):
            basis[first[i], j] = t[i, order[j]]
    r = cholesky(reduced, order)
    return r, project(r, rhs, order), basis


@jit
def _round(r: Array, target: Array, successive: bool, place: int, offset: complex) -> Array:
    """Solve Rz = target in Gaussian integers, with `offset` added to the one at `place`."""
    size = len(r)
    z, fed_back = np.empty(size, np.complex128), np.empty(size, np.complex128)
    for i in range(size - 1, -1, -1):
        value = target[i]
        for j in range(i + 1, size):
            value -= r[i, j] * fed_back[j]
        value *= 1.0 / r[i, i].real
        z[i] = _nearest(value) + (offset if i == place else 0j)
        fed_back[i] = z[i] if successive else value
    return z


@jit
def _slice(symbols: Array, basis: Array, z: Array, grid: Array) -> None:
    """Set `symbols` to those at Tz, with coordinates beyond the grid moved to its edge."""
    for k in range(len(z)):
        u = 0j
        for j in range(len(z)):
            u += basis[k, j] * z[j]
        row = min(u.real, grid.shape[0] - 1.0) if u.real > 0 else 0.0
        column = min(u.imag, grid.shape[1] - 1.0) if u.imag > 0 else 0.0
        symbols[k] = grid[int(row), int(column)]


@jit
def _score(symbols: Array, gram: Array, matched: Array, cost: Array, points: Array) -> float:
    """The log-posterior of a vector, up to a constant."""
    score = 0.0
    for k in range(len(symbols)):
        rhs = 2 * matched[k]
        for j in range(len(symbols)):
            rhs -= gram[k, j] * points[symbols[j]]
        score += (points[symbols[k]].conjugate() * rhs).real - cost[k, symbols[k]]
    return score


@jit
def search(
    gram: Array,
    matched: Array,
    cost: Array,
    points: Array,
    lattice_gram: Array,
    lattice_matched: Array,
    grid: Array,
    delta: float,
    successive: bool,
    soft: bool,
    summed: bool,
) -> Array:
    """Tables [N,K,Q] of log-posteriors.

    `lattice_gram` and `lattice_matched` state the regularised problem in the integer
    coordinates of `grid`, which holds the symbol indices. The list for soft output is the
    decision and what follows from moving one reduced coordinate by one step.
    """
    tables, size = np.full(cost.shape, -np.inf), gram.shape[1]
    offsets = np.array([1 + 0j, -1 + 0j, 1j, -1j])[: 4 if grid.shape[1] > 1 else 2]
    count = 1 + (size * len(offsets) if soft else 0)
    listed = np.zeros((count, size), np.int64)
    for n in range(len(cost)):
        r, target, basis = _reduce(lattice_gram[n], lattice_matched[n], delta)
        best, top = 0, -np.inf
        for i in range(count):
            place, turn = divmod(i - 1, len(offsets))
            _slice(listed[i], basis, _round(r, target, successive, place, offsets[turn]), grid)
            repeated = False
            for j in range(i):
                k = 0
                while k < size and listed[j, k] == listed[i, k]:
                    k += 1
                repeated |= k == size
            if not repeated:
                score = _score(listed[i], gram[n], matched[n], cost[n], points)
                vote(tables[n], listed[i], score, summed)
                if score > top:
                    best, top = i, score
        if soft:
            add_neighbours(tables[n], listed[best], top, gram[n], matched[n], cost[n], points)
    return tables
