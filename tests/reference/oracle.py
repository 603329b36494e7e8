"""The detector in slow NumPy, from the paper's filter equations and from brute force."""

import itertools

import numpy as np
from scipy.special import logsumexp
from support import labels


def exact_filters(h, s, stream, decided, beta):
    """The MMSE filters w, f of z = wᴴy − fᴴŝ when feedback is allowed from `decided`.

    They solve w = R⁻¹H(δ + f) and f = βΠHᴴw together, with R = HHᴴ + S.
    """
    size = h.shape[1]
    projection = np.diag(np.isin(np.arange(size), decided).astype(float))
    correlation = h @ h.conj().T + s
    w = np.linalg.solve(correlation - beta * h @ projection @ h.conj().T, h[:, stream])
    return w, beta * projection @ h.conj().T @ w


def decision_feedback(y, h, s, points, order, beta, first=None):
    """Symbol indices of one branch; `first` forces its first decision."""
    found = np.zeros(len(order), int)
    for j, stream in enumerate(order):
        w, f = exact_filters(h, s, stream, order[:j], beta)
        z = (w.conj() @ y - f.conj() @ points[found]) / (w.conj() @ h[:, stream])
        forced = j == 0 and first is not None
        found[stream] = first if forced else np.argmin(abs(z - points))
    return found


def distance(y, h, s, x):
    residual = y - x @ h.T
    return np.einsum("...i,ij,...j->...", residual.conj(), np.linalg.inv(s), residual).real


def multi_branch(y, h, s, points, orders, width):
    """The distinct paths of full feedback, with a width × width window of QAM candidates."""
    levels = np.unique(points.real.round(9))
    paths = set()
    for order in orders:
        w, _ = exact_filters(h, s, order[0], [], 1.0)
        z = (w.conj() @ y) / (w.conj() @ h[:, order[0]])
        near = [levels[np.argsort(abs(levels - part))[:width]] for part in (z.real, z.imag)]
        for re, im in itertools.product(*near):
            first = np.argmin(abs(points - re - 1j * im))
            paths.add(tuple(decision_feedback(y, h, s, points, order, 1.0, first)))
    return np.array(sorted(paths))


def list_llrs(y, h, s, points, paths, reduce=logsumexp, prior=None):
    """A-posteriori LLRs [K,m] over a list of symbol vectors; ±inf without a counter-hypothesis."""
    bits = labels(int(np.log2(len(points))))[paths]
    score = -distance(y, h, s, points[paths])
    if prior is not None:
        score = score + (bits * prior).sum((1, 2))
    one, zero = (reduce(np.where(bits == b, score[:, None, None], -np.inf), 0) for b in (1, 0))
    return one - zero


def all_vectors(num_points, num_streams):
    return np.array(list(itertools.product(range(num_points), repeat=num_streams)))
