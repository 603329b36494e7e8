"""Making tensors, and operations that `keras.ops` lacks."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from ..common import Tensor, dtype_of, native_order


def convert(x: Any, dtype: str) -> Tensor:
    """Make a tensor of `dtype` without passing through a narrower type."""
    if isinstance(x, tf.Tensor) and dtype_of(x) == dtype:
        return x
    if isinstance(x, keras.Variable):
        x = x.value
    x = tf.convert_to_tensor(x if tf.is_tensor(x) else native_order(x))
    if "complex" in dtype and not x.dtype.is_complex:
        x = tf.cast(x, tf.as_dtype(dtype).real_dtype)
    return x if dtype_of(x) == dtype else tf.cast(x, dtype)


def constant(values: Any, dtype: str, like: Tensor) -> Tensor:
    """A tensor on the device of `like`. It may be cached, so never change it in place."""
    return convert(values, dtype)


def to_numpy(x: Any) -> np.ndarray:
    """The values of a tensor, wherever it lives."""
    return np.asarray(x)


def shape_of(x: Tensor) -> tuple[Any, ...]:
    """As `keras.ops.shape`, but without an operation if all sizes are known."""
    sizes = tuple(x.shape)
    return tuple(keras.ops.shape(x)) if None in sizes else sizes


def split(z: Tensor) -> tuple[Tensor, Tensor]:
    """Real and imaginary part of a complex tensor."""
    return tf.math.real(z), tf.math.imag(z)


def join(re: Tensor, im: Tensor) -> Tensor:
    """The complex tensor with the given parts."""
    return tf.complex(re, im)


def take(x: Tensor, index: Tensor) -> Tensor:
    """`x[index]` element by element, where `index` broadcasts against `x[0]`."""
    shape = keras.ops.shape(x)[1:]
    stride = math.prod(shape)
    offsets = tf.reshape(tf.range(tf.cast(stride, index.dtype)), shape)
    return tf.gather_nd(tf.reshape(x, [-1]), (offsets + index * stride)[..., None])


def follow(x: Tensor, reference: Tensor) -> Tensor:
    """Move `x` to the device of `reference`. TensorFlow does so by itself."""
    return x


def with_shape(x: Tensor, shape: Sequence[int | None]) -> Tensor:
    """Attach static sizes that shape inference has lost."""
    known = x.shape.rank is not None and tuple(x.shape) == tuple(shape)
    return x if known else tf.ensure_shape(x, shape)


def scope(reference: Any = None) -> contextlib.AbstractContextManager[None]:
    """On PyTorch, make `keras.ops` keep float64 and create tensors on the device of `reference`."""
    return contextlib.nullcontext()
