"""Step 7 of Table II: the decisions and the soft output of the adapted filters."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from ..plan import Format, Geometry
from . import linear, rls
from .alphabet import Alphabet, Decision
from .alternation import Adaptation, Alternation, Filters, Receiver, grid, whitened
from .linear import WIDE, Evidence, Gaussian
from .readout import Readout, normalise
from .rls import summed
from .simd import (
    Array,
    Best,
    Complex,
    Value,
    cast,
    clip,
    dot,
    exp,
    finite,
    largest,
    log,
    loop,
    maximum,
    scratch,
    tabulate,
    var,
    where,
)
from .states import State
from .tracking import HUGE
from .watch import Outlook

_LEAST_GAIN = 1e-12
_LEAST_VARIANCE = 1e-16


class Published(NamedTuple):
    """The options of `PublishedMBDFDetector`. The arrays and `num_stages` are passed at run time.

    `successive` [L] says which branches decide in turn, and `points` are those of `Alphabet`.
    """

    filters: Adaptation
    geometry: Geometry
    form: Format
    selection: str
    linear_start: bool
    by_magnitude: bool
    num_stages: Any
    successive: Any
    points: Any

    def detector(self) -> "_Detector":
        """What runs it inside a kernel."""
        return _Detector(self)


class Branches:
    """For each branch and stream: `forward` wᴴr, `fed` fᴴŝ, and the decision."""

    def __init__(self, shape: tuple[Any, Any]) -> None:
        self.forward, self.fed, self.point = (scratch(shape, WIDE, complex=True) for _ in range(3))
        self.code, self.log_prior = scratch(shape, "int32"), scratch(shape, WIDE)

    def put(self, at: tuple[Any, Any], forward: Complex, fed: Complex, found: Decision) -> None:
        """Note the outcome for one branch and stream."""
        self.forward[at], self.fed[at] = forward, fed
        self.point[at], self.code[at] = found.point, found.code
        self.log_prior[at] = 0.0 if found.log_prior is None else found.log_prior


class _Detector(Alternation):
    def __init__(self, options: Published) -> None:
        super().__init__(options.filters)
        self._options, self._dtype = options, options.form.dtype
        self._alphabet = Alphabet(options.geometry, self._dtype, options.points, None)

    def __call__(self, state: State, outlook: Outlook, y: Array, prior: Array | None) -> Array:
        """Steps 5 to 7: the output [K,n] for one slot."""
        form, size, known = self._options.form, self._size, whitened(outlook, y)
        # Hard output is the decision of the branches, whatever the demapping method.
        readout = Readout(replace(form, summed=False), self._alphabet, prior, size)
        receiver, beliefs = self.receiver(state, outlook.h, known), readout.gaussian
        estimate, found = linear.matched(receiver.linear, y), Branches((self._branches, size))

        def reliability(k: Value) -> Value:
            return maximum(1.0 - beliefs.variance(k) / state.setup.energy, 0.0)

        final = self.filters(receiver, self._sets - 1, prior and reliability)
        variance = None
        if prior is not None or not form.hard:
            variance = self._variance(receiver, outlook, final, beliefs)
        if beliefs.means is None:
            best = self._stages(receiver, final, estimate, known, found)
        else:
            for at in grid(self._branches, size):
                forward = linear.inner(estimate, final.combiner[at], 0, size)
                fed = linear.inner(beliefs.means, final.feedback[at], 0, size)
                seen = self._evidence(forward - fed, final, at, variance)
                found.put(at, forward, fed, self._alphabet.of(at[1]).decide(seen))
            best = self._select(found, known)
        if form.hard:
            for j in loop(size):
                readout.decision(j, found.code[best[j], j])
        else:
            self._soft(state.setup.points, found, best, final, variance, prior, readout.output)
        return readout.output

    def _variance(
        self, receiver: Receiver, outlook: Outlook, filters: Filters, beliefs: Gaussian
    ) -> Array:
        """That of ξ in z = V·s + ξ [l,j]: what the feedback leaves uncancelled, plus wᴴSw."""
        (antennas, size), columns = outlook.h.shape, receiver.linear
        s, noise = (scratch((n, n), WIDE, complex=True) for n in (antennas, size))
        outlook.s.write(s)
        for k in loop(size):
            image = rls.times(s, columns[k])
            for i in loop(size):
                noise[i, k] = linear.inner(image, columns[i], 0, antennas)
        result = scratch((self._branches, size), WIDE)
        for at in grid(self._branches, size):
            combiner, offset = filters.combiner[at], var(0.0, "complex128")
            left = var(linear.inner(rls.times(noise, combiner), combiner, 0, size).re)
            for k in loop(size):
                response = filters.response[at][k]
                leak = Complex(where(k == at[1], 0.0, response.re), response.im)
                missed = leak - filters.feedback[at][k]
                left += (missed if beliefs.means is None else leak).abs2() * beliefs.variance(k)
                if beliefs.means is not None:
                    offset += missed.conj() * beliefs.means[k]
            result[at] = left + offset.abs2()
        return result

    def _evidence(self, z: Complex, filters: Filters, at: Any, variance: Any = None) -> Evidence:
        gain = maximum(filters.response[at][at[1]].re, _LEAST_GAIN)
        precision = (
            1.0 if variance is None else gain * gain / maximum(variance[at], _LEAST_VARIANCE)
        )
        return Evidence(cast(z * (1.0 / gain), self._dtype), cast(precision, self._dtype))

    def _stages(
        self,
        receiver: Receiver,
        final: Filters,
        estimate: Array,
        known: linear.Statistics,
        found: Branches,
    ) -> Array:
        """(2), (15)-(18): feed decisions back, stage by stage; return the best branches [j]."""
        size, filters = self._size, self.filters(receiver, 0)
        start = (
            self.forward(receiver, filters.feedback, lambda k: 0.0)
            if self._options.linear_start
            else filters
        )
        symbols, chosen = (scratch(size, WIDE, complex=True) for _ in range(2))

        def nearest(z: Complex, filters: Filters, at: Any) -> Decision:
            return self._alphabet.of(0).decide(self._evidence(z, filters, at))

        for stage in loop(self._options.num_stages):
            for branch in loop(self._branches):
                for j in loop(size):
                    z = linear.inner(estimate, start.combiner[branch, j], 0, size)
                    first = cast(nearest(z, start, (branch, j)).point, WIDE)
                    symbols[j] = where(stage == 0, first, chosen[j])
                replaced = (stage > 0) | (self._options.successive[branch] > 0)
                for position in loop(size):
                    j = receiver.order[branch, where(stage & 1 == 1, size - 1 - position, position)]
                    forward = linear.inner(estimate, filters.combiner[branch, j], 0, size)
                    fed = linear.inner(symbols, filters.feedback[branch, j], 0, size)
                    decision = nearest(forward - fed, filters, (branch, j))
                    found.put((branch, j), forward, fed, decision)
                    symbols[j] = where(replaced, cast(decision.point, WIDE), symbols[j])
            best = self._select(found, known)
            for j in loop(size):
                chosen[j] = found.point[best[j], j]
            for own, later in zip(filters, final, strict=True):
                own[()] = later
        return best

    def _select(self, found: Branches, known: linear.Statistics) -> Array:
        """(3): the best branch of each stream [j]. Ties go to the first."""
        size, selection = self._size, self._options.selection

        def immse(branch: Value, j: Value) -> Value:
            point, forward, fed = (x[branch, j] for x in (found.point, found.forward, found.fed))
            if selection == "approximate_immse":
                return point.abs2() - forward.abs2() + fed.abs2()
            return (point - (forward - fed)).abs2()

        def whole(branch: Value) -> Value:
            if selection == "summed_immse":
                return summed(size, lambda j: immse(branch, j))
            symbols, image = found.point[branch], rls.times(known.gram, found.point[branch])
            cost = dot(
                0, size, lambda k: (image[k] - known.matched[k] * 2.0, symbols[k].conj()), WIDE
            )
            return cost.re - summed(size, found.log_prior[branch].__getitem__)

        costs = (
            tabulate(self._branches, whole) if selection in ("summed_immse", "distance") else None
        )

        def best_for(j: Value) -> Value:
            best = Best(WIDE, "int32")
            for branch in loop(self._branches):
                best.offer(-(immse(branch, j) if costs is None else costs[branch]), branch)
            return best.along[0]

        return tabulate(size, best_for)

    def _soft(
        self,
        points: Array,
        found: Branches,
        best: Array,
        filters: Filters,
        variance: Any,
        prior: Array | None,
        output: Array,
    ) -> None:
        """(35), (36): the values of each branch, and the choice among them."""
        form, (size, width) = self._options.form, output.shape
        poison, confidence = var(0.0, form.dtype), scratch(width, form.dtype)
        for j in loop(size):
            confidence[()], output[j] = -math.inf, 0.0
            for branch in loop(self._branches):
                z = found.forward[branch, j] - found.fed[branch, j]
                poison += where(finite(z.abs2()), 0.0 * poison, math.nan)
                values, sure = self._values(
                    points, self._evidence(z, filters, (branch, j), variance)
                )
                for i in loop(width):
                    better = (
                        confidence[i] < sure(i) if self._options.by_magnitude else best[j] == branch
                    )
                    confidence[i] = maximum(confidence[i], sure(i))
                    output[j, i] = where(better, values[i], output[j, i])
            if prior is not None:
                for i in loop(width):
                    poison += clip(prior[j, i], -HUGE, HUGE) * 0.0
        for j in loop(size):
            top = 0.0 if form.bits else largest(width, output[j].__getitem__)
            for i in loop(width):
                value = output[j, i] - top
                value = value if form.clip is None else clip(value, -form.clip, form.clip)
                if prior is not None and not form.extrinsic:
                    value = value + clip(prior[j, i], -HUGE, HUGE)
                output[j, i] = value + poison
            if not form.bits:
                normalise(output[j])

    def _values(self, points: Array, seen: Evidence) -> tuple[Array, Any]:
        """One branch's LLRs or log-likelihoods, and how sure it is of entry i."""
        form, count, num_bits = self._options.form, points.shape[0], self._alphabet.num_bits
        logits = tabulate(
            count, lambda i: (cast(points[i], form.dtype) - seen.centre).abs2() * -seen.precision
        )
        if not form.bits:
            normalise(logits)
            top = Best(form.dtype, "int32")
            for i in loop(count):
                top.offer(logits[i], i)
            others = _log_total(count, lambda i: where(top.along[0] == i, -HUGE, logits[i]), True)
            return logits, lambda i: -others

        def side(bit: Value, value: int) -> Value:
            shift = num_bits - 1 - bit

            def logit(i: Any) -> Value:
                low = i & ((1 << shift) - 1)
                return logits[(i - low) * 2 + (value << shift) + low]

            return _log_total(count // 2, logit, form.summed)

        llrs = tabulate(num_bits, lambda bit: side(bit, 1) - side(bit, 0))
        return llrs, lambda i: abs(llrs[i])


def _log_total(count: Any, logit: Any, summed_up: bool) -> Value:
    top = largest(count, logit)
    if not summed_up:
        return top
    mass = var(0.0, top.dtype)
    for i in loop(count):
        mass += exp(logit(i) - top)
    return top + log(mass)
