"""The numeric arrays in a .npy, .npz or .mat file. Nothing is ever unpickled."""

import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

Named = Iterator[tuple[str, np.ndarray]]


def arrays(path: Path) -> tuple[dict[str, np.ndarray], bool]:
    """The arrays by name, with their axes as their author saw them, and whether MATLAB's.

    The content decides on the format, not the suffix.
    """
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY"):
        reader, matlab = _npy, False
    elif start.startswith(b"PK"):
        reader, matlab = _npz, False
    elif start.startswith(b"\x80"):
        raise ValueError(f"{path} is a pickle, which is never opened; write it with numpy.save")
    elif start.startswith(b"# Create"):
        raise ValueError(f"{path} is in Octave's text format; write it with save -v7")
    elif start.startswith(b"MATLAB") or (start and path.suffix.lower() == ".mat"):
        reader, matlab = _mat, True
    else:
        raise ValueError(f"{path} is {'not a .npy, .npz or .mat file' if start else 'empty'}")
    try:
        with warnings.catch_warnings(action="ignore"):
            found = dict(reader(path))
    except Exception as error:  # each library has many of its own for a broken file
        raise ValueError(f"{path} is cut short or damaged: {error}") from None
    numeric = {name: x for name, x in found.items() if x.dtype.kind in "iufc"}
    if not numeric:
        pickled = not matlab and any(x.dtype.hasobject for x in found.values())
        why = "; it holds Python objects, which are never unpickled" if pickled else ""
        why = "; join cells with cat(3, H{:}), and make sparse arrays full" if matlab else why
        raise ValueError(f"{path} holds no array of numbers{why}")
    return numeric, matlab


def _array(file: IO[bytes]) -> np.ndarray:
    """An array in NumPy's format; for one of Python objects, an empty stand-in."""
    try:
        return _joined(np.lib.format.read_array(file, allow_pickle=False))
    except ValueError as error:
        if "allow_pickle" in str(error):
            return np.empty(0, object)
        raise


def _joined(array: np.ndarray) -> np.ndarray:
    """Complex numbers for records of a real and an imaginary part."""
    if array.dtype.names in (("real", "imag"), ("r", "i"), ("re", "im")):
        real, imaginary = (array[name] for name in array.dtype.names)
        if real.dtype.kind in "iuf":
            return real + 1j * imaginary
    return array


def _npy(path: Path) -> Named:
    with path.open("rb") as file:
        yield "", _array(file)


def _npz(path: Path) -> Named:
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    yield name.removesuffix(".npy"), _array(file)


def _mat(path: Path) -> Named:
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            names: list[str] = []
            file.visit(names.append)
            for name in names:
                item = file[name]
                if isinstance(item, h5py.Dataset) and _is_numeric(name, item):
                    # Version 7.3 is HDF5, in which MATLAB's axes appear in reverse.
                    yield name.replace("/", "."), _joined(np.asarray(item[()])).T
        return
    from scipy import io

    with path.open("rb") as file:
        for name, value in io.loadmat(file).items():
            if not name.startswith("__"):
                yield from _fields(name, value)


def _is_numeric(name: str, dataset: Any) -> bool:
    """Text, cells, objects and the parts of sparse arrays are stored as numbers too."""
    kind = dataset.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    hidden = name.startswith("#") or "MATLAB_sparse" in dataset.parent.attrs
    plain = kind.startswith(("double", "single", "int", "uint"))
    return plain and not hidden and "MATLAB_empty" not in dataset.attrs


def _fields(name: str, value: Any) -> Named:
    """An array, or those in a struct."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names is None:
        yield name, value
    elif value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].flat[0])
