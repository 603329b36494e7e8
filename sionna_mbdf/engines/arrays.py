"""Functions for an algorithm on whole arrays that is written once and runs on both engines.

The native engine passes NumPy arrays and the tensor engine tensors. `library(x)` gives the
functions for either, under NumPy's names. TensorFlow does not mix real and complex operands, so a
real factor on a complex array goes through `complex` first.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from keras import ops
from scipy.linalg import blas
from threadpoolctl import ThreadpoolController

from .. import backend
from .simd import threads

Array = Any  # a NumPy array or a tensor
_COMPLEX = {"float32": "complex64", "float64": "complex128"}


class _NumPy:
    """NumPy's functions, and the few further ones that the algorithms need."""

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(np, name))
        return getattr(self, name)

    inv = staticmethod(np.linalg.inv)

    def constant(self, values: Any, like: Array) -> Array:
        """A table, which keeps its dtype."""
        return values

    def cast(self, x: Array, dtype: str) -> Array:
        return x.astype(dtype, copy=False)

    def complex(self, re: Array, im: Array = None) -> Array:
        if im is None:
            return re
        z = np.empty(re.shape, _COMPLEX[real_dtype(re)])
        z.real, z.imag = re, im
        return z

    def take(self, x: Array, index: np.ndarray, axis: int) -> Array:
        """The entries of a table of indices."""
        return x.take(index, axis)

    def sum(self, x: Array, axis: Any, keepdims: bool = False) -> Array:
        return x.sum(axis, keepdims=keepdims)

    def mean(self, x: Array, axis: Any, keepdims: bool = False) -> Array:
        total = self.sum(x, axis, keepdims)
        return total * (total.size / x.size)

    def softmax(self, x: Array, axis: int = -1) -> Array:
        weights = np.exp(x - x.max(axis, keepdims=True))
        return weights / self.sum(weights, axis, True)

    def logsumexp(self, x: Array, axis: int, keepdims: bool = False) -> Array:
        largest = x.max(axis, keepdims=True)
        result = largest + np.log(self.sum(np.exp(x - largest), axis, True))
        return result if keepdims else result.squeeze(axis)

    def stop_gradient(self, x: Array) -> Array:
        return x

    def may_have(self, weights: Array) -> bool:
        """False if all `weights` are known to be zero, so that what they weigh can be skipped."""
        return bool(weights.any())

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        """Eigenvalues λ, none below zero, and V with V·f(λ)·Vᴴ = f(matrix)."""
        finite = np.where(np.isfinite(matrix), matrix, 0)  # NaN would raise
        values, vectors = np.linalg.eigh(finite)
        return np.maximum(values, 0), vectors

    def whitened(self, matrix: Array, columns: Array) -> Array:
        """L⁻¹·columns for the Cholesky factor L of a `matrix` in float64."""
        factors = np.linalg.cholesky(matrix).reshape(-1, *matrix.shape[-2:])
        result = np.array(columns, order="C")
        for factor, part in zip(factors, result.reshape(-1, *result.shape[-2:]), strict=True):
            blas.dtrsm(1.0, factor.T, part.T, side=1, overwrite_b=True)  # BLAS sees the transposes
        return result


class _Keras:
    """The same from `keras.ops`."""

    def __getattr__(self, name: str) -> Any:
        return getattr(ops, name)

    def constant(self, values: Any, like: Array) -> Array:
        return backend.constant(values, np.asarray(values).dtype.name, like)

    def cast(self, x: Array, dtype: str) -> Array:
        return backend.convert(x, dtype)

    def complex(self, re: Array, im: Array = None) -> Array:
        return backend.join(re, ops.zeros_like(re) if im is None else im)

    def may_have(self, weights: Array) -> bool:
        return True

    def real(self, z: Array) -> Array:
        return backend.split(z)[0]

    def imag(self, z: Array) -> Array:
        return backend.split(z)[1]

    def conj(self, z: Array) -> Array:
        return backend.join(self.real(z), -self.imag(z))

    def take(self, x: Array, index: np.ndarray, axis: int) -> Array:
        index = backend.constant(index, "int32", x)
        return self._by_parts(lambda part: ops.take(part, index, axis=axis), x)

    def mean(self, x: Array, axis: Any, keepdims: bool = False) -> Array:
        return self._by_parts(lambda part: ops.mean(part, axis, keepdims), x)

    def where(self, condition: Array, a: Array, b: Array) -> Array:
        if not hasattr(a, "shape") or _is_real(a):
            return ops.where(condition, a, b)
        others = backend.split(b) if hasattr(b, "shape") else (b, b)
        return backend.join(*map(ops.where, [condition] * 2, backend.split(a), others))

    def _by_parts(self, function: Callable[[Array], Array], x: Array) -> Array:
        return function(x) if _is_real(x) else backend.join(*map(function, backend.split(x)))

    def _as_real(self, matrix: Array) -> Array:
        """The real matrix of twice the size that acts on real parts above imaginary parts."""
        re, im = backend.split(matrix)
        return ops.concatenate([ops.concatenate(row, -1) for row in ([re, -im], [im, re])], -2)

    def inv(self, matrix: Array) -> Array:
        if _is_real(matrix):
            return ops.inv(matrix)
        columns = ops.inv(self._as_real(matrix))[..., : matrix.shape[-1]]
        return backend.join(*ops.split(columns, 2, axis=-2))

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        """For a complex matrix, each eigenvalue comes twice.

        The gradient is that of first-order perturbation, with gap/(gap² + ε²) in place of 1/gap,
        so it stays finite where values tie.
        """
        if not _is_real(matrix):
            values, vectors = self.eigh(self._as_real(matrix))
            return values, backend.join(*ops.split(vectors * 0.5**0.5, 2, axis=-2))
        matrix = ops.where(ops.isfinite(matrix), matrix, 0.0)
        fixed = ops.stop_gradient(matrix)
        values, vectors = ops.eigh(fixed)
        change = ops.swapaxes(vectors, -1, -2) @ (matrix - fixed) @ vectors
        gaps = values[..., None, :] - values[..., None]
        tie = 1e-9 * values[..., None, -1:] + 1e-30
        values = values + ops.einsum("...ii->...i", change)
        return ops.relu(values), vectors + vectors @ (change * gaps / (gaps * gaps + tie * tie))

    def whitened(self, matrix: Array, columns: Array) -> Array:
        return ops.solve_triangular(ops.cholesky(matrix), columns, lower=True)


_NUMPY, _KERAS = _NumPy(), _Keras()


def library(x: Array) -> Any:
    """The functions for arrays like `x`."""
    return _NUMPY if isinstance(x, np.ndarray) else _KERAS


def abs2(z: Array) -> Array:
    """|z|²."""
    xp = library(z)
    re, im = xp.real(z), xp.imag(z)
    return re * re + im * im


def phasor(angle: Array) -> Array:
    """exp(j·angle)."""
    xp = library(angle)
    return xp.complex(xp.cos(angle), xp.sin(angle))


def angle(z: Array) -> Array:
    """The phase of `z`, with a finite gradient at zero."""
    xp = library(z)
    return xp.arctan2(xp.imag(z), xp.real(z) + 1e-12)


def times(z: Array, factor: Array) -> Array:
    """`z`, which may be complex, times a real `factor`, in the precision of `z`."""
    xp = library(z)
    factor = xp.cast(factor, real_dtype(z))
    return z * (factor if xp is _NUMPY or _is_real(z) else xp.complex(factor))


def _is_real(x: Array) -> bool:
    return "complex" not in backend.dtype_of(x)


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose."""
    xp = library(matrix)
    return xp.conj(xp.swapaxes(matrix, -1, -2))


def real_dtype(z: Array) -> str:
    """The dtype of a real array, or of the parts of a complex one."""
    if isinstance(z, np.ndarray):  # the name of a NumPy dtype takes microseconds
        return "float32" if z.dtype.char in "fF" else "float64"
    return "float32" if backend.dtype_of(z) in ("complex64", "float32") else "float64"


def complex_dtype(real: str) -> str:
    """The complex dtype with parts of the dtype `real`."""
    return _COMPLEX[real]


def map_arrays(function: Callable[..., Array], *nests: Any) -> Any:
    """`function` of the arrays in like tuples and lists. `keras.tree` takes ten times as long."""
    first = nests[0]
    if not isinstance(first, list | tuple):
        return None if first is None else function(*nests)
    results = [map_arrays(function, *parts) for parts in zip(*nests, strict=True)]
    return getattr(first, "_make", tuple if isinstance(first, tuple) else list)(results)


def on_threads(function: Callable[..., Any], inputs: Sequence[Array], least: int) -> Any:
    """`function(*inputs)`, with NumPy's batch cut into parts for several threads.

    A part has at least `least` items, since short calls would only wait for Python's lock.
    """
    batch = inputs[0]
    count = len(batch) // least if isinstance(batch, np.ndarray) else 1
    if count < 2:
        return function(*inputs)
    count = 1 << (count.bit_length() - 1)  # a power of two, which threads can share evenly
    ends, settings = np.linspace(0, len(batch), count + 1).astype(int), np.geterr()
    parts = [map_arrays(itemgetter(slice(*x)), inputs) for x in pairwise(ends)]
    results, waiting = [None] * count, enumerate(parts)

    def take_parts() -> None:
        with np.errstate(**settings):  # each thread has its own
            for i, part in waiting:
                results[i] = function(*part)

    threads.together(take_parts, min(backend.num_threads(), count), None)
    return map_arrays(lambda *x: np.concatenate(x), *results)


_blas = ThreadpoolController().select(user_api="blas")
_blas_owner = threading.Lock()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread. Its threads busy-wait after each small product, and take our cores.

    The limit is the whole process's, and the thread that set it must lift it. So it is left to the
    first of several callers.
    """
    with contextlib.ExitStack() as stack:
        if _blas_owner.acquire(blocking=False):
            stack.callback(_blas_owner.release)
            stack.enter_context(_blas.limit(limits=1))
        yield


def run(
    function: Callable[..., Sequence[Array]],
    inputs: Sequence[Array],
    outputs: Sequence[backend.Output],
    native: bool,
) -> list[Array]:
    """`function(*inputs)`, on NumPy arrays if `native`. Its gradient is that of the tensors."""

    def tensor_fn(*tensors: Array) -> list[Array]:
        with backend.scope(tensors[0]):
            return list(function(*tensors))

    def native_fn(*arrays: np.ndarray) -> None:
        with serial_blas(), np.errstate(invalid="ignore", over="ignore"):  # NaN is a valid input
            results = function(*arrays[: len(inputs)])
        for out, result in zip(arrays[len(inputs) :], results, strict=True):
            out[...] = result

    result = (
        backend.on_host(native_fn, inputs, outputs, tensor_fn) if native else tensor_fn(*inputs)
    )
    static = ([n if isinstance(n, int) else None for n in shape] for shape, _ in outputs)
    return list(map(backend.with_shape, result, static))
