"""The detector in slow NumPy, from the paper's filter equations and from brute force."""

import itertools

import numpy as np
from scipy.special import log_softmax, logsumexp
from support import labels

SWEEPS, DAMPING = 4, 0.4


def exact_filters(h, s, stream, decided, beta):
    """The MMSE filters w, f of z = wᴴy − fᴴŝ when feedback is allowed from `decided`.

    They solve w = R⁻¹H(δ + f) and f = βΠHᴴw together, with R = HHᴴ + S. `beta` may be [K].
    """
    weights = np.diag(beta * np.isin(np.arange(h.shape[1]), decided))
    correlation = h @ h.conj().T + s
    w = np.linalg.solve(correlation - h @ weights @ h.conj().T, h[:, stream])
    return w, weights @ h.conj().T @ w


def split_beta(h, s, beta):
    """The noise covariance with the distortion of docs/algorithm.md, and the β that is left."""
    t = np.interp(beta, [0.82, 0.9], [0, 1])
    distortion = beta * (1 - beta) * (3 * t**2 - 2 * t**3) ** 2
    return s + (h * distortion) @ h.conj().T, beta + distortion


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


def log_prior(prior, num_points):
    """Log-probabilities [K,Q] of the symbols, from LLRs [K,m]."""
    return log_softmax(prior @ labels(int(np.log2(num_points))).T, -1)


def moments(logits, points):
    p = np.exp(log_softmax(logits, -1))
    mean = p @ points
    return mean, np.sum(p * abs(points - mean[:, None]) ** 2, -1)


def gaussian_posterior(y, h, s, mean, variance):
    """Mean and covariance of x given y, if its entries are independent and Gaussian."""
    gain = variance[:, None] * h.conj().T @ np.linalg.inv((h * variance) @ h.conj().T + s)
    return mean + gain @ (y - h @ mean), np.diag(variance) - gain @ h * variance


def cavities(y, h, s, mean, variance):
    """Centre and precision of what y and the other streams' Gaussians say about each stream."""
    x, covariance = gaussian_posterior(y, h, s, mean, variance)
    error = covariance.diagonal().real
    precision = 1 / error - 1 / variance
    return (x / error - mean / variance) / precision, precision, error


def prior_moments(y, h, s, points, table, beta=1.0):
    """The Gaussians for log-priors `table` [K,Q], widened where y contradicts them."""
    mean, variance = moments(table, points)
    variance, matched = variance + 1e-4, h.conj().T @ np.linalg.inv(s)
    gram = matched @ h
    weights = 1 / (gram.diagonal().real + 1)
    found = weights @ abs(matched @ (y - h @ mean)) ** 2
    expected = weights @ (gram + (gram * variance) @ gram).diagonal().real
    excess = max(found - 6 * expected, 0) / (weights @ (gram @ gram).diagonal().real)
    return mean, variance + beta * np.minimum(excess, np.maximum(1 - variance, 0))


def ep_sites(y, h, s, points, table=None, beta=1.0):
    """The sites (mean, variance) of docs/algorithm.md, for log-priors `table` [K,Q]."""
    mean, variance = np.zeros(h.shape[1], complex), np.ones(h.shape[1])
    if table is not None:
        mean, variance = prior_moments(y, h, s, points, table, beta)
    gap, start = np.sort(abs(points - points[0]))[1] ** 2, variance
    power = (h.conj().T @ np.linalg.solve(s, h)).diagonal().real
    for _ in range(SWEEPS):
        centre, precision, error = cavities(y, h, s, mean, variance)
        logits = -precision[:, None] * abs(points - centre[:, None]) ** 2
        wanted, spread = moments(logits if table is None else logits + table, points)
        floor = 0.4 * (1 - precision / (power + 1e-9)) ** 3 / (1 + (precision * gap / 10) ** 4)
        excess = 3 * max(np.mean(precision * abs(centre - wanted) ** 2) - 1.5, 0) / precision
        spread = np.maximum(spread, np.minimum(start, (floor + 1e-4) * gap + excess))
        step = DAMPING * np.clip(10 * (1 - spread * precision), 0, 1)
        step = step * beta * error / (beta * error + (1 - beta) * variance)
        weighted = (1 - step) * mean / variance + step * (wanted / spread - centre * precision)
        variance = 1 / ((1 - step) / variance + step * (1 / spread - precision))
        mean = weighted * variance
    return mean, variance


def m_algorithm(y, h, s, points, order, survivors, mean, variance):
    """The QAM paths that the last stream tries. Streams that are yet to come are Gaussian."""
    levels = np.unique(points.real.round(9))

    def fit(decided, path):
        rest = [k for k in range(len(order)) if k not in decided]
        noise = (h[:, rest] * variance[rest]) @ h[:, rest].conj().T + s
        return y - h[:, rest] @ mean[rest], h[:, decided], noise, points[list(path)]

    paths = [()]
    for j in range(len(order)):
        paths = sorted(paths, key=lambda path: distance(*fit(order[:j], path)))[:survivors]
        children = []
        for path in paths:
            seen, columns, noise, x = fit(order[: j + 1], path)
            w = np.linalg.solve(noise, columns[:, j])
            z = w.conj() @ (seen - columns[:, :j] @ x) / (w.conj() @ columns[:, j])
            near = [levels[np.argsort(abs(levels - a))[: 2 if j else 3]] for a in (z.real, z.imag)]
            for re, im in itertools.product(*near):
                children.append((*path, np.argmin(abs(points - re - 1j * im))))
        paths = children
    return np.array(paths)[:, np.argsort(order)]


def mixed_llrs(y, h, s, constellations, reduce=logsumexp):
    """Brute-force LLRs [N,K,largest m] for one constellation per stream; zero where unused."""
    index = np.array(list(itertools.product(*(range(len(c)) for c in constellations))))
    x = np.stack([c[i] for c, i in zip(constellations, index.T, strict=True)], -1)
    result = np.zeros((len(y), h.shape[-1], int(np.log2(max(map(len, constellations))))))
    for n in range(len(y)):
        score = -distance(y[n], h[n], s[n], x)
        for k, c in enumerate(constellations):
            for i, bit in enumerate(labels(int(np.log2(len(c))))[index[:, k]].T):
                result[n, k, i] = reduce(score[bit == 1]) - reduce(score[bit == 0])
    return result


def with_priors(y, h, s, points, order, table, informed):
    """The paths of one branch that tries every point first, under log-priors `table` [K,Q]."""
    mean, variance = prior_moments(y, h, s, points, table) if informed else moments(table, points)
    paths = np.zeros((len(points), len(order)), int)
    paths[:, order[0]] = range(len(points))
    for j, k in list(enumerate(order))[1:]:
        done, rest = order[:j], order[j + 1 :]
        noise = (h[:, rest] * variance[rest]) @ h[:, rest].conj().T + s
        for path in paths:
            seen = y - h[:, done] @ points[path[done]] - h[:, rest] @ mean[rest]
            path[k] = np.argmin(distance(seen, h[:, [k]], noise, points[:, None]) - table[k])
    return paths
