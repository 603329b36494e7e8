"""The state of a recursion, and the one tensor [N,size] in which users carry it.

Its rows are the numbers of `State` in order, the real parts of a matrix before the imaginary ones,
and a format number. Format 1 ended before the monitor. Its sizes are odd and those of format 2
are even, so the size tells them apart.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..engines.elementwise import Number, cast, sqrt, stop_gradient, where
from ..mbdf.equations import WIDE
from . import algebra, monitor, rls
from .algebra import Matrix
from .monitor import ChannelEstimate, DivergenceMonitor
from .rls import Channel, Sample, Setup

# The format number, which is the last entry of a packed state.
FORMAT = 2.0
# How many entries a state of format 1 lacks: the monitor's four, and the format number.
ADDED_ROWS = 5
# Bound on the taps of the feedback filter f. They are normally below one, but a run of repeated
# decisions could make them grow without limit.
TAP_MAX = 1e3


class Correlations(NamedTuple):
    """Table II's `root` [M,M] of R̂⁻¹, its `cross` Q̂ [M,K], and its f [sets,tap,j,l].

    Under the scaled rule f is the conventional filter, and β weighs it only when it is used.
    """

    root: Matrix
    cross: Matrix
    feedback: Any


class State(NamedTuple):
    """What has been learnt of one packet. Only Table II has `Correlations`."""

    channel: Channel
    correlations: Any
    monitor: DivergenceMonitor

    def estimate(self, setup: Setup) -> ChannelEstimate:
        """The channel for the next slot."""
        return monitor.estimate(setup, self.channel, self.monitor)

    def report(self, setup: Setup, for_detector: bool) -> tuple[Matrix, Matrix]:
        """`h` and `s`: those of `estimate` for a detector in the loop, or else `h` as it is."""
        if for_detector:
            h, s = self.estimate(setup)[:2]
        else:
            h, s = self.channel.h, monitor.reported_covariance(setup, self.channel, self.monitor)
        return h, s.matrix(setup)

    def after_pilot(self, slot: Sample) -> "State":
        """The state after a slot of known symbols, in place."""
        new = monitor.after_pilot(self.monitor, self.channel, slot)
        return self._replace(monitor=new).learn(slot)

    def learn(self, slot: Sample) -> "State":
        """The state after the updates of RLS, in place."""
        channel, old = rls.update(self.channel, slot), self.correlations
        if old is None:
            return State(channel, None, self.monitor)
        # Steps 1 to 4 of Table II. R̂⁻¹ stays zero until there is a power to start it from.
        power = stop_gradient(channel.power)
        first = (algebra.total(algebra.row_norms(old.root)) == 0.0) & (power > 0.0)
        initial = where(first, sqrt(rls.P_START / where(first, power, 1.0)), 0.0)
        root, keep = rls.limit_windup(
            algebra.plus_diagonal(old.root, initial), slot.forgetting, power
        )
        cross = algebra.plus_outer(old.cross, keep, slot.y, slot.x, 1.0)
        new = Correlations(rls.potter(root, slot.y, keep)[0], cross, old.feedback)
        return State(channel, new, self.monitor)

    @property
    def plausible(self) -> Number:
        """Whether this finite state can be a result of RLS. A state of zeros cannot."""
        channel = self.channel
        result = algebra.total(algebra.row_norms(channel.root), of=lambda p: cast(p <= 0.0, WIDE))
        result = result == 0.0
        for value in (channel.degrees_of_freedom, channel.energy, channel.count, channel.squares):
            result = result & (value >= 0.0)
        return result


def lay_out(setup: Setup, take: Callable[..., Any]) -> State:
    """Build a state by calling `take(*shape)` for each part in turn. No shape is a real number."""
    m, k = setup.num_antennas, setup.num_streams
    h, root, residual = take(m, k), take(k, k), take(m, m) if setup.colored else (take(), take())
    channel, correlations = Channel(h, root, residual, take(), take(), take()), None
    if setup.filters is not None:
        sets, num_branches = setup.filters
        correlations = Correlations(take(m, m), take(m, k), take(sets, k, k, num_branches))
    return State(channel, correlations, DivergenceMonitor(take(), take(), take(), take()))


def initial(setup: Setup) -> np.ndarray:
    """The rows [size] of the state before the first symbol."""
    parts: list[np.ndarray] = []

    def take(*shape: int) -> np.ndarray:
        parts.append(np.zeros((2, *shape) if shape else 1))
        return parts[-1]

    np.fill_diagonal(lay_out(setup, take).channel.root[0], math.sqrt(rls.P_START))
    return np.concatenate([*(part.ravel() for part in parts), [FORMAT]])
