"""Shortcuts through a recursion f → matrix·f + offset, for matrices [K,K,j,l] and f [K,j,l]."""

import operator

from ..core import lanes
from ..core.pair import Pair


def solve(matrix: Pair, vector: Pair) -> Pair:
    """matrix⁻¹·vector by Gauss-Jordan elimination.

    The matrix is I minus a contraction, so that no pivot is zero.
    """
    index, matrix = lanes.counting(vector.re), matrix.stored()
    for k in range(len(vector)):
        column = matrix[:, 0]
        inverse = (column[k].conj() * (1.0 / column[k].abs2())).stored()
        solved = vector[k] * inverse
        vector = Pair.where(index == k, solved, vector - column * solved).stored()
        if k < len(vector) - 1:
            row = (matrix[k, 1:] * inverse).stored()
            rest = matrix[:, 1:] - column[:, None] * row
            matrix = Pair.where(index[:, None] == k, row, rest).stored()
    return vector


def repeat(matrix: Pair, offset: Pair, count: int) -> Pair:
    """Apply the recursion to f = 0 `count` times, in log₂(count) steps."""

    def apply(a: Pair, x: Pair) -> Pair:
        return lanes.total(a.transposed(), x[:, None], of=operator.mul)

    result, matrix = offset * 0.0, matrix.stored()
    while True:
        if count % 2:
            result = (apply(matrix, result) + offset).stored()
        if not (count := count // 2):
            return result
        offset = (apply(matrix, offset) + offset).stored()
        first, *others = [matrix[:, k, None] * matrix[k] for k in range(len(matrix))]
        matrix = sum(others, first).stored()
