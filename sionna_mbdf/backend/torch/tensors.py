"""Making tensors, and operations that `keras.ops` lacks."""

import functools
import os
import threading
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import torch

from ..common import Tensor, native_order
from .compilers import is_observed
from .devices import current_device, keras_device

# Largest constant that is kept on a GPU. The cache holds up to 1,024 of them.
_MAX_CACHED_BYTES = 2**19


def convert(x: Any, dtype: str) -> Tensor:
    if isinstance(x, keras.Variable):
        x = x.value
    elif not isinstance(x, torch.Tensor):
        x = torch.from_numpy(np.array(native_order(x), order="C"))
    wanted = getattr(torch, dtype)
    return x if x.dtype == wanted else x.to(wanted)


def constant(values: Any, dtype: str, like: Tensor) -> Tensor:
    plain = like.is_cpu or isinstance(values, torch.Tensor) or is_observed()
    if plain or (array := np.asarray(values)).nbytes > _MAX_CACHED_BYTES:
        return follow(convert(values, dtype), like)
    return _cached_constant(array.tobytes(), array.dtype, array.shape, dtype, like.device)


@functools.lru_cache(1024)
def _cached_constant(
    data: bytes, given: Any, shape: Any, dtype: str, device: torch.device
) -> Tensor:
    """A cached constant. Copying it in each call would wait for all work queued on the GPU."""
    with torch.inference_mode(False):  # so that it can serve a gradient later
        return convert(np.frombuffer(data, given).reshape(shape), dtype).to(device)


def to_numpy(x: Any) -> np.ndarray:
    return x.numpy(force=True) if isinstance(x, torch.Tensor) else np.asarray(x)


def shape_of(x: Tensor) -> tuple[Any, ...]:
    return tuple(x.shape)


def split(z: Tensor) -> tuple[Tensor, Tensor]:
    return z.real, z.imag


def join(re: Tensor, im: Tensor) -> Tensor:
    return torch.complex(re, im)


def take(x: Tensor, index: Tensor) -> Tensor:
    index = index.reshape((1,) * (x.ndim - index.ndim) + index.shape)
    return torch.take_along_dim(x, index.long(), 0)[0]


def follow(x: Tensor, reference: Tensor) -> Tensor:
    both = isinstance(x, torch.Tensor) and isinstance(reference, torch.Tensor)
    return x.to(reference.device) if both and x.device != reference.device else x


def with_shape(x: Tensor, shape: Sequence[int | None]) -> Tensor:
    return x


class _WideTypes:
    """Keras's global switch for 64-bit types, held on while any thread is inside a `scope`."""

    def __init__(self) -> None:
        self._lock, self._depths, self._before = threading.Lock(), dict[int, int](), ""
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    def hold(self) -> None:
        thread = threading.get_ident()
        with self._lock:
            if not self._depths:
                self._before = keras.config.x64_mode()
                keras.config.set_x64_mode("explicit_x64")
            self._depths[thread] = self._depths.get(thread, 0) + 1

    def release(self) -> None:
        thread = threading.get_ident()
        with self._lock:
            if depth := self._depths.pop(thread) - 1:
                self._depths[thread] = depth
            elif not self._depths:
                keras.config.set_x64_mode(self._before)

    def _forget_other_threads(self) -> None:
        self._lock, held, thread = threading.Lock(), self._depths, threading.get_ident()
        self._depths = {thread: held[thread]} if thread in held else {}
        if held and not self._depths:
            keras.config.set_x64_mode(self._before)


_wide_types = _WideTypes()


class scope:
    """Within, `keras.ops` keeps 64-bit types and creates tensors on the device of `reference`.

    `torch.autocast` is off, since it would round products of matrices to 16 bits. All is restored
    on exit, so that the user's own code behaves as before.
    """

    def __init__(self, reference: Any = None) -> None:
        if isinstance(reference, torch.Tensor):
            wanted = "cpu" if reference.is_cpu else str(reference.device)
        else:
            wanted = current_device()
        self._device = None if keras_device() == wanted else keras.device(wanted)
        kind = wanted.partition(":")[0]
        casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self._autocast = torch.autocast(kind, enabled=False) if casts else None

    def __enter__(self) -> None:
        if self._autocast is not None:
            self._autocast.__enter__()
        if self._device is not None:
            self._device.__enter__()
        _wide_types.hold()

    def __exit__(self, *_: object) -> None:
        _wide_types.release()
        if self._device is not None:
            self._device.__exit__(None, None, None)
        if self._autocast is not None:
            self._autocast.__exit__(None, None, None)
