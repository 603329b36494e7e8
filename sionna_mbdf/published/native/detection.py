"""Decision feedback along the branches, stages, and the choice of a branch: (2)-(5), (15)-(18)."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from ...engines.simd import (
    Array,
    Best,
    Complex,
    Value,
    cast,
    finite,
    loop,
    minimum,
    scratch,
    tabulate,
    var,
    when,
    where,
)
from ...mbdf.equations import WIDE, Cavity, beta
from ...mbdf.native import linear as mmse
from ...mbdf.native import orders as orderings
from ...mbdf.native.alphabet import Alphabet, Decision
from ...mbdf.native.linear import Gaussian, Posterior, Statistics, inner
from ...mbdf.native.readout import Readout
from ...mbdf.native.weights import Weights
from ...mbdf.plan import Format, Geometry
from .. import equations
from ..equations import LinearFilter, Variant
from . import soft
from .filters import Filters, design, permute


class Options(NamedTuple):
    """All that a kernel needs of the layer, and whether it gives `Detector.samples`."""

    variant: Variant
    geometry: Geometry
    form: Format
    weights: Weights
    samples: bool

    def detector(self, shared: Any = 0) -> Any:
        """The detector with these options, for use inside a kernel."""
        return Detector(self).samples if self.samples else Detector(self)

    def work(self, num_antennas: int, size: int) -> int:
        """Roughly the operations per vector, for the `work` of a kernel's call."""
        sets, num_branches, _ = self.variant.span.shape
        return 4 * size * (sets * num_branches * (size * size + 64) + size * num_antennas)


class Branches(NamedTuple):
    """By branch and stream [L,K]: z with its V and σ², and the decision's `code` and `cost`."""

    z: Array
    gain: Array
    variance: Array
    code: Array
    cost: Array


def find_orders(variant: Variant, stats: Statistics, estimate: Posterior | None = None) -> Array:
    """The orders [L,K], from the linear `estimate` of symbols with unit energy."""
    if variant.rule == "table":
        return variant.table
    orders = scratch(variant.span.shape[1:], "int32")
    estimate = estimate or mmse.posterior(stats, Gaussian(None, None))
    orderings.choose(str(variant.rule), variant.table, estimate, orders)
    return orders


class Detector:
    """Make it at the top of a kernel, and call it in the kernel's loop."""

    def __init__(self, options: Options) -> None:
        self._options, self._variant, self._form = options, options.variant, options.form
        self._sets, self._num_branches, self._size = options.variant.span.shape
        # `_alphabet` gets the prior. `_uniform` does not, so that a branch's LLRs are extrinsic.
        self._alphabet, self._uniform = (
            Alphabet(options.geometry, self._form.dtype, options.weights.points, None)
            for _ in range(2)
        )
        self._energy = cast(self._uniform.energy(0), WIDE)
        self._llr_scale, theta = options.weights.llr_scale.value(), options.weights.theta
        self.beta = scratch(theta.shape, WIDE)
        for branch in loop(self._num_branches):
            for at in (
                [(branch,)] if len(theta.shape) == 1 else ((branch, j) for j in loop(self._size))
            ):
                self.beta[at] = beta(theta[at])

    def __call__(
        self,
        stats: Statistics,
        prior: Array | None = None,
        order: Array | None = None,
        fresh: Any = True,
        averages: Array | None = None,
    ) -> Array:
        """The output [K,n], as from `mbdf.native.detection.Detector`.

        `averages` [2,K,L] takes the place of V and σ².
        """
        readout = self.readout(prior)
        return self.output(self._known_channel(stats, readout, order, fresh), readout, averages)

    def samples(self, stats: Statistics, prior: Array | None, order: Any, fresh: Any) -> Array:
        """[4,K,L]: the parts of z and of the decisions, from which `averages` are taken."""
        branches = self._known_channel(stats, self.readout(prior), order, fresh, decide=True)
        result = scratch((4, self._size, self._num_branches), WIDE)
        for branch in loop(self._num_branches):
            for j in loop(self._size):
                z, point = branches.z[branch, j], self._point(branches.code[branch, j])
                for i, part in enumerate((z.re, z.im, point.re, point.im)):
                    result[i, j, branch] = part
        return result

    def readout(self, prior: Array | None) -> Readout:
        """Take the `prior`. Hard output is the branches' decision, whatever the demapping."""
        form = replace(self._form, summed=False)
        return Readout(form, self._alphabet, prior, self._size, self._llr_scale)

    def design(self, linear: LinearFilter, orders: Array, beliefs: Gaussian) -> Filters:
        """The filters for the `beliefs` of a readout."""
        wanted = None if self._form.hard and beliefs.means is None else beliefs
        return design(self._variant, linear, wanted, self._energy, self.beta, orders)

    def _known_channel(
        self, stats: Statistics, readout: Readout, order: Any, fresh: Any, decide: bool = False
    ) -> Branches:
        size, beliefs, energies = self._size, readout.gaussian, None
        if self._options.weights.points is not None:
            energies = tabulate(size, lambda k: self._energy)
        stats = mmse.normalise_noise(stats, 1.0, fresh)
        estimate = mmse.posterior(stats, Gaussian(None, energies), fresh)
        linear = LinearFilter(estimate.shift, scratch((size, size), WIDE, complex=True))
        with when(fresh):
            columns = mmse.covariance(estimate)
            for a in loop(size):
                for b in loop(size):
                    linear.error[a, b] = columns[b, a] * (1.0 / self._energy)
            orders = order or find_orders(self._variant, stats, None if energies else estimate)
        with when(fresh if beliefs.means is None else True):
            filters = self.design(linear, orders, beliefs)
        return self.stages(linear, filters, orders, stats, beliefs, decide)

    def stages(
        self,
        linear: LinearFilter,
        filters: Filters,
        orders: Array,
        stats: Statistics,
        beliefs: Gaussian,
        decide: bool = False,
    ) -> Branches:
        """Feed back and select, stage by stage. Decisions are kept if needed, or to `decide`."""
        variant, size, means = self._variant, self._size, beliefs.means
        shape = self._num_branches, size
        real = (scratch(shape, kind) for kind in (WIDE, WIDE, "int32", WIDE))
        branches = Branches._make([scratch(shape, WIDE, complex=True), *real])
        # With a prior, no stage reads the decisions of another, so only the last one runs.
        count = variant.num_stages if means is None else 1
        decide = decide or self._form.hard or count > 1 or not variant.by_magnitude
        chosen = scratch(size, WIDE, complex=True)
        for stage in loop(count) if count > 1 else [0]:
            index = minimum(stage, self._sets - 1) if means is None else self._sets - 1
            for branch in loop(self._num_branches):
                order, branch_filters = orders[branch], filters.at(index, branch)
                span, estimate = variant.span[index, branch], permute(linear.estimate, order)
                forward = tabulate(
                    size,
                    lambda p, x=estimate, c=branch_filters.taps, n=span: (
                        x[p] + inner(x, c[p], 0, n[p])
                    ),
                )
                if means is not None:
                    symbols = permute(means, order)
                else:
                    symbols = self._initial(linear, order, forward, branch_filters.gain)
                for p in loop(where(stage > 0, size, 0)) if count > 1 else ():
                    symbols[p] = chosen[order[p]]  # (17)
                for step in loop(size):
                    p = where(stage & 1 == 1, size - 1 - step, step)  # (18)
                    at, fed_back = (
                        (branch, order[p]),
                        inner(symbols, branch_filters.feedback[p], 0, span[p]),
                    )
                    z, gain = forward[p] - fed_back, branch_filters.gain[p]
                    if means is None:
                        decision = self._nearest(z, gain)
                        replaced = (variant.successive[branch] > 0) | (stage > 0)
                        symbols[p] = where(replaced, cast(decision.point, WIDE), symbols[p])
                    elif decide:
                        cavity = equations.remove_bias(
                            z, gain, branch_filters.variance[p], self._form.dtype
                        )
                        decision = self._alphabet.of(order[p]).decide(cavity)
                    if not self._form.hard:
                        branches.z[at], branches.gain[at], branches.variance[at] = (
                            z,
                            gain,
                            branch_filters.variance[p],
                        )
                    if decide:
                        branches.code[at] = decision.code
                        branches.cost[at] = self._cost(decision, forward[p], fed_back)
                if decide and variant.whole_vectors:
                    branches.cost[branch] = self._whole_cost(branches, branch, stats)
            for j in loop(size) if count > 1 else ():
                chosen[j] = self._point(branches.code[self._best(branches, j), j])
        return branches

    def _initial(self, linear: LinearFilter, order: Array, forward: Array, gain: Array) -> Array:
        """(16): the symbols [K] that are fed back until the branch has decided them."""

        def symbol(p: Value) -> Complex:
            if not self._variant.linear_start:
                return cast(self._nearest(forward[p], gain[p]).point, WIDE)
            k = order[p]
            return cast(self._nearest(linear.estimate[k], 1.0 - linear.error[k, k].re).point, WIDE)

        return tabulate(self._size, symbol)

    def _nearest(self, z: Complex, gain: Value) -> Decision:
        return self._uniform.of(0).decide(equations.remove_bias(z, gain, None, self._form.dtype))

    def _point(self, code: Value) -> Complex:
        return cast(self._uniform.of(0).from_code(code).point, WIDE)

    def _cost(self, decision: Decision, forward: Complex, fed_back: Complex) -> Any:
        if self._variant.selection != "distance":
            return equations.immse(decision.point, forward, fed_back, self._variant.selection)
        return 0.0 if decision.log_prior is None else -decision.log_prior

    def _whole_cost(self, branches: Branches, branch: Value, stats: Statistics) -> Value:
        size, cost = self._size, var(0.0, WIDE)
        for j in loop(size):
            cost += branches.cost[branch, j]
        if self._variant.selection == "distance":
            points = tabulate(size, lambda j: self._point(branches.code[branch, j]))
            for j in loop(size):
                image = mmse.product(stats.gram[j], points, 0, size)
                cost += equations.distance(points[j], image, stats.matched[j])
        return cost.get()

    def _best(self, branches: Branches, j: Value) -> Value:
        """(3): the best branch for stream `j`. Ties go to the first."""
        best = Best(WIDE, "int32")
        for branch in loop(self._num_branches):
            best.offer(-branches.cost[branch, j], branch)
        return best.along[0].get()

    def output(self, branches: Branches, readout: Readout, averages: Array | None = None) -> Array:
        """The decisions of the best branches, or (36): a choice among the branches' LLRs."""
        form, size = self._form, self._size
        if form.hard:
            for j in loop(size):
                readout.decision(j, branches.code[self._best(branches, j), j])
            return readout.output

        def cavity(branch: Value, j: Value) -> Cavity:
            quality = branches.gain[branch, j], branches.variance[branch, j]
            if averages is not None:
                quality = averages[0, j, branch], averages[1, j, branch]
            return equations.remove_bias(branches.z[branch, j], *quality, form.dtype)

        power = var(0.0, WIDE)
        for branch in loop(self._num_branches):
            for j in loop(size):
                power += branches.z[branch, j].abs2()
        values = scratch(readout.output.shape[1], form.dtype)
        for j in loop(size):
            if self._variant.by_magnitude:
                self._most_confident(lambda branch, j=j: cavity(branch, j), values)
            elif form.bits:
                llrs = soft.bit_llrs(cavity(self._best(branches, j), j), self._uniform, form.summed)
                for i, llr in enumerate(llrs):
                    values[i] = llr
            else:
                values[()] = soft.symbol_logits(cavity(self._best(branches, j), j), self._uniform)[
                    0
                ]
            readout.write(j, values, finite(power))
        return readout.output

    def _most_confident(self, cavity: Any, values: Array) -> None:
        """Bits choose their branch one by one, and symbols together. Ties go to the first."""
        form, confidence = self._form, var(-math.inf, self._form.dtype)
        for branch in loop(self._num_branches):
            if form.bits:
                for i, llr in enumerate(soft.bit_llrs(cavity(branch), self._uniform, form.summed)):
                    values[i] = where((abs(llr) > abs(values[i])) | (branch == 0), llr, values[i])
            else:
                logits, sure = soft.symbol_logits(cavity(branch), self._uniform)
                better = (sure > confidence) | (branch == 0)
                confidence.set(where(better, sure, confidence))
                for q in loop(values.shape[0]):
                    values[q] = where(better, logits[q], values[q])
