"""Shape constraints S·f = 0 on the feedback filters, and their projections: (9), (19)-(21).

They count streams by their position in a branch, whose order plays the part of φ in (20).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import backend
from ..layers import checks

NAMES = ("sic", "pic")


def check_pattern(pattern: Any, num_branches: int, size: int) -> tuple[np.ndarray, Any]:
    """The projections Π [L,K,K,K] for a `pattern` argument, and the argument as it is saved.

    It is a name, one name per branch, or matrices S: [K,n,K] for all branches, or [L,K,n,K].
    S[j] constrains the filter of the stream at position j.
    """
    names = [pattern] * num_branches if isinstance(pattern, str) else pattern
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        matrices = _matrices(pattern, num_branches, size)
        saved = {"real": matrices.real.tolist(), "imag": matrices.imag.tolist()}
        return _projection(matrices) * np.ones((num_branches, 1, 1, 1)), saved
    if len(names) != num_branches:
        raise ValueError(
            f"pattern must hold one name for each of {num_branches} branches, got {pattern!r}"
        )
    free = np.stack([_free(checks.option("pattern", name, NAMES), size) for name in names])
    return free[..., None] * np.eye(size), pattern if isinstance(pattern, str) else list(names)


def stack_projections(sets: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three tables from the `sets` of projections: of the first stage, and perhaps of later ones.

    - The projections [sets,L,K,K,K], or their diagonals [sets,L,K,K] if that is all they have.
    - The span [sets,L,K] of each filter: its taps from there on are zero.
    - Whether each branch [L] decides its streams in turn. With the shape of PIC it does not.
    """
    projection, size = np.stack(sets), sets[0].shape[-1]
    span = np.max(projection.any(axis=-1) * np.arange(1, size + 1), axis=-1)
    parallel = np.isclose(sets[0], _free("pic", size)[..., None] * np.eye(size)).all((1, 2, 3))
    if np.any(projection * (1 - np.eye(size))):
        projection = projection.astype(complex)
    else:
        projection = np.diagonal(projection.real, axis1=-2, axis2=-1)
    return np.ascontiguousarray(projection), span.astype(np.int64), (~parallel).astype(np.int32)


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
    cancels_itself = np.abs(np.einsum("...jjj->...j", projection)) > 1e-9
    if np.any(cancels_itself):
        where = np.argwhere(cancels_itself)[0].tolist()
        raise ValueError(
            f"pattern{where} lets a stream cancel itself; S·f = 0 must force f[{where[-1]}] = 0, "
            f"got {matrices[tuple(where)].tolist()}"
        )
    # Exact zeros and ones stay exact: at high SNR the filters are sensitive to rounding here.
    whole = np.round(projection.real)
    return np.where(np.abs(projection - whole) < 1e-13, whole, projection)
