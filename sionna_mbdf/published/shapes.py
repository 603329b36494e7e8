"""Shape constraints S·f = 0 on the feedback filters, and their projections: (9), (19)-(21).

A `Pattern` is fixed and speaks of positions in a branch. `Pattern.permuted` plays the part
of φ in (20): with the orders of the branches it gives `Constraints`, which speak of streams.
"""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..core import lanes
from ..core.pair import Pair
from ..core.steps import step
from ..layers import checks

NAMES = ("sic", "pic")


class Constraints(NamedTuple):
    """The projections Π of all streams j and branches l, in lane layout and float64.

    Either `diagonal` [K,j,l] or `full` [K,K,j,l] is given, and the other is `None`.
    """

    diagonal: Tensor
    full: Pair | None

    def project(self, x: Pair) -> Pair:
        """Π·x for vectors [K,j,l], or for matrices [K,n,j,l]."""
        inserted = (slice(None),) + (None,) * (len(x.re.shape) - 5)
        if self.full is None:
            return x * self.diagonal[inserted]
        return _sum([self.full[:, k][inserted] * x[k] for k in range(len(x))])


@step
def _sum(terms: list[Pair]) -> Pair:
    return sum(terms[1:], terms[0])


@step
def _positions(order: Tensor) -> Tensor:
    """[stream,l]: where each stream stands in the `order` [L,K] of each branch."""
    by_position = ops.swapaxes(order, 0, 1)[:, None]
    streams = lanes.constant(np.arange(order.shape[1]), order, 3)
    return lanes.largest(ops.where(by_position == streams, lanes.counting(by_position), 0))


class Pattern:
    """A checked `pattern` argument: a name, one name per branch, or matrices S.

    The matrices are [K,n,K] for all branches or [L,K,n,K]. S[j] constrains the filter of the
    stream at position j, and its columns are positions too. `successive` [L] is false for
    a branch with the shape of PIC, which decides all its streams at once.
    """

    def __init__(self, pattern: Any, num_branches: int, num_streams: int) -> None:
        size = num_streams
        self.config: Any
        names = [pattern] * num_branches if isinstance(pattern, str) else pattern
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            if len(names) != num_branches:
                raise ValueError(
                    f"pattern must hold one name for each of {num_branches} branches, "
                    f"got {pattern!r}"
                )
            free = [_free(checks.option("pattern", name, NAMES), size) for name in names]
            projection = np.stack(free)[..., None] * np.eye(size)
            self.config = pattern if isinstance(pattern, str) else list(names)
        else:
            matrices = _matrices(pattern, num_branches, size)
            projection = _projection(matrices) * np.ones((num_branches, 1, 1, 1))
            self.config = {"real": matrices.real.tolist(), "imag": matrices.imag.tolist()}
        self._projection = projection  # [L,j,K,K]
        self._is_diagonal = not np.any(projection * (1 - np.eye(size)))
        parallel = _free("pic", size)[..., None] * np.eye(size)
        self.successive = ~np.all(np.isclose(projection, parallel), axis=(1, 2, 3))

    def permuted(self, order: Tensor) -> Constraints:
        """The constraints of branches that decide their streams in `order` [L,K]."""
        count, size = self._projection.shape[:2]
        position = _positions(order)
        row = (lanes.constant(np.arange(count), order) * size + position) * size + position[:, None]

        @step
        def look_up(table: np.ndarray, index: Tensor) -> Tensor:
            values = lanes.constant(table.ravel(), order, 0, "float64")
            return ops.take(values, index, axis=0)

        if self._is_diagonal:
            diagonal = np.diagonal(self._projection.real, axis1=2, axis2=3)
            return Constraints(look_up(diagonal, row), None)
        entry = row[:, None] * size + position[None, :, None]
        full = Pair(look_up(self._projection.real, entry), look_up(self._projection.imag, entry))
        return Constraints(None, full)


def _free(name: str, size: int) -> np.ndarray:
    """[j,k]: whether the stream at position j may cancel the one at position k."""
    return np.tri(size, k=-1) if name == "sic" else 1 - np.eye(size)


def _matrices(pattern: Any, num_branches: int, size: int) -> np.ndarray:
    allowed = (
        f"pattern must be 'sic', 'pic', one such name per branch, or finite matrices of shape "
        f"[{size},n,{size}] or [{num_branches},{size},n,{size}]"
    )
    if isinstance(pattern, dict) and set(pattern) == {"real", "imag"}:  # the saved form
        pattern = np.array(pattern["real"]) + 1j * np.array(pattern["imag"])
    try:
        matrices = backend.to_numpy(pattern)
    except ValueError:
        raise ValueError(f"{allowed}, got {pattern!r}") from None
    if matrices.dtype.kind not in "biufc":
        raise TypeError(f"{allowed}, got {pattern!r}")
    shape = matrices.shape
    if shape[:-2] not in ((size,), (num_branches, size)) or shape[-1] != size or not shape[-2]:
        raise ValueError(f"{allowed}, got shape {list(shape)}")
    if not np.all(np.isfinite(matrices)):
        raise ValueError(f"{allowed}, got NaN or Inf in them")
    return matrices.astype(complex)


def _projection(matrices: np.ndarray) -> np.ndarray:
    """(9): Π = I − S⁺S. The rank tolerance suits matrices given in single precision."""
    size = matrices.shape[-1]
    projection = np.eye(size) - np.linalg.pinv(matrices, 1e-6) @ matrices
    own = np.abs(np.einsum("...jjj->...j", projection)) > 1e-9
    if np.any(own):
        where = np.argwhere(own)[0].tolist()
        raise ValueError(
            f"pattern{where} lets a stream cancel itself; S·f = 0 must force f[{where[-1]}] = 0, "
            f"got {matrices[tuple(where)].tolist()}"
        )
    # Exact zeros and ones stay exact: at high SNR the filters are sensitive to rounding here.
    whole = np.round(projection.real)
    return np.where(np.abs(projection - whole) < 1e-13, whole, projection)
