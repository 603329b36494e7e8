"""The decoders as kernels for the CPU."""

from collections.abc import Callable

from ...engines import simd

MAX_TAPE_BYTES = 2**29  # the most memory that each thread of a native backward pass may take


def gradient_fn(native_fn: Callable[..., None], tape_bytes: int) -> Callable[..., None] | None:
    """The native backward pass. If it needs too much memory, `None` selects the tensor engine's."""
    return simd.gradient_of(native_fn) if tape_bytes <= MAX_TAPE_BYTES else None
