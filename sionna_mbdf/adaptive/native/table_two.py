"""Steps 5 to 7 of Table II inside a kernel: see `tensor.table_two`."""

from typing import Any

from ...engines.simd import Array, Complex, clip, loop, scratch, tabulate
from ...mbdf.equations import WIDE
from ...mbdf.native.linear import Statistics, inner, matched, normalise_noise
from ...published.equations import LinearFilter
from ...published.native.detection import Options, find_orders
from ...published.native.filters import Filters, design
from .. import algebra
from ..monitor import ChannelEstimate
from ..rls import Setup
from ..state import TAP_MAX, State
from .tracking import Detection, OnEstimate


class TableTwo(OnEstimate):
    """The published detector's filters from RLS estimates, by one alternation per slot."""

    def __init__(self, setup: Setup, options: Options) -> None:
        super().__init__(setup, options)
        self._options = options

    def advance(self, state: State) -> None:
        """Steps 5 and 6 in a pilot slot."""
        silence = scratch(self._setup.num_antennas, WIDE, complex=True)
        silence[()] = 0.0
        orders = self._statistics_and_orders(state.estimate(self._setup), silence)[1]
        linear = _linear(state, state.channel.h, silence, None)
        _carry(self._alternate(linear, orders), orders, linear.previous)

    def detect(self, state: State, estimate: ChannelEstimate, y: Array, prior: Any) -> Detection:
        """Steps 5 to 7: the output [K,n] for one slot."""
        detector, (stats, orders) = self._detector, self._statistics_and_orders(estimate, y)
        needs_variance = prior is not None or not self._options.form.hard
        s = estimate.s.matrix(self._setup) if needs_variance else None
        linear, readout = _linear(state, estimate.h, y, s), detector.readout(prior)
        filters = detector.design(linear, orders, readout.gaussian)
        plain = prior is None and not self._options.variant.scaled
        _carry(filters if plain else self._alternate(linear, orders), orders, linear.previous)
        branches = detector.stages(linear, filters, orders, stats, readout.gaussian)
        return detector.output(branches, readout), None

    def _statistics_and_orders(
        self, estimate: ChannelEstimate, y: Array
    ) -> tuple[Statistics, Array]:
        stats = normalise_noise(self._statistics(estimate, y), 1.0, True)
        return stats, find_orders(self._options.variant, stats)

    def _alternate(self, linear: LinearFilter, orders: Array) -> Filters:
        variant, beta = self._options.variant, self._detector.beta
        if variant.scaled:
            beta = scratch(beta.shape[0], WIDE)
            beta[()] = 1.0
        return design(variant._replace(scaled=False), linear, None, 1.0, beta, orders)


def _linear(state: State, h: Any, y: Array, s: Array | None) -> LinearFilter:
    """W = R̂⁻¹Q̂, for the channel `h` and, if it is given, the noise covariance `s`."""
    (root, cross, previous), (antennas, size) = state.correlations, h.shape
    columns = scratch((size, antennas), WIDE, complex=True)
    error, noise = (scratch((size, size), WIDE, complex=True) for _ in range(2))
    for k in loop(size):
        half = algebra.adjoint_times(root, tabulate(antennas, lambda a, k=k: cross[a, k]))
        columns[k] = algebra.times(root, half)
        response = algebra.adjoint_times(h, columns[k])
        for i in loop(size):
            error[i, k] = -response[i]
        error[k, k] += 1.0
    for k in loop(size) if s else ():
        image = algebra.times(s, columns[k])
        for i in loop(k + 1):
            entry = inner(image, columns[i], 0, antennas)
            noise[i, k], noise[k, i] = entry, entry.conj()
    return LinearFilter(matched(columns, y), error, s and noise, previous)


def _carry(filters: Filters, orders: Array, feedback: Any) -> None:
    """Keep f for the next slot, by stream."""
    sets, num_branches, size, _ = filters.feedback.shape
    for index in loop(sets):
        for branch in loop(num_branches):
            for p in loop(size):
                for a in loop(size):
                    tap, order = filters.feedback[index, branch, p, a], orders[branch]
                    tap = Complex(*(clip(part, -TAP_MAX, TAP_MAX) for part in (tap.re, tap.im)))
                    feedback[index, order[a], order[p], branch] = tap
