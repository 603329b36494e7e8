"""A detector's weights for a kernel: NumPy arrays outside it, and `Array`s inside."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...engines.simd import Array, Value, cast, exp, loop, minimum, pick, scratch, total
from .. import equations
from ..blend import FITTED_WEIGHTS
from ..equations import WIDE
from ..plan import Search


class Scale(NamedTuple):
    """A positive factor: a `fixed` float64, times the exponential of a trainable `log` [1]."""

    fixed: Any = np.float64(1)
    log: Any = None

    def value(self) -> Value:
        """In a kernel, the factor."""
        return self.fixed if self.log is None else exp(cast(self.log[0], WIDE)) * self.fixed


class Weights(NamedTuple):
    """β follows from the weight `theta`. `Alphabet` explains `points` and int32 `sizes`."""

    theta: Any
    noise_scale: Scale = Scale()
    llr_scale: Scale = Scale()
    points: Any = None
    sizes: Any = None
    blend: Any = FITTED_WEIGHTS  # the weights of its network


class Feedback:
    """β in a kernel, in float64, from the weight `theta` [L], [1,K] or [L,K]."""

    def __init__(self, theta: Array, search: Search) -> None:
        self._merged, self._per_stream = search.merged, len(theta.shape) == 2
        rows, columns = theta.shape[0], theta.shape[1] if self._per_stream else 1
        self._common, self._branches = scratch(columns, WIDE), scratch((rows, columns), WIDE)
        self._distortion, weights = scratch(columns, WIDE), scratch(rows, WIDE)

        def average(function: Callable[[Value], Value]) -> Value:
            return total(rows, lambda i: function(weights[i])) / cast(rows, WIDE)

        for k in loop(columns):
            for i in loop(rows):
                weights[i] = theta[i, k] if self._per_stream else theta[i]
            beta = equations.common_beta(average)
            for i in loop(rows):
                branch_beta = equations.beta(weights[i])
                self._branches[i, k] = equations.branch_beta(branch_beta, beta, search)
            self._common[k] = equations.branch_beta(beta, beta, search)
            self._distortion[k] = equations.distortion(beta)

    def _of_stream(self, values: Array, k: Any) -> Value:
        return pick(values, k) if self._per_stream else values[0]

    def distortion(self, k: Any) -> Value:
        """The `equations.distortion` of stream `k`."""
        return self._of_stream(self._distortion, k)

    def common(self, k: Any) -> Value:
        """The feedback weight of stream `k` outside the branches: see `equations.common_beta`."""
        return self._of_stream(self._common, k)

    def of_branch(self, index: Value) -> Callable[[Any], Value]:
        """The feedback weight in one branch, by stream."""
        if self._merged:
            return self.common
        row = self._branches[minimum(index, self._branches.shape[0] - 1)]
        return functools.partial(self._of_stream, row)
