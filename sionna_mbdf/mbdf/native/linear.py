"""Whitening and the one common inverse, in float64.

Of a Hermitian matrix only the lower triangle is kept, unless a function says otherwise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...engines.simd import (
    Array,
    Complex,
    Value,
    any_lane,
    cast,
    differentiating,
    dot,
    loop,
    pick,
    scratch,
    sqrt,
    stop_gradient,
    tabulate,
    total,
    var,
    when,
    where,
)
from .. import equations
from ..equations import WIDE, Cavity


class Statistics(NamedTuple):
    """HᴴH [K,K] and Hᴴy [K], for white noise of the variance `noise`."""

    gram: Array
    matched: Array
    noise: Any = 1.0


class Gaussian(NamedTuple):
    """Independent beliefs [K] about the streams. `None` is a mean of zero, or a variance of one."""

    means: Array | None
    variances: Array | None

    def mean(self, k: Any, dtype: str = WIDE) -> Complex | None:
        """The mean of stream `k`, unless it is zero."""
        return None if self.means is None else cast(pick(self.means, k), dtype)

    def variance(self, k: Any) -> Any:
        """The variance of stream `k`."""
        return 1.0 if self.variances is None else pick(self.variances, k)


class Posterior(NamedTuple):
    """The linear MMSE estimate under `prior`.

    `shift` [K] is the estimate minus the prior mean. Its error has the covariance A = TᴴT, with
    the triangular `factor` T [K,K] and the diagonal `error` [K].
    """

    prior: Gaussian
    shift: Array
    factor: Array
    error: Array


def cholesky(size: Any, below: Callable[..., Complex], diagonal: Callable[..., Value]) -> Array:
    """L [n,n] with LLᴴ = the matrix of the given entries. Its diagonal holds the reciprocals."""
    lower = scratch((size, size), WIDE, complex=True)
    for j in loop(size):
        pivot, row = var(diagonal(j), WIDE), lower[j]
        for p in loop(j):
            pivot -= row[p].abs2()
        scale = 1.0 / sqrt(pivot)
        row[j] = scale
        for i in loop(j + 1, size):
            lower[i, j] = (below(i, j) - inner(lower[i], row, 0, j)) * scale
    return lower


def inner(a: Array, b: Array, start: Any, stop: Any) -> Complex:
    """Σ a·conj(b)."""
    return dot(start, stop, lambda p: (a[p], b[p].conj()), WIDE)


def product(a: Array, b: Array, start: Any, stop: Any) -> Complex:
    """Σ a·b."""
    return dot(start, stop, lambda p: (a[p], b[p]), WIDE)


class Whitener:
    """Makes noise of the covariance `s` [M,M] white, with the variance `noise`.

    `s` is read only if `fresh` holds. Otherwise the factor from the previous vector is reused.
    """

    def __init__(self, s: Array, fresh: Any = True) -> None:
        size = s.shape[0]
        self._scale, kept = scratch(size, WIDE), scratch(2, WIDE)
        with when(fresh):
            coupling = var(0.0, s.real_dtype)
            for a in loop(size):
                for b in loop(size):
                    entry = s[a, b]
                    coupling += abs(entry.im) + where(a == b, 0.0, abs(entry.re))
            diagonal = tabulate(size, lambda a: cast(s[a, a].re, WIDE))
            noise = total(size, lambda a: diagonal[a]) / size + stop_gradient(coupling) * 0.0
            unit = 1.0 / where(noise == 0.0, 1.0, noise)
            rounding = cast(size, WIDE) * float(np.finfo(s.real_dtype).eps)
            for a in loop(size):
                diagonal[a] = equations.load_diagonal(diagonal[a], noise, rounding)
                self._scale[a] = 1.0 / sqrt(diagonal[a])

            def below(a: Value, b: Value) -> Complex:
                entry = (s[a, b] + s[b, a].conj()) * 0.5 if s.has_gradient else s[a, b]
                return cast(entry, WIDE) * unit

            # Entries of zero have a gradient too.
            with when(s.has_gradient or any_lane(coupling != 0.0)):
                self._lower = cholesky(size, below, lambda a: diagonal[a])
                for a in loop(size):
                    self._scale[a] = self._lower[a, a].re
            kept[0], kept[1] = noise, coupling
        self.noise, self._dense = kept[0], any_lane(kept[1] != 0.0) | s.has_gradient

    def apply(self, entry: Callable[..., Complex], white: Array) -> None:
        """Write the whitened vector of the given entries into `white` [M]."""
        with when(~self._dense):
            for a in loop(white.shape[0]):
                white[a] = cast(entry(a), WIDE) * self._scale[a]
        with when(self._dense):
            for a in loop(white.shape[0]):
                rest = cast(entry(a), WIDE) - product(self._lower[a], white, 0, a)
                white[a] = rest * self._scale[a]

    def columns(self, h: Array, white: Array) -> None:
        """Write the whitened columns of `h` [M,K] into `white` [K,M]."""
        for k in loop(white.shape[0]):
            self.apply(lambda a, k=k: h[a, k], white[k])


def gram(columns: Array) -> Array:
    """HᴴH from the columns [K,M] of H."""
    size, length = columns.shape
    result = scratch((size, size), WIDE, complex=True)
    for i in loop(size):
        for j in loop(i + 1):
            result[i, j] = inner(columns[j], columns[i], 0, length)
    return result


def matched(columns: Array, y: Array) -> Array:
    """Hᴴy from the columns [K,M] of H."""
    return tabulate(columns.shape[0], lambda k: inner(y, columns[k], 0, y.shape[0]))


def normalise_noise(stats: Statistics, noise_scale: Any, fresh: Any) -> Statistics:
    """The statistics for noise of unit variance, with both triangles of HᴴH."""
    size = stats.matched.shape[0]
    full, weight = scratch((size, size), WIDE, complex=True), scratch(1, WIDE)
    with when(fresh):
        power, noise = total(size, lambda k: stats.gram[k, k].re), cast(stats.noise, WIDE)
        weight[0] = 1.0 / equations.floored_noise(noise * noise_scale, power)
        for i in loop(size):
            for j in loop(i + 1):
                entry = stats.gram[i, j] * weight[0]
                full[j, i], full[i, j] = entry.conj(), entry
    return Statistics(full, tabulate(size, lambda k: stats.matched[k] * weight[0]))


def add_distortion(stats: Statistics, variance: Callable[..., Value], fresh: Any) -> None:
    """Add each stream's noise `variance(k)`·hhᴴ to the result of `normalise_noise`, in place."""
    g, z, size = stats.gram, stats.matched, stats.matched.shape[0]
    # Row k: what each entry of z loses per unit of z[k], and at k itself the factor on z[k].
    steps = scratch((size, size), WIDE, complex=True)
    for k in loop(size):
        with when(differentiating() or any_lane(variance(k) > 0.0)):
            step = steps[k]
            with when(fresh):
                kept, weight = equations.distortion_step(g[k, k].re, variance(k))
                column = tabulate(size, lambda i, k=k: g[i, k])
                for i in loop(size):
                    step[i] = factor = column[i] * weight
                    for j in loop(i + 1):
                        entry = g[i, j] - factor * column[j].conj()
                        g[j, i], g[i, j] = entry.conj(), entry
                for i in loop(size):
                    g[k, i], g[i, k] = column[i].conj() * kept, column[i] * kept
                step[k] = kept
            z_k = z[k]
            for i in loop(size):
                z[i] = z[i] - step[i] * z_k
            z[k] = z_k * step[k].re


def inflate_variance(
    stats: Statistics, prior: Gaussian, energy: Callable[..., Any], beta: Callable[..., Value]
) -> Gaussian:
    """The prior with the variances of `equations.inflate_variance`."""
    g, size, means = stats.gram, stats.matched.shape[0], prior.means
    if means is None:
        return prior
    observed, expected, slope = (var(0.0, WIDE) for _ in range(3))
    for k in loop(size):
        weight = 1.0 / (g[k, k].re + 1.0)
        observed += (stats.matched[k] - product(g[k], means, 0, size)).abs2() * weight
        expected += g[k, k].re * weight
        for j in loop(size):
            coupling = g[k, j].abs2() * weight
            slope += coupling
            expected += coupling * prior.variance(j)

    def variance(k: Value) -> Value:
        variance_and_energy = prior.variance(k), cast(energy(k), WIDE)
        return equations.inflate_variance(
            *variance_and_energy, (observed, expected, slope), beta(k)
        )

    return Gaussian(means, tabulate(size, variance))


def posterior(stats: Statistics, prior: Gaussian, fresh: Any = True) -> Posterior:
    """A = (HᴴH + diag(1/v))⁻¹ and the estimate m + A(Hᴴy − HᴴHm), for noise of unit variance.

    `factor[j]` is column j of T. A is computed only where `fresh` holds.
    """
    g, size = stats.gram, stats.matched.shape[0]
    columns, error = scratch((size, size), WIDE, complex=True), scratch(size, WIDE)
    with when(fresh):
        lower = cholesky(size, lambda i, j: g[i, j], lambda j: g[j, j].re + 1.0 / prior.variance(j))
        for i in loop(size):
            scale = lower[i, i].re
            for j in loop(i):
                entry = product(lower[i], columns[j], j, i) * -scale
                columns[j, i] = entry
                error[j] += entry.abs2()
            columns[i, i], error[i] = scale, scale * scale
    residual, means = stats.matched, prior.means
    if means is not None:
        residual = tabulate(size, lambda k: stats.matched[k] - product(g[k], means, 0, size))
    half = tabulate(size, lambda i: dot(0, i + 1, lambda j: (columns[j, i], residual[j]), WIDE))
    return Posterior(
        prior, tabulate(size, lambda j: inner(half, columns[j], j, size)), columns, error
    )


def covariance(estimate: Posterior) -> Array:
    """The columns [K,K] of A, whole."""
    columns, size = estimate.factor, estimate.error.shape[0]
    result = scratch((size, size), WIDE, complex=True)
    for i in loop(size):
        for j in loop(i):
            entry = inner(columns[j], columns[i], i, size)
            result[j, i], result[i, j] = entry, entry.conj()
        result[i, i] = estimate.error[i]
    return result


def cavity(estimate: Posterior, k: Any, dtype: str) -> Cavity:
    """What the linear estimate says about stream `k` beyond its prior."""
    prior = estimate.prior.mean(k), estimate.prior.variance(k)
    return equations.cavity(estimate.shift[k], estimate.error[k], *prior, dtype)
