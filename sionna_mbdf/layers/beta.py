"""The trainable feedback weight β, which is stored as θ: see `equations.beta`."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..mbdf import equations
from .base import register


@register
class UnitInterval(keras.constraints.Constraint):
    """Keeps θ in [0, 1] after each step of a Keras optimiser."""

    def __call__(self, w: Tensor) -> Tensor:
        return ops.clip(w, 0.0, 1.0)


def checked(beta: Any, shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """`beta` as an array of one of `shapes`; a single number fills the first of them."""
    allowed = f"one number or an array of shape {' or '.join(str(list(s)) for s in shapes)}"
    values = backend.to_numpy(beta)
    if values.dtype.kind not in "fiu":
        raise TypeError(f"beta must be {allowed}, got {beta!r}")
    if values.ndim and values.shape not in shapes:
        raise ValueError(f"beta must be {allowed} (branches first), got {values.tolist()}")
    if not np.all((values >= 0) & (values <= 1)):
        raise ValueError(f"beta must lie in [0, 1], got {values.tolist()}")
    return np.broadcast_to(values, values.shape or shapes[0]).astype(np.float64)


def to_theta(beta: np.ndarray) -> np.ndarray:
    """The weight θ that gives `beta`: the inverse of `equations.beta`."""
    return np.log1p((1 - beta) * math.expm1(equations.THETA_RATE)) / equations.THETA_RATE


def add_weight(layer: keras.layers.Layer, beta: np.ndarray) -> keras.Variable:
    """Give `layer` the weight θ."""
    with backend.scope():
        theta = layer.add_weight(
            name="theta", shape=beta.shape, initializer="zeros", constraint=UnitInterval()
        )
        theta.assign(backend.convert(to_theta(beta), theta.dtype))
    return theta


def value(theta: keras.Variable) -> Tensor:
    """β in float64."""
    return from_tensor(read(theta))


def read(theta: keras.Variable) -> Tensor:
    """θ as a tensor. An optimiser that ignores constraints cannot push it out of [0, 1]."""
    backend.constrain(theta)
    return backend.convert(theta, theta.dtype)


def from_tensor(theta: Tensor) -> Tensor:
    """β in float64, with a gradient also at its bounds."""
    with backend.scope(theta):
        return equations.beta(theta)
