"""The multi-branch detector from sufficient statistics to output, for one block of vectors."""

from typing import Any, NamedTuple

from ..plan import LEAST_BETA, Plan
from . import blend, branches, guide, linear, pooling, refine, survivors
from .alphabet import Alphabet
from .branches import Branch
from .linear import Posterior, Statistics
from .paths import Paths, follow
from .readout import Readout
from .simd import (
    Array,
    Value,
    cast,
    finite,
    largest,
    loop,
    scratch,
    tabulate,
    total,
    var,
    when,
    where,
)


class Weights(NamedTuple):
    """What a detector brings to a kernel: NumPy arrays outside it, and `Array`s inside.

    `beta` [L] and `noise_scale` [1] are float64. `Alphabet` explains `points` and int32 `sizes`.
    """

    beta: Any
    noise_scale: Any
    points: Any = None
    sizes: Any = None


class Detector:
    """Make it at the top of a kernel, and call it in the kernel's loop.

    If one channel serves several turns of that loop, `shared` (1 or 0, a fixed value) should say
    so: the filters of all branches are then kept.
    """

    def __init__(self, plan: Plan, weights: Weights, shared: Any = 0) -> None:
        self._plan, self._weights, self._shared = plan, weights, cast(shared, "int64")
        self._alphabet = Alphabet(plan.geometry, plan.output.dtype, weights.points, weights.sizes)
        self._top_beta = largest(weights.beta.shape[0], weights.beta.__getitem__)

    def __call__(
        self,
        known: Statistics,
        prior: Array | None = None,
        order: Array | None = None,
        fresh: Any = True,
    ) -> Array:
        """The output [K,n] for a `prior` [K,n]; n is 1 for hard symbols. `order` is [L,K].

        `fresh` says whether HᴴH, the noise or the order differ from the previous turn's in any
        lane. It must hold in a thread's first turn.
        """
        search, alphabet, size = self._plan.search, self._alphabet, known.matched.shape[0]
        readout = Readout(self._plan.output, alphabet, prior, size)
        known = linear.normalised(known, self._weights.noise_scale[0], fresh)
        if search.soft_feedback:
            estimate = guide.guided(known, readout.gaussian, self._top_beta, alphabet)
        else:
            estimate = linear.posterior(known, readout.gaussian, fresh if prior is None else True)
        per_channel = prior is None and not search.soft_feedback
        shared = self._shared if per_channel else cast(0, "int64")
        found = self._search(known, estimate, order, shared, (shared == 0) | fresh)
        if readout.format.hard:
            self._decide(estimate, found, readout)
        else:
            self._weigh(known, estimate, found, readout)
        return readout.output

    def _search(
        self, known: Statistics, estimate: Posterior, order: Array | None, shared: Value, fresh: Any
    ) -> Paths:
        search, alphabet, beta = self._plan.search, self._alphabet, self._weights.beta
        size, num_branches = known.matched.shape[0], beta.shape[0]
        count, limit = min(search.num_candidates, alphabet.size), search.num_survivors
        found = Paths(self._plan.num_paths(size, num_branches), size, alphabet)
        # The first branch keeps a place of its own, since later stages follow its order.
        kept = Branch.allocate(where(shared == 0, 2, num_branches), size, alphabet.dtype)
        with when(fresh):
            columns = linear.covariance(estimate)
            starts = order or branches.ranked(estimate.error, search.first == "weakest")
        for index in loop(num_branches):
            branch = kept.at(where((shared == 0) & (index > 0), 1, index))
            with when(fresh):
                branches.factorise(estimate, columns, beta[index], starts[index], branch)
            if search.last_survivors is not None:
                with when(index == num_branches - 1):
                    survivors.follow(
                        estimate, branch, alphabet, count, search.last_survivors, found
                    )
            with when(search.last_survivors is None or index < num_branches - 1):
                if limit is None:
                    follow(estimate, branch, alphabet, count, found)
                else:
                    survivors.follow(estimate, branch, alphabet, count, limit, found)
        for stage in loop(1, search.num_stages) if search.num_stages > 1 else []:

            def stream_at(j: Value, backwards: Value = stage & 1 == 1) -> Value:
                return kept.stream[0, where(backwards, size - 1 - j, j)]

            refine.add_stage(found, known, stream_at, self._top_beta, alphabet, count)
        return found

    def _decide(self, estimate: Posterior, found: Paths, readout: Readout) -> None:
        alphabet, (_, words) = self._alphabet, found.best()
        for k in loop(found.num_streams):
            plain = alphabet.of(k).decide(linear.evidence(estimate, k, alphabet.dtype)).code
            readout.decision(k, where(self._top_beta < LEAST_BETA, plain, found.code(words, k)))

    def _weigh(
        self, known: Statistics, estimate: Posterior, found: Paths, readout: Readout
    ) -> None:
        search, alphabet, own = self._plan.search, self._alphabet, readout.format
        size, dtype = found.num_streams, alphabet.dtype
        beta = cast(self._top_beta, dtype)
        valid = finite(total(size, lambda k: estimate.shift[k].abs2()))
        power = tabulate(size, lambda k: cast(known.gram[k, k].re, dtype))
        snr = tabulate(size, lambda k: power[k] * alphabet.reach(k, search.num_candidates))
        silent = pooling.without_silent(found, alphabet, snr) if search.list_weight is None else 0.0
        pool = pooling.Pool(found, alphabet, own.summed)
        width = 2 * alphabet.num_bits if own.bits else alphabet.size
        listed, plain = scratch(width, dtype), scratch((size, width), dtype)
        left, log_total = scratch(size, dtype), var(0.0, dtype)
        for k in loop(size):
            choices, seen = alphabet.of(k), linear.evidence(estimate, k, dtype)
            weights, left[k] = choices.weights(seen), seen.precision
            (choices.bit_masses if own.bits else choices.code_masses)(weights, own.summed, plain[k])
            log_total += blend.log_total(seen, weights, estimate.prior, k, beta, choices)
        odds = blend.probable(pool.log_typical + silent - log_total)
        for k in loop(size):
            (pool.bit_masses if own.bits else pool.code_masses)(k, listed)
            if search.list_weight is None:
                powers = power[k] * alphabet.energy(k), left[k] * alphabet.energy(k)
                shares = blend.trust(odds, *powers, snr[k], beta)
            else:
                shares = blend.Blend(search.list_weight, 1.0 - search.list_weight, 1.0)

            def mass(i: Any, shares: blend.Blend = shares, k: Value = k) -> Value:
                return listed[i] * shares.listed + plain[k, i] * shares.linear

            readout.soft(k, mass, shares.scale, valid)


def work(plan: Plan, num_antennas: int, num_streams: int, num_branches: int) -> int:
    """Roughly the operations per vector, for the `work` of a kernel's call."""
    paths = plan.num_paths(num_streams, num_branches)
    return num_streams * (num_streams * (4 * num_antennas + 2 * paths) + 64 * paths)
