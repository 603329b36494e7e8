"""The option `engine`, and which of the two engines serves a call."""

import functools
import math
import warnings
from typing import Any

from .. import backend
from ..backend import Tensor
from . import checks

ENGINES = ("auto", "native", "tensor")

_AUTO = "native"  # what "auto" prefers; the tests change it to reach both engines everywhere

# When the tensor engine on a GPU should detect faster than the kernel, copies included. This is an
# estimate, which `benchmarks/gpu.py` can check. For 16-QAM at 4×4 (8×8), per vector:
#
#   kernel:        0.8 µs (2.4 µs) / threads, as measured, and 0.04 µs (0.12 µs) to copy at 10 GB/s
#   tensor engine: 0.32 MB (2.3 MB) of memory traffic, as counted, so 0.16 µs (1.2 µs) at 2 TB/s
#
# So the GPU wins at both sizes only against one or two threads. It also needs 15 ms or more to
# launch its 2,200 operations, which is less than their run time from about 100,000 vectors on.
# The other layers have no such rule. Most run long chains of small operations, and the LDPC
# decoder moves 3 MB per iteration for a codeword of 1,000 bits, and cannot stop early.
_GPU_MOST_THREADS = 2
_GPU_FEWEST_VECTORS = 2**17


def checked(engine: Any) -> str:
    """The value of the option."""
    return checks.option("engine", engine, ENGINES)


def use_native(
    engine: str, reference: Tensor, unsupported: str | None = None, num_antennas: int = 0
) -> bool:
    """Whether the native engine serves a call on tensors like `reference`, on whatever device.

    `unsupported` is a reason of the layer's own why it cannot. "auto" then chooses the tensor
    engine, as it does for an export and for XLA on a GPU; "native" raises a ValueError.
    A detector gives its `y` and `num_antennas`, so that "auto" can leave a huge batch on the GPU.
    """
    if (_AUTO if engine == "auto" else engine) == "tensor":
        return False
    if engine == "auto" and num_antennas and _gpu_is_faster(reference, num_antennas):
        return False
    obstacle = None if unsupported else backend.host_obstacle(reference)
    reason = obstacle.reason if obstacle else unsupported
    if not reason:
        return True
    if engine == "native":
        raise ValueError(f"engine='native' cannot serve this call: {reason}. Use engine='auto'.")
    if obstacle and obstacle.surprising:
        _warn_once(reason)
    return False


def _gpu_is_faster(y: Tensor, num_antennas: int) -> bool:
    """Whether to detect on the GPU. A size that is unknown while tracing counts as 1."""
    return (
        backend.num_threads() <= _GPU_MOST_THREADS
        and math.prod(n or 1 for n in y.shape) >= _GPU_FEWEST_VECTORS * num_antennas
        and backend.on_gpu(y)
        and not backend.keeps_all_tiles()  # which would take tens of gigabytes
    )


@functools.cache
def _warn_once(reason: str) -> None:
    warnings.warn(f"Using the slower tensor engine: {reason}.", RuntimeWarning, stacklevel=3)
