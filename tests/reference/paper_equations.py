"""The paper's detector and orderings in plain NumPy, one vector at a time.

Filters have one tap per antenna and come from R = E[rrᴴ], as in the paper. Numbers in
parentheses are its equations.
"""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy.special import logsumexp
from support import labels


def stream_mmse(h, s, stream, cancelled=()):
    """1 − hᴴR⁻¹h, where R holds the streams that are not cancelled."""
    left = np.delete(h, list(cancelled), axis=1)
    column = h[:, stream]
    return 1 - (column.conj() @ np.linalg.solve(left @ left.conj().T + s, column)).real


def v_blast(h, s, start=()):
    order, size = list(start), h.shape[1]
    while len(order) < size:
        free = [k for k in range(size) if k not in order]
        order.append(min(free, key=lambda k: stream_mmse(h, s, k, order)))
    return order


def weakest_first(h, s, count):
    ranked = sorted(range(h.shape[1]), key=lambda k: -stream_mmse(h, s, k))
    return [v_blast(h, s, [k]) for k in ranked[:count]]


def mmse_difference(h, s, count):
    """(23) and Table I. Equal sums go to the stronger stream."""
    mmse = np.array([stream_mmse(h, s, k) for k in range(h.shape[1])])
    ranked = list(np.argsort(mmse, kind="stable"))
    orders = [ranked]
    for _ in range(1, count):
        order = []
        for j in range(len(mmse)):
            free = [n for n in ranked if n not in order]
            sums = np.array([sum(abs(mmse[n] - mmse[o[j]]) for o in orders) for n in free])
            order.append(free[np.argmax(sums >= sums.max() * (1 - 1e-11))])
        orders.append(order)
    return orders


def summed_mmse(h, s, order):
    """(59)."""
    return sum(stream_mmse(h, s, k, order[:j]) for j, k in enumerate(order))


def exhaustive(h, s, count):
    """(22), over distinct orders."""
    every = itertools.permutations(range(h.shape[1]))
    return sorted(every, key=lambda order: summed_mmse(h, s, order))[:count]


def shape_matrices(name, size):
    """(19), (21): S of each position, with ones where f must be zero."""
    positions = np.arange(size)
    blocked = positions >= positions[:, None] if name == "sic" else np.eye(size)
    return np.array([np.diag(row) for row in blocked.astype(float)])


def filter_pair(h, s, j, shape, beta, iterations, scaled, energy, mean, variance):
    """w and f of stream j under the constraint `shape`, with V, σ² and the mean squared error."""
    size = h.shape[1]
    projection = np.eye(size) - shape.conj().T @ np.linalg.pinv(shape @ shape.conj().T) @ shape
    r, p, q = energy * h @ h.conj().T + s, energy * h[:, j], energy * h
    if mean is not None:
        q = h * np.maximum(energy - variance, 0)
    if scaled:  # (6), then (7)
        f = beta * filter_pair(h, s, j, shape, 1, iterations, False, energy, mean, variance)[1]
        w = np.linalg.solve(r, p + q @ f)
    elif iterations is None:  # (10), (11)
        w = np.linalg.solve(r - beta * q @ projection @ h.conj().T, p)
        f = beta * projection @ h.conj().T @ w
    else:  # (7), (8)
        f = np.zeros(size)
        for _ in range(iterations):
            w = np.linalg.solve(r, p + q @ f)
            f = beta * projection @ h.conj().T @ w
    gain = (w.conj() @ h[:, j]).real
    noise = (w.conj() @ s @ w).real

    def error(target):
        """E|z − target·s|²."""
        taps = w.conj() @ h - gain * np.eye(size)[j]
        own = (gain - target) ** 2 * energy
        if mean is None:
            return own + noise + energy * np.sum(abs(taps - f.conj()) ** 2)
        return own + noise + abs(taps) ** 2 @ variance + abs((taps - f.conj()) @ mean) ** 2

    return w, f, gain, error(gain), error(1)


def filter_bank(h, s, orders, shapes, beta, *options):
    """The filters [L,K,...] for `shapes` [L,K,n,K] by position and `beta` [L,K] by stream."""
    rows = []
    for order, by_position, weights in zip(orders, shapes, beta, strict=True):
        position = np.argsort(order)
        rows.append([])
        for j, weight in enumerate(weights):
            shape = by_position[position[j]][:, position]  # (20)
            rows[-1].append(filter_pair(h, s, j, shape, weight, *options))
    names = "feedforward", "feedback", "gain", "variance", "mmse"
    parts = {name: np.array([[x[i] for x in row] for row in rows]) for i, name in enumerate(names)}
    return SimpleNamespace(**parts, order=np.array(orders))


def symbol_prior(prior, points, bits):
    """Log-probabilities [K,Q], means and variances, with the layer's floor on the variance."""
    logits = prior @ labels(prior.shape[-1]).T if bits else prior
    logits = logits - logsumexp(logits, axis=1, keepdims=True)
    mean = np.exp(logits) @ points
    variance = np.exp(logits) @ abs(points) ** 2 - abs(mean) ** 2
    return logits, mean, variance + 1e-4 * np.mean(abs(points) ** 2)


def branches(
    y,
    h,
    s,
    points,
    prior=None,
    *,
    bits=True,
    num_branches=4,
    num_stages=1,
    beta=0.65,
    filter_rule="lagrange",
    filter_iterations="auto",
    selection="approximate_immse",
    pattern="sic",
    ordering=None,
    initial_decisions="feedforward",
    stage_filters="full",
):
    """z [L,K], the decided indices [L,K], the selected branches [K] and the filters."""
    size, count, energy = h.shape[1], num_branches, np.mean(abs(points) ** 2)
    orders = mmse_difference(h, s, count) if ordering is None else ordering
    beta = np.broadcast_to(np.reshape(beta, (count, -1)) if np.ndim(beta) else beta, (count, size))
    names = [pattern] * count if isinstance(pattern, str) else list(pattern)
    named = isinstance(names[0], str)
    shapes = [shape_matrices(name, size) for name in names] if named else pattern
    log_prior, mean, variance = np.zeros((size, len(points))), None, None
    if prior is not None:
        log_prior, mean, variance = symbol_prior(prior, points, bits)

    scaled = filter_rule == "scaled"
    if filter_iterations == "auto":
        filter_iterations = None if scaled else 2
    options = filter_iterations, scaled, energy, mean, variance

    def nearest(x):
        return np.argmin(abs(np.asarray(x)[..., None] - points), axis=-1)

    selected = None
    for stage in range(num_stages):
        if stage and stage_filters == "full":
            shapes = [shape_matrices("pic", size)] * count
        bank = filter_bank(h, s, orders, shapes, beta, *options)
        forward = bank.feedforward.conj() @ y
        if stage:
            start = np.tile(selected, (count, 1))  # (17)
        elif initial_decisions == "feedforward":
            start = points[nearest(forward / bank.gain)]  # (16)
        else:
            w = np.linalg.solve(energy * h @ h.conj().T + s, h)
            start = np.tile(points[nearest(w.conj().T @ y / np.sum(w.conj() * h, 0))], (count, 1))
        fed, index = np.zeros((count, size), complex), np.zeros((count, size), int)
        for n, order in enumerate(orders):
            tentative = start[n].copy() if mean is None else mean
            for j in order[::-1] if stage % 2 else order:
                fed[n, j] = bank.feedback[n, j].conj() @ tentative
                z = forward[n, j] - fed[n, j]  # (2)
                cost = abs(z - bank.gain[n, j] * points) ** 2 / bank.variance[n, j]
                index[n, j] = np.argmin(cost - log_prior[j])  # (5)
                if mean is None and (stage or not named or names[n] == "sic"):
                    tentative[j] = points[index[n, j]]
        z, decided = forward - fed, points[index]
        if selection == "approximate_immse":  # (4)
            cost = abs(decided) ** 2 - abs(forward) ** 2 + abs(fed) ** 2
        elif selection == "exact_immse":  # (60)
            cost = abs(decided - z) ** 2
        elif selection == "summed_immse":
            cost = np.tile(np.sum(abs(decided - z) ** 2, axis=1), (size, 1)).T
        else:
            residual = y - decided @ h.T
            cost = np.sum(residual.conj() * np.linalg.solve(s, residual.T).T, axis=1).real
            cost = np.tile(cost - log_prior[np.arange(size), index].sum(axis=1), (size, 1)).T
        best = np.argmin(cost, axis=0)  # (3)
        selected = decided[best, np.arange(size)]
    return SimpleNamespace(z=z, index=index, best=best, bank=bank)


def soft_output(z, gain, variance, points, bits, method, best=None):
    """(35), (36): LLRs [K,m] or log-probabilities [K,Q] from outputs [L,K]."""
    logits = -(abs(z[..., None] - gain[..., None] * points) ** 2) / variance[..., None]
    streams = np.arange(z.shape[1])
    if not bits:
        logits = logits - logsumexp(logits, axis=-1, keepdims=True)
        doubt = logsumexp(np.sort(logits)[..., :-1], axis=-1)
        return logits[np.argmin(doubt, axis=0) if best is None else best, streams]
    reduce = logsumexp if method == "app" else np.max
    columns = labels(int(np.log2(len(points)))).T
    llr = [reduce(logits[..., b == 1], -1) - reduce(logits[..., b == 0], -1) for b in columns]
    llr = np.stack(llr, axis=-1)
    if best is not None:
        return llr[best, streams]
    return np.take_along_axis(llr, np.argmax(abs(llr), axis=0)[None], axis=0)[0]


def detect(link, output, method, hard, prior=None, statistics=None, llr_choice=None, **options):
    """The layer's output for a `support.Draw`; for sample averages it is one packet."""
    bits, points = output == "bit", link.points
    priors = [None] * len(link.y) if prior is None else prior
    found = [
        branches(y, h, s, points, p, bits=bits, **options)
        for y, h, s, p in zip(*link.inputs, priors, strict=True)
    ]
    if hard:
        index = np.array([x.index[x.best, np.arange(len(x.best))] for x in found])
        return labels(int(np.log2(len(points))))[index] if bits else index
    moments = [(x.bank.gain, x.bank.variance) for x in found]
    if statistics == "sample":  # (33), (34)
        z, decided = np.array([x.z for x in found]), points[np.array([x.index for x in found])]
        gain = np.mean(decided.conj() * z, axis=0).real / np.mean(abs(decided) ** 2, axis=0)
        moments = [(gain, np.mean(abs(z - gain * decided) ** 2, axis=0))] * len(found)
    return np.array(
        [
            soft_output(
                x.z, *m, points, bits, method, x.best if llr_choice == "selection" else None
            )
            for x, m in zip(found, moments, strict=True)
        ]
    )
