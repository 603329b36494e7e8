"""The kernel behind the ordering layers: from a channel to orders [L,K]."""

import math
from typing import Any

import numpy as np

from ...engines.simd import (
    Array,
    Best,
    batching,
    finite,
    kernel,
    loop,
    maximum,
    scratch,
    tabulate,
    total,
    var,
    where,
)
from ...engines.simd.batching import Batch, Change
from . import branches, linear
from .branches import Branch
from .linear import WIDE, Gaussian, Posterior, Statistics


def _replace_invalid(estimate: Posterior, whole: bool) -> tuple[Posterior, Any]:
    """With A = I in lanes that hold NaN or Inf, so that every rule gives permutations there too.

    The columns of A follow, if the `whole` is wanted.
    """
    size = estimate.error.shape[0]
    valid = finite(total(size, estimate.error.__getitem__))
    errors = tabulate(size, lambda i: where(valid, estimate.error[i], 1.0))
    if not whole:
        return estimate._replace(error=errors), None
    columns = linear.covariance(estimate)
    for i in loop(size):
        for j in loop(size):
            columns[i, j] = where(valid, columns[i, j], 0.0)
        columns[i, i] = errors[i]
    return estimate._replace(error=errors), columns


def _greedy(estimate: Posterior, columns: Array, weakest: bool, orders: Array) -> None:
    branch = Branch.allocate(1, orders.shape[1], WIDE).at(0)
    starts = branches.sort_streams(estimate.error, weakest)
    factoriser = branches.Factoriser(estimate, columns)
    for index in loop(orders.shape[0]):
        factoriser.fill(branch, lambda _: 1.0, starts[index])
        orders[index] = branch.stream


def _mmse_difference(mmse: Array, orders: Array) -> None:
    size = mmse.shape[0]
    distance, taken = scratch((size, size), WIDE), scratch(size, WIDE)
    orders[0], distance[()] = branches.sort_streams(mmse, False), 0.0
    for index in loop(1, orders.shape[0]):
        taken[()] = 0.0
        for j in loop(size):
            chosen, best = mmse[orders[index - 1, j]], Best(WIDE, "int32")
            for k in loop(size):
                distance[j, k] += abs(chosen - mmse[k])
                best.offer(distance[j, k] - 1e-9 * mmse[k] - taken[k], k)
            orders[index, j], taken[best.along[0]] = best.along[0], 1e30


def _exhaustive(columns: Array, table: Array, orders: Array) -> None:
    count, size = table.shape
    conditional = scratch((1 << size, size, size), WIDE, complex=True)  # bit k: stream k is known
    conditional[0] = columns
    for k in loop(size):
        for known in loop(1 << k):
            old, new = conditional[known], conditional[known + (1 << k)]
            weight = 1.0 / maximum(old[k, k].re, 1e-16)
            for i in loop(size):
                for j in loop(size):
                    new[i, j] = old[i, j] - old[k, j] * (old[k, i].conj() * weight)
    sums = scratch(count, WIDE)
    for p in loop(count):
        sums[p], known = 0.0, var(0, "int64", lanes=False)
        for j in loop(size):
            sums[p] += conditional[known, table[p, j], table[p, j]].re
            known |= 1 << table[p, j]
    for index in loop(orders.shape[0]):
        best = Best(WIDE, "int32")
        for p in loop(count):
            best.offer(-sums[p], p)
        orders[index], sums[best.along[0]] = table[best.along[0]], math.inf


def choose(rule: str, table: Array | None, estimate: Posterior, orders: Array) -> None:
    """In a kernel, fill `orders` [L,K] by the named rule; "exhaustive" needs the `table`."""
    estimate, columns = _replace_invalid(estimate, whole=rule != "mmse_difference")
    if rule == "mmse_difference":
        _mmse_difference(estimate.error, orders)
    elif rule == "exhaustive" and table is not None:
        _exhaustive(columns, table, orders)
    elif rule in ("weakest_first", "strongest_first"):
        _greedy(estimate, columns, rule == "weakest_first", orders)
    else:
        raise ValueError(f"the native engine has no ordering rule {rule!r}")


@kernel
def ordering(rule: str, table: Array, batch: Batch, h: Array, s: Array, out: Array) -> None:
    """Order the streams of each channel of the batch."""
    _, num_antennas, size = h.shape
    new_s, orders = Change(), scratch(out.shape[1:], "int32")
    white = scratch((size, num_antennas), WIDE, complex=True)
    for h_row, s_row, out_row in batching.walk(batch, 3):
        whitener = linear.Whitener(s[s_row], new_s(s_row))
        whitener.columns(h[h_row], white)
        gram = linear.gram(white)
        stats = Statistics(gram, tabulate(size, lambda k, g=gram: g[k, k]), whitener.noise)
        estimate = linear.posterior(linear.normalise_noise(stats, 1.0, True), Gaussian(None, None))
        choose(rule, table, estimate, orders)
        out[out_row] = orders


def order(
    rule: str, table: np.ndarray, h: np.ndarray, s: np.ndarray, out: np.ndarray, num_threads: int
) -> None:
    """Fill `out` [...,L,K] by the named rule. "exhaustive" chooses from the `table` of orders."""
    batch = batching.arrange(tuple(x.shape[:-2] for x in (h, s, out)), 2)
    rows = (batching.rows_of(x, 2) for x in (h, s, out))
    work = out.size * h.shape[-1] * h.shape[-2] * 8
    ordering(rule, table, batch, *rows, num_threads=num_threads, work=work)
