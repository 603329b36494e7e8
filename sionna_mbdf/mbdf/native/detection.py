"""The multi-branch detector from sufficient statistics to output, for one block of vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...engines.simd import (
    Array,
    Value,
    cast,
    differentiating,
    finite,
    loop,
    scratch,
    total,
    when,
    where,
)
from .. import blend
from ..plan import MIN_BETA, Plan
from . import branches, ep, linear, refine, survivors, weighing
from .alphabet import Alphabet
from .branches import Branch
from .linear import Posterior, Statistics
from .paths import Paths, search_branch
from .readout import Readout
from .weights import Feedback, Weights


class Options(NamedTuple):
    """All that a kernel needs of `MBDFDetector`."""

    plan: Plan
    weights: Weights
    num_branches: Any  # int64

    def detector(self, shared: Any = 0) -> "Detector":
        """The detector with these options, for use inside a kernel."""
        return Detector(self, shared)

    def work(self, num_antennas: int, num_streams: int) -> int:
        """See `work`."""
        return work(self.plan, num_antennas, num_streams, int(self.num_branches))


class Detector:
    """Make it at the top of a kernel, and call it in the kernel's loop.

    `shared` is 1 if consecutive turns of that loop may have the same channel, and otherwise 0. With
    1, the filters of all branches are kept for the next turn. It must be a `fixed` value.
    """

    def __init__(self, options: Options, shared: Any = 0) -> None:
        plan, weights, self._num_branches = options
        self._plan, self._shared = plan, cast(0 if differentiating() else shared, "int64")
        self._alphabet = Alphabet(plan.geometry, plan.output.dtype, weights.points, weights.sizes)
        self._beta, self._network = Feedback(weights.theta, plan.search), weights.blend
        self._noise_scale, self._llr_scale = weights.noise_scale.value(), weights.llr_scale.value()

    def __call__(
        self,
        stats: Statistics,
        prior: Array | None = None,
        order: Array | None = None,
        fresh: Any = True,
        best: Array | None = None,
    ) -> Array:
        """The output [K,n] for a `prior` [K,n]; n is 1 for hard symbols. `order` is [L,K].

        `fresh` says whether HᴴH, the noise or the order differ from the previous turn's in any
        lane. It must hold in a thread's first turn. `best` [K] takes the best path's symbols.
        """
        search, alphabet, size = self._plan.search, self._alphabet, stats.matched.shape[0]
        readout = Readout(self._plan.output, alphabet, prior, size, self._llr_scale)
        stats = linear.normalise_noise(stats, self._noise_scale, fresh)
        if not search.is_plain:
            linear.add_distortion(stats, self._distortion, fresh)
        gaussian = linear.inflate_variance(
            stats, readout.gaussian, alphabet.energy, self._beta.common
        )
        if search.soft_feedback:
            estimate = ep.posterior(stats, gaussian, self._beta.common, alphabet)
        else:
            estimate = linear.posterior(stats, gaussian, fresh if prior is None else True)
        valid = finite(total(size, lambda k: estimate.shift[k].abs2()))
        if search.single_stream and best is None and not readout.format.hard:
            self._linear(estimate, readout, valid)
            return readout.output
        per_channel = prior is None and not search.soft_feedback
        shared = self._shared if per_channel else cast(0, "int64")
        paths = self._search(stats, estimate, order, shared, fresh is True or (shared == 0) | fresh)
        if best is not None:
            self._decide(
                estimate, paths, lambda k, code: best.__setitem__(k, alphabet.index(k, code))
            )
        if readout.format.hard:
            self._decide(estimate, paths, readout.decision)
        else:
            arguments = (
                stats,
                readout.gaussian,
                estimate,
                paths,
                self._beta.common,
                alphabet,
                self._plan,
            )
            self._blend(weighing.summarise(*arguments), readout, valid)
        return readout.output

    def _distortion(self, k: Value) -> Value:
        return self._beta.distortion(k) * cast(self._alphabet.energy(k), linear.WIDE)

    def _search(
        self, stats: Statistics, estimate: Posterior, order: Array | None, shared: Value, fresh: Any
    ) -> Paths:
        search, alphabet, beta = self._plan.search, self._alphabet, self._beta
        size, num_branches = stats.matched.shape[0], self._num_branches
        count, limit = min(search.num_candidates, alphabet.size), search.num_survivors
        paths = Paths(self._plan.num_paths(size, num_branches), size, alphabet)
        # The first branch keeps a place of its own, since later stages follow its order.
        kept = Branch.allocate(where(shared == 0, 2, num_branches), size, alphabet.dtype)
        with when(fresh):
            factoriser = branches.Factoriser(estimate, linear.covariance(estimate))
            starts = order or branches.sort_streams(estimate.error, search.first == "weakest")
        for index in loop(num_branches):
            branch = kept.at(where((shared == 0) & (index > 0), 1, index))
            with when(fresh):
                weakest = where(index == 0, search.num_weakest, 0) if search.num_weakest > 1 else 0
                factoriser.fill(branch, beta.of_branch(index), starts[index], weakest)
            plain: Any = True
            if search.extra_survivors is not None:
                plain = index != search.extra_branch(num_branches)
                with when(~plain):
                    survivors.search_branch(
                        estimate, branch, alphabet, search, search.extra_survivors, paths
                    )
            with when(plain):
                if limit is None:
                    search_branch(estimate, branch, alphabet, count, paths)
                else:
                    survivors.search_branch(estimate, branch, alphabet, search, limit, paths)
        for stage in loop(1, search.num_stages) if search.num_stages > 1 else []:

            def stream_at(j: Value, backwards: Value = stage & 1 == 1) -> Value:
                return kept.stream[0, where(backwards, size - 1 - j, j)]

            refine.add_stage(paths, stats, stream_at, beta.common, alphabet, count)
        return paths

    def _decide(self, estimate: Posterior, paths: Paths, write: Callable[..., None]) -> None:
        alphabet, (_, words) = self._alphabet, paths.best()
        for k in loop(paths.num_streams):
            linear_code = alphabet.of(k).decide(linear.cavity(estimate, k, alphabet.dtype)).code
            write(k, where(self._beta.common(k) < MIN_BETA, linear_code, paths.code(words, k)))

    def _linear(self, estimate: Posterior, readout: Readout, valid: Value) -> None:
        """The linear output alone. It is exact for a single stream, so no search is needed."""
        alphabet, form = self._alphabet, readout.format
        masses = scratch(2 * alphabet.num_bits if form.bits else alphabet.size, alphabet.dtype)
        for k in loop(estimate.error.shape[0]):
            choices = alphabet.of(k)
            weights = choices.weights(linear.cavity(estimate, k, alphabet.dtype))
            (choices.bit_masses if form.bits else choices.code_masses)(weights, form.summed, masses)
            readout.soft(k, masses.__getitem__, blend.Blend(0.0, 1.0), valid)

    def _blend(self, summary: weighing.Summary, readout: Readout, valid: Value) -> None:
        fixed, dtype = self._plan.search.list_weight, self._alphabet.dtype
        shared = blend.vector_context(summary.of_vector, self._network) if fixed is None else None
        for k in loop(summary.list_masses.shape[0]):
            if fixed is None:
                beta = cast(self._beta.common(k), dtype)
                shares = blend.blend_weights(summary.of_stream(k), shared, self._network, beta)
            else:
                shares = blend.Blend(cast(fixed, dtype), cast(1.0 - fixed, dtype))

            def mass(i: Any, shares: blend.Blend = shares, k: Value = k) -> Value:
                return shares.mix(summary.list_masses[k, i], summary.linear_masses[k, i])

            readout.soft(k, mass, shares, valid)


def work(plan: Plan, num_antennas: int, num_streams: int, num_branches: int) -> int:
    """Roughly the operations per vector, for the `work` of a kernel's call."""
    paths = plan.num_paths(num_streams, num_branches)
    return num_streams * (num_streams * (4 * num_antennas + 2 * paths) + 64 * paths)
