"""Random draws in NumPy, and their way to Sionna's device and precision."""

import functools
import math
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.mapping import BinarySource

from ... import backend
from ...backend import Tensor

# Sionna's codes and estimators make many small steps, which is slow in TensorFlow's eager mode.
PLAIN_MODE = "eager" if backend.TORCH else "graph"


def on_device(array: Any) -> Tensor:
    """A real or complex tensor where Sionna's blocks make theirs."""
    dtype = np.dtype(config.np_cdtype)
    dtype = dtype if np.iscomplexobj(array) else np.finfo(dtype).dtype
    tensor = backend.convert(np.asarray(array, dtype), dtype.name)
    return backend.follow(tensor, _reference(getattr(config, "device", None)))


@functools.cache
def _reference(device: str | None) -> Tensor:
    return BinarySource()([0])


def random_bits(*shape: int) -> np.ndarray:
    """Zeros and ones as bytes, from Sionna's NumPy generator."""
    size = math.prod(shape)
    packed = np.frombuffer(config.np_rng.bytes(-(-size // 8)), np.uint8)
    return np.unpackbits(packed, count=size).reshape(shape)


def complex_normal(variance: float, *shape: int) -> np.ndarray:
    """CN(0, variance) by Box and Muller's √(−log u)·exp(2πj v), from Sionna's NumPy generator.

    That takes a third of the time of NumPy's normal draws, and of TensorFlow's. With 32 bits in
    u, the power is cut off where the tail holds 10⁻¹⁰.
    """
    z = np.empty(shape, config.np_cdtype)
    raw = config.np_rng.bit_generator.random_raw(z.size).view(np.uint32)
    radius, angle = raw.astype(z.real.dtype).reshape(2, *shape)
    radius += 0.5
    radius *= 2.0**-32
    np.sqrt(np.multiply(np.log(radius, out=radius), -variance, out=radius), out=radius)
    angle *= 2 * math.pi * 2.0**-32
    np.multiply(np.cos(angle), radius, out=z.real)
    np.multiply(np.sin(angle, out=angle), radius, out=z.imag)
    return z
