"""Devices. Sionna decides, since Keras would take Apple's GPU, which has no float64."""

import contextlib
from collections.abc import Callable
from typing import Any

import keras
from sionna.phy import config

from .. import private
from ..common import Tensor, Tensors


def available_devices() -> list[str]:
    return config.available_devices


def keras_device() -> str | None:
    """The device of the innermost `keras.device`, if one is in force.

    Only a private name tells. Without it, the parts of a layer that was given a device would have
    their weights on another.
    """
    attribute = private.need(
        "keras.src.backend.common.global_state", "get_global_attribute", "to place weights"
    )
    device = attribute("torch_device")
    return None if device is None else str(device)


def current_device() -> str:
    return keras_device() or config.device


def on_gpu(reference: Tensor) -> bool:
    return not (reference.is_cpu or reference.is_meta)


def on_cpu(function: Callable[[Tensors], Any], inputs: Tensors) -> Any:
    results = function([x.cpu() for x in inputs])
    return keras.tree.map_structure(lambda x: x.to(inputs[0].device), results)


def index_dtype() -> str:
    return "int32"


def building_on(device: str | None) -> contextlib.AbstractContextManager[Any]:
    return keras.device(device or current_device())
