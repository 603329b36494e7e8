"""Shortcuts through a recursion f → matrix·f + offset, for matrices [K,K,j,l] and f [K,j,l]."""

import operator

from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.pair import Pair
from ...engines.tensor.steps import step

_product = step(Pair.__mul__)


@step
def _reciprocal(z: Pair) -> Pair:
    return z.conj() * (1.0 / z.abs2())


@step
def _eliminate(rows: Pair, column: Pair, pivot_row: Pair, is_pivot: Tensor) -> Pair:
    return Pair.where(is_pivot, pivot_row, rows - column * pivot_row)


def solve(matrix: Pair, vector: Pair) -> Pair:
    """matrix⁻¹·vector by Gauss-Jordan elimination.

    The matrix is I minus a contraction, so that no pivot is zero.
    """
    index = lanes.row_index(vector.re)
    for k in range(len(vector)):
        column = matrix[:, 0]
        inverse = _reciprocal(column[k])
        vector = _eliminate(vector, column, vector[k] * inverse, index == k)
        if k < len(vector) - 1:
            row = _product(matrix[k, 1:], inverse)
            matrix = _eliminate(matrix[:, 1:], column[:, None], row, index[:, None] == k)
    return vector


@step
def _apply(matrix: Pair, offset: Pair, f: Pair) -> Pair:
    return lanes.total(matrix.transpose(), f[:, None], of=operator.mul) + offset


@step
def _square(matrix: Pair) -> Pair:
    first, *others = [matrix[:, k, None] * matrix[k] for k in range(len(matrix))]
    return sum(others, first)


def repeat(matrix: Pair, offset: Pair, count: int) -> Pair:
    """Apply the recursion to f = 0 `count` times, in log₂(count) steps."""
    result = offset * 0.0
    while True:
        if count % 2:
            result = _apply(matrix, offset, result)
        if not (count := count // 2):
            return result
        matrix, offset = _square(matrix), _apply(matrix, offset, offset)
