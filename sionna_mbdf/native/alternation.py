"""Table II of the paper: receive filters from RLS estimates, by one alternation per slot.

A feedforward filter is kept as c, where w = R̂⁻¹Q̂·c. Filters have the axes [l, j, tap].
"""

from typing import Any, NamedTuple

from .. import rls_plan
from . import linear, rls, watch
from .linear import WIDE, Gaussian
from .rls import Matrix, Sample, summed
from .simd import (
    Array,
    Best,
    Complex,
    clip,
    loop,
    scratch,
    sqrt,
    tabulate,
    where,
)
from .states import Learner, State
from .tracking import HUGE, statistics
from .watch import Outlook

_LARGEST_TAP = 1e3


class Adaptation(NamedTuple):
    """`free` [sets,L,K,K] says, by position, which taps the shapes allow. `beta` is [L,K].

    Without an `order` [L,K], Table I gives it. If `scaled`, β weighs f only when it is used.
    """

    scaled: bool
    free: Any
    beta: Any
    order: Any

    def learner(self) -> "Alternation":
        """What runs it inside a kernel."""
        return Alternation(self)


class Filters(NamedTuple):
    """`combiner` c, its `response` Hᴴw, and the `feedback` f that follows from it."""

    combiner: Array
    response: Array
    feedback: Array


class Receiver(NamedTuple):
    """`linear` holds the columns [K,M] of R̂⁻¹Q̂, and `coupling` [K,K] is Ĥᴴ times that.

    `order` is [L,K], and `free` and the `previous` f are [sets,l,j,tap].
    """

    linear: Array
    coupling: Array
    order: Array
    free: Array
    previous: Array


class Alternation(Learner):
    """Steps 2 to 6 inside a kernel."""

    def __init__(self, rule: Adaptation) -> None:
        self._rule = rule
        self._sets, self._branches, self._size = rule.free.shape[:3]

    def _parts(self, state: State) -> tuple[Matrix, Matrix, Matrix]:
        """A root of R̂⁻¹, Q̂, and f with the rows [set,tap,j] and a column per branch."""
        antennas, size = state.channel.h.shape
        root = Matrix(state.rows, state.channel.end, antennas, antennas)
        cross = Matrix(state.rows, root.end, antennas, size)
        return root, cross, Matrix(state.rows, cross.end, self._sets * size * size, self._branches)

    def learn(self, state: State, slot: Sample) -> None:
        """Steps 2 to 4."""
        super().learn(state, slot)
        (root, cross, _), power = self._parts(state), state.channel.power
        first = (summed(root.shape[0], rls.diagonal(root).__getitem__) == 0.0) & (power > 0.0)
        initial = where(first, sqrt(rls_plan.START / power), 0.0)
        for a in loop(root.shape[0]):
            root[a, a] = root[a, a] + initial
        keep = rls.restrain(root, slot.forgetting, power)
        rls.add_outer(cross, slot.y, slot.x, 1.0, keep)
        rls.potter(root, slot.y, keep)

    def advance(self, state: State) -> None:
        """Steps 5 and 6 in a pilot slot."""
        outlook = watch.outlook(state.channel, state.watch)
        silence = scratch(outlook.h.shape[0], WIDE, complex=True)
        silence[()] = 0.0
        self.receiver(state, state.channel.h, whitened(outlook, silence))

    def receiver(self, state: State, h: Any, known: linear.Statistics) -> Receiver:
        """Steps 5 and 6: the order from what is `known`, and the next f from the channel `h`."""
        (root, cross, taps), (antennas, size) = self._parts(state), h.shape
        columns, coupling = (scratch((size, n), WIDE, complex=True) for n in (antennas, size))
        for k in loop(size):
            half = rls.adjoint_times(root, tabulate(antennas, lambda a, k=k: cross[a, k]))
            columns[k] = rls.times(root, half)
            response = rls.adjoint_times(h, columns[k])
            for i in loop(size):
                coupling[i, k] = response[i]
        order, place = self._rule.order or self._table_one(known), scratch(size, "int32")
        shape = (self._sets, self._branches, size, size)
        receiver = Receiver(
            columns, coupling, order, scratch(shape, WIDE), scratch(shape, WIDE, complex=True)
        )
        for branch in loop(self._branches):
            for position in loop(size):
                place[order[branch, position]] = position
            for i, j, k in grid(self._sets, size, size):
                free = receiver.free[i, branch, j, k] = self._rule.free[
                    i, branch, place[j], place[k]
                ]
                receiver.previous[i, branch, j, k] = taps[(i * size + k) * size + j, branch] * free
        for i in loop(self._sets):
            feedback = self._alternate(receiver, i).feedback
            for branch, j, k in grid(self._branches, size, size):
                tap = feedback[branch, j, k]
                bounded = (clip(x, -_LARGEST_TAP, _LARGEST_TAP) for x in (tap.re, tap.im))
                taps[(i * size + k) * size + j, branch] = Complex(*bounded)
        return receiver

    def _table_one(self, known: linear.Statistics) -> Array:
        """The orders [L,K] of `core.orders.mmse_difference`."""
        size, mmse = self._size, linear.posterior(known, Gaussian(None, None)).error
        order = scratch((self._branches, size), "int32")
        distance, taken = scratch((size, size), WIDE), scratch(size, WIDE)
        distance[()] = 0.0
        for branch in loop(self._branches):
            taken[()] = 0.0
            for position in loop(size):
                best = Best(WIDE, "int32", WIDE)
                for k in loop(size):
                    merit = where(branch == 0, -mmse[k], distance[position, k] - 1e-9 * mmse[k])
                    best.offer(merit - taken[k], k, mmse[k])
                order[branch, position], taken[best.along[0]] = best.along[0], HUGE
                for k in loop(size):
                    distance[position, k] += abs(best.along[1] - mmse[k])
        return order

    def _alternate(self, receiver: Receiver, index: Any, trust: Any = None) -> Filters:
        """Step 6 for one set: w, and the f that is carried on to the next slot."""
        found = self.forward(receiver, receiver.previous[index], trust)
        for branch, j, k in grid(self._branches, self._size, self._size):
            beta = 1.0 if self._rule.scaled else self._rule.beta[branch, j]
            weight = receiver.free[index, branch, j, k] * beta
            found.feedback[branch, j, k] = found.response[branch, j, k] * weight
        return found

    def filters(self, receiver: Receiver, index: Any, trust: Any = None) -> Filters:
        """The filters with which one set detects."""
        found = self._alternate(receiver, index, trust)
        if not self._rule.scaled:
            return found
        for branch, j, k in grid(self._branches, self._size, self._size):
            found.feedback[branch, j, k] *= self._rule.beta[branch, j]
        return self.forward(receiver, found.feedback, trust)._replace(feedback=found.feedback)

    def forward(self, receiver: Receiver, feedback: Array, trust: Any) -> Filters:
        """(28): w for a `feedback` whose tap k is worth `trust(k)`. The new f is left open."""
        size = self._size
        found = Filters(*(scratch(feedback.shape, WIDE, complex=True) for _ in Filters._fields))
        for branch, j in grid(self._branches, size):
            combiner = found.combiner[branch, j]
            for k in loop(size):
                tap = feedback[branch, j, k]
                combiner[k] = tap if trust is None else tap * trust(k)
            combiner[j] += 1.0
            for k in loop(size):
                found.response[branch, j, k] = linear.product(
                    receiver.coupling[k], combiner, 0, size
                )
        return found


def whitened(outlook: Outlook, y: Array) -> linear.Statistics:
    """The statistics of `y` for noise of unit variance."""
    return linear.normalised(statistics(outlook, y), 1.0, True)


def grid(first: Any, *others: Any) -> Any:
    """Nested loops."""
    for i in loop(first):
        for rest in grid(*others) if others else [()]:
            yield (i, *rest)
