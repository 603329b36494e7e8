"""The variables of a file of arrays, and how parts and cells combine into one."""

import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

_REAL_PART = re.compile(r"(?i)(real|re|r|i)$|(?:^|(?<=\.))(real|re|i(?=_))")
_IMAGINARY = {"real": ("imag", "imaginary"), "re": ("im",), "r": ("i",), "i": ("q",)}


class Variable(NamedTuple):
    """An array that `load` reads, with its axes as its author saw them.

    `stacked` says that its last axis runs over MATLAB's cells or structs.
    """

    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], np.ndarray]
    stacked: bool = False

    @classmethod
    def of(cls, array: np.ndarray) -> "Variable":
        """An array that is in memory already."""
        return cls(array.shape, np.iscomplexobj(array), lambda: array)


# A text in place of a variable says what the file holds there, and why it is not read.
Entry = Variable | str
Named = Iterator[tuple[str, Entry]]


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Complex numbers, no wider than their parts need."""
    z = np.empty_like(real, np.result_type(real, imaginary, np.complex64))
    z.real, z.imag = real, imaginary
    return z


def join_parts(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """One complex H in place of H_r beside H_i, H.i beside H.q, re_H beside im_H, ..."""
    whole, by_lower_case = dict(entries), {name.lower(): name for name in entries}
    for name in entries:
        for part in _REAL_PART.finditer(name):
            before, after = name[: part.start()], name[part.end() :]
            base = (before + after.lstrip("_")).rstrip("_.") or "H"
            for word in _IMAGINARY[part[0].lower()]:
                other = by_lower_case.get(f"{before}{word}{after}".lower(), name)
                real, imaginary = whole.get(name), whole.get(other)
                if (
                    other != name
                    and base not in whole
                    and isinstance(real, Variable)
                    and isinstance(imaginary, Variable)
                    and real.shape == imaginary.shape
                    and not (real.is_complex or imaginary.is_complex)
                ):
                    load = functools.partial(_load_parts, real, imaginary)
                    whole[base] = real._replace(is_complex=True, load=load)
                    del whole[name], whole[other]
    return whole


def _load_parts(real: Variable, imaginary: Variable) -> np.ndarray:
    return joined(real.load(), imaginary.load())


def stack_cells(cells: Sequence[Mapping[str, Entry]]) -> Named:
    """The arrays of equal shape in cells or in a struct array, along a new last axis."""
    for name in dict.fromkeys(name for cell in cells for name in cell):
        yield name, _stack([cell.get(name, "cells that hold text too") for cell in cells])


def _stack(parts: Sequence[Entry]) -> Entry:
    arrays = [part for part in parts if isinstance(part, Variable)]
    if len(parts) == 1 or len(arrays) < len(parts):
        return next((part for part in parts if isinstance(part, str)), parts[0])
    first, *others = dict.fromkeys(array.shape for array in arrays)
    if others:
        return f"cells of unequal shapes, {list(first)} and {list(others[0])}"
    scalars = set(first) <= {1}
    shape = (1, len(arrays)) if scalars else (*first, len(arrays))

    def load() -> np.ndarray:
        return np.stack([array.load() for array in arrays], axis=-1).reshape(shape)

    return Variable(shape, any(array.is_complex for array in arrays), load, stacked=not scalars)
