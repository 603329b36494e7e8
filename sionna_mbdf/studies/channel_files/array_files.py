"""The numeric arrays in a .npy, .npz, .mat or .h5 file. Nothing is ever unpickled.

NumPy, SciPy and h5py read the files. This module only walks through what they return.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .variables import Entry, Named, Variable, join_parts, stack_cells

_SPARSE = "a sparse array; make it full"
_OBJECT = "a MATLAB {}; save its numbers as an array"
# Of MATLAB's classes and Octave's types: texts and truth values, which are never channels.
_IGNORED = ("char", "logical", "string", "sq_string", "bool")
_MATLAB_CLASSES = ("double", "single", "int", "uint", "cell", "struct")
_MATLAB_MARKS = {"MATLAB_class", "OCTAVE_NEW_FORMAT"}


class Contents(NamedTuple):
    """The entries of a file by name, without texts and truth values.

    `writer` is "numpy", "matlab" (or Octave), or "unknown" for an HDF5 file that does not say.
    """

    entries: dict[str, Entry]
    writer: str


def contents(path: Path, key: str | None = None) -> Contents:
    """What a file holds, perhaps only under `key`. Its content decides on the format."""
    import h5py

    with path.open("rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    if start.startswith((b"\x93NUMPY", b"PK")):
        read = _numpy
    elif start.startswith(b"\x80"):
        raise ValueError(f"{path} is a pickle, which is never opened; write it with numpy.save")
    elif start.startswith(b"# Create"):
        raise ValueError(f"{path} is in Octave's text format; write it with save -v7")
    elif start.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        read = _hdf5
    elif start.startswith(b"MATLAB") or (start and suffix == ".mat"):
        read = _mat
    else:
        raise ValueError(f"{path} is {'not a .npy, .npz, .mat or .h5 file' if start else 'empty'}")
    with reading(path):
        return read(path, key)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name `path` in the error for a broken file, of which each library has many."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is cut short or damaged: {error}") from None


def _numbers(name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any]) -> Named:
    """Numbers as they are, and records by field, with their real and imaginary parts joined."""
    if dtype.kind in "iufc":
        yield name, Variable(shape, dtype.kind == "c", load)
    fields: dict[str, Entry] = {}
    for field in dtype.names or ():
        inner, part = dtype[field], functools.partial(_field, load, field)
        fields.update(
            _numbers(f"{name}.{field}".lstrip("."), shape + inner.shape, inner.base, part)
        )
    yield from join_parts(fields).items()


def _field(load: Callable[[], np.ndarray], field: str) -> np.ndarray:
    return load()[field]


def _in_memory(name: str, array: np.ndarray) -> Named:
    return _numbers(name, array.shape, array.dtype, lambda: array)


def _numpy(path: Path, key: str | None) -> Contents:
    def entries(name: str, load: Callable[[], Any]) -> Named:
        try:
            if isinstance(array := load(), np.ndarray):
                yield from _in_memory(name, array)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            yield name, "Python objects, which are never unpickled"

    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        if not is_archive:
            return Contents(dict(entries("", lambda: np.load(file, allow_pickle=False))), "numpy")
        archive, by_name = np.load(file, allow_pickle=False), dict[str, Entry]()
        if any(name.endswith("/data.pkl") for name in archive):
            why = "a pickle of torch.save, which is never opened; write it with numpy.save"
            return Contents({"": why}, "numpy")
        for name in [key] if key and key in archive else archive:
            by_name.update(entries(name, functools.partial(archive.get, name)))
        return Contents(by_name, "numpy")


def _hdf5(path: Path, key: str | None) -> Contents:
    """Only shapes and types are read here. A variable reads its numbers when it is loaded."""
    import h5py

    with h5py.File(path, "r") as file:
        # MATLAB keeps the content of cells and objects under names that start with #.
        items = {name: x for name, x in file.items() if x is not None and name[0] != "#"}
        matlab = any(_MATLAB_MARKS & set(item.attrs) for item in items.values())
        by_name = dict(pair for name, item in items.items() for pair in _item(name, item, matlab))
    return Contents(by_name, "matlab" if matlab else "unknown")


def _item(name: str, item: Any, matlab: bool) -> Named:
    """What an HDF5 group or dataset holds. MATLAB and Octave store the axes in reverse."""
    import h5py

    if not isinstance(item, h5py.Group | h5py.Dataset):
        return
    kind = _text(item.attrs.get("MATLAB_class", "double"))
    if "OCTAVE_NEW_FORMAT" in item.attrs:
        yield from _octave(name, item)
    elif kind.startswith(_IGNORED):
        return
    elif "MATLAB_sparse" in item.attrs:
        yield name, _SPARSE
    elif {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(item.attrs):
        yield name, Variable.of(np.empty((0, 0)))
    elif not kind.startswith(_MATLAB_CLASSES):
        yield name, _OBJECT.format(kind)
    elif isinstance(item, h5py.Group):
        for field, part in item.items():
            yield from _item(f"{name}.{field}", part, matlab)
    elif item.shape is not None and h5py.check_ref_dtype(item.dtype):
        cells = [item.file[reference] for reference in np.ravel(item[()])]
        yield from stack_cells([dict(_item(name, cell, matlab)) for cell in cells])
    elif item.shape is not None:
        load = functools.partial(_dataset, item.file.filename, item.name, matlab)
        yield from _numbers(name, item.shape[:: -1 if matlab else 1], item.dtype, load)


def _octave(name: str, group: Any) -> Named:
    """Octave wraps each value in a group, beside its type. Cells are named _0, _1, ..."""
    kind, value = _text(group["type"][()]), group["value"]
    if kind.startswith("sparse"):
        yield name, _SPARSE
    elif kind == "cell" and not value.attrs.get("OCTAVE_EMPTY_MATRIX"):
        cells = sorted((int(key[1:]), cell) for key, cell in value.items() if key != "dims")
        yield from stack_cells([dict(_item(name, cell, True)) for _, cell in cells])
    elif not kind.startswith(_IGNORED):
        yield from _item(name, value, True)


def _dataset(path: str, name: str, reverse: bool) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        array = np.asarray(file[name][()])
    return array.T if reverse else array


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _mat(path: Path, key: str | None) -> Contents:
    from scipy import io

    def entries(**options: Any) -> dict[str, Entry]:
        with path.open("rb") as file:
            named = [pair for pair in io.loadmat(file, **options).items() if pair[0][:2] != "__"]
        return dict(pair for name, value in named for pair in _value(name, value))

    only = {"variable_names": [key.partition(".")[0]]} if key else {}
    by_name = entries(**only)
    if only and not by_name:
        return _mat(path, None)
    # SciPy gives logical arrays as bytes. `mat_dtype` tells them apart, but drops imaginary parts.
    if any(isinstance(x, Variable) and x.load().dtype == np.uint8 for x in by_name.values()):
        by_name = {
            name: by_name[name] for name in entries(**only, mat_dtype=True) if name in by_name
        }
    return Contents(by_name, "matlab")


def _value(name: str, value: Any) -> Named:
    """What a variable of SciPy's `loadmat` holds."""
    from scipy import sparse
    from scipy.io import matlab

    if isinstance(value, matlab.MatlabOpaque):
        # A table, a timetable, ...: a record of the variable's name, if it has one, and the class.
        words = [_text(x) for x in value.flat[0] if isinstance(x, str | bytes) and x]
        if words[-1:] != ["string"]:
            yield words[0] if name == "None" else name, _OBJECT.format(words[-1])
    elif isinstance(value, matlab.MatlabObject | matlab.MatlabFunction):
        yield name, _OBJECT.format(getattr(value, "classname", "function_handle"))
    elif sparse.issparse(value):
        yield name, _SPARSE
    elif isinstance(value, np.ndarray):
        for field in value.dtype.names or ():
            yield from _value(f"{name}.{field}", value[field])
        if value.dtype == object:
            yield from stack_cells([dict(_value(name, cell)) for cell in value.ravel("F")])
        elif value.dtype.names is None:
            yield from _in_memory(name, value)
