"""What both backends share."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

Tensor = Any
Tensors = Sequence[Tensor]
Output = tuple[Sequence[Any], str]  # a shape, whose sizes may be scalar tensors, and a dtype
NativeFn = Callable[..., object]
GradientFn = Callable[[Any, Any, Any], object]
TensorFn = Callable[..., Tensors]


def gradient_call(gradient_fn: GradientFn, wanted: Sequence[bool]) -> NativeFn:
    """`gradient_fn` as a `native_fn` of the inputs, the upstream gradients and those `wanted`."""

    def native_fn(*arrays: Any) -> None:
        first = len(arrays) - sum(wanted)
        found = iter(arrays[first:])
        gradients = [next(found) if want else None for want in wanted]
        gradient_fn(arrays[: len(wanted)], arrays[len(wanted) : first], gradients)

    return native_fn


def with_optional_inputs(on_host: Callable[..., list[Tensor]]) -> Callable[..., list[Tensor]]:
    """Let `on_host` take `None` as an input, which its functions get at the same position."""

    def run(
        native_fn: NativeFn,
        inputs: Tensors,
        outputs: Sequence[Output],
        tensor_fn: TensorFn | None = None,
        gradient_fn: GradientFn | None = None,
    ) -> list[Tensor]:
        absent = [i for i, x in enumerate(inputs) if x is None]

        def filled(values: Sequence[Any]) -> list[Any]:
            values = list(values)
            for i in absent:
                values.insert(i, None)
            return values

        return on_host(
            lambda *arrays: native_fn(*filled(arrays)),
            [x for x in inputs if x is not None],
            outputs,
            tensor_fn and (lambda *tensors: tensor_fn(*filled(tensors))),
            gradient_fn and (lambda x, upstream, g: gradient_fn(filled(x), upstream, filled(g))),
        )

    return run


NO_EXPORT = (
    "a layer that searches on the host, such as a sphere, lattice or QRD-M baseline, has no form "
    "in tensor operations, and cannot be exported or traced; save it as a .keras file"
)


class Obstacle(NamedTuple):
    """Why host code cannot serve a call. A `surprising` reason deserves a warning."""

    reason: str
    surprising: bool = False


class _Tracing(threading.local):
    """What kind of code this thread is tracing."""

    xla = False  # a gradient that XLA will compile, although it is traced outside its function
    kernel = False  # a function for `torch_kernel`
    compile = False  # a layer that was called from code under `torch.compile`
    # If this is a list, differentiable kernels do not run. They return zeros, and append them here.
    skipped: list[Tensors] | None = None

    @contextlib.contextmanager
    def flag(self, name: str, value: Any = True) -> Iterator[None]:
        before = getattr(self, name)
        setattr(self, name, value)
        try:
            yield
        finally:
            setattr(self, name, before)


tracing = _Tracing()


def dtype_of(x: Tensor) -> str:
    """The name of a tensor's or an array's dtype."""
    return _name(x.dtype)


@functools.cache
def _name(dtype: Any) -> str:
    return str(getattr(dtype, "name", dtype)).removeprefix("torch.")


def native_order(x: Any) -> np.ndarray:
    """An array in this machine's byte order, which is the only one that the backends read."""
    array = np.asarray(x)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
