"""The shapes that the grid layers take, and the one form that the front ends read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from keras import ops
from sionna.phy.ofdm import ResourceGrid

from .. import backend
from ..backend import Tensor
from ..layers.checks import Shape

Sizes = dict[str, Any]

_RECEIVERS = ("batch_size", "num_rx", "num_rx_ant")
_SENDERS = ("num_tx", "num_streams_per_tx")
_Y = (*_RECEIVERS, "num_ofdm_symbols", "fft_size")
_H = (*_RECEIVERS, *_SENDERS, "num_ofdm_symbols", "num_effective_subcarriers")
_COVARIANCE = (*_RECEIVERS[:2], *_H[5:], "num_rx_ant", "num_rx_ant")
_SHARED = ("num_rx", "num_ofdm_symbols", "num_effective_subcarriers")


class Received(NamedTuple):
    """A call's inputs with the streams on one axis N. Sizes in lower case may be 1.

    O counts OFDM symbols, and F effective subcarriers. Only the batch size may be unknown.
    """

    y: Tensor  # [b,R,M,O,fft_size]
    h: Tensor  # [b,r,M,N,o,f]
    err_var: Tensor  # [b,r,m,n,o,f]
    no: Tensor  # [b,r,m], or a covariance [b,r,o,f,M,M]


def is_covariance(no: Any) -> bool:
    """Whether the input `no` holds matrices."""
    return len(getattr(no, "shape", ())) == len(_COVARIANCE)


def check_axes(
    name: str, shape: Shape, axes: Sequence[str], sizes: Sizes, shared: Sequence[str] = ()
) -> None:
    """Refuse a shape that differs from the known `sizes`; the `shared` axes may also be 1."""
    known = {axis: sizes[axis] for axis in axes if sizes.get(axis) is not None}
    if len(shape) != len(axes) or any(
        size not in (None, known.get(axis, size), 1 if axis in shared else None)
        for axis, size in zip(axes, shape, strict=True)
    ):
        listed = ", ".join(f"{a}={n}{' or 1' * (a in shared and n > 1)}" for a, n in known.items())
        raise ValueError(
            f"{name} must have shape [{','.join(axes)}] with {listed}, got {list(shape)}"
        )


def _fits(shape: Shape, full: Shape) -> bool:
    """Whether `shape` broadcasts to `full`, axis by axis."""
    pairs = zip(shape, full, strict=False)
    return len(shape) <= len(full) and all(a in (1, b, None) or b is None for a, b in pairs)


def axis_sizes(grid: ResourceGrid, num_rx: int, y: Any, h_hat: Any) -> Sizes:
    """The size of every axis but the batch."""
    sizes: Sizes = {axis: int(getattr(grid, axis)) for axis in (*_Y[3:], *_H[3:])}
    antennas = [x.shape[2] for x in (y, h_hat) if len(x.shape) > 2 and x.shape[2] is not None]
    sizes |= {"num_rx": int(num_rx), "num_rx_ant": antennas[0] if antennas else None}
    # Like Sionna, count the streams: a TDL channel gives four users as one with four antennas.
    split = tuple(h_hat.shape)[3:5]
    total = sizes["num_tx"] * sizes["num_streams_per_tx"]
    if len(split) == 2 and None not in split and split[0] * split[1] == total:
        sizes |= dict(zip(_SENDERS, split, strict=True))
    return sizes


def check(sizes: Sizes, y: Any, h_hat: Any, err_var: Any, no: Any) -> None:
    """Refuse inputs that do not fit the grid, whatever their batch sizes."""
    check_axes("y", tuple(y.shape), _Y, sizes)
    check_axes("h_hat", tuple(h_hat.shape), _H, sizes, _SHARED)
    if not sizes["num_rx_ant"]:
        raise ValueError(f"num_rx_ant must be known and at least 1, got y of shape {list(y.shape)}")
    full = [sizes.get(axis) for axis in _H]
    shown = f"[batch_size, {str(full[1:])[1:]}"
    if not _fits(tuple(err_var.shape)[::-1], full[::-1]):
        raise ValueError(
            f"err_var must broadcast to [{','.join(_H)}] = {shown}, got {list(err_var.shape)}"
        )
    if is_covariance(no):
        check_axes("no, as a covariance,", tuple(no.shape), _COVARIANCE, sizes, _SHARED)
    elif not _fits(tuple(no.shape), full[:3]):
        raise ValueError(
            f"no must have shape [{','.join(_RECEIVERS)}] = [batch_size, {full[1]}, {full[2]}] "
            f"or its first axes, or be a covariance [{','.join(_COVARIANCE)}], got {list(no.shape)}"
        )


def batched(y: Any, h_hat: Any, err_var: Any, no: Any) -> dict[str, Any]:
    """Those of the inputs whose first axis is the batch."""
    inputs = {"y": y, "h_hat": h_hat}
    inputs |= {"err_var": err_var} if len(err_var.shape) == len(_H) else {}
    return inputs | ({"no": no} if len(no.shape) else {})


def batch_size(inputs: dict[str, Any], dynamic: bool = False) -> Any:
    """The size that the first axes broadcast to; if unknown, a tensor if `dynamic`, or `None`."""
    sizes = {name: x.shape[0] for name, x in inputs.items() if x.shape[0] != 1}
    known = {name: size for name, size in sizes.items() if size is not None}
    if len(set(known.values())) > 1:
        (first, expected), *rest = known.items()
        name = next(name for name, size in rest if size != expected)
        raise ValueError(
            f"{name} must have shape [batch_size,...] with batch_size={expected}, as {first} has, "
            f"or 1, got {list(inputs[name].shape)}"
        )
    if known or not sizes:
        return next(iter(known.values()), 1)
    if not dynamic:
        return None
    size, *others = (ops.shape(inputs[name])[0] for name in sizes)
    for other in others:
        size = ops.where(size == 1, other, size)
    return size


def _settled(x: Tensor, full: Sequence[int]) -> Tensor:
    """`x` with the sizes `full` wherever an axis after the batch is of unknown size."""
    if None not in tuple(x.shape)[1:]:
        return x
    known = [b if a is None else a for a, b in zip(x.shape[1:], full, strict=True)]
    return backend.with_shape(ops.broadcast_to(x, (ops.shape(x)[0], *known)), (x.shape[0], *known))


def error_by_stream(sizes: Sizes, err_var: Tensor) -> Tensor:
    """`err_var` with both of its axes for transmitters and their streams in full, or neither."""
    full, shape = [sizes[axis] for axis in _H[1:]], (1,) * (7 - len(err_var.shape))
    if (shape + tuple(err_var.shape))[3:5] in ((1, 1), tuple(full[2:4])):
        return err_var
    err_var = _settled(ops.reshape(err_var, shape + ops.shape(err_var)), full)
    shape = ops.shape(err_var)
    return ops.broadcast_to(err_var, (*shape[:3], *full[2:4], *shape[5:]))


def received(sizes: Sizes, inputs: Sequence[Any], library: Any = ops) -> Received:
    """Bring the checked inputs into the form that the front ends read, in Keras or in NumPy."""
    (y, h_hat, err_var, no), full = inputs, [sizes[axis] for axis in _H[1:]]
    if None in tuple(y.shape)[1:]:
        y = backend.with_shape(y, (y.shape[0], *(sizes[axis] for axis in _Y[1:])))
    err_var = library.reshape(err_var, (1,) * (7 - len(err_var.shape)) + library.shape(err_var))
    no = library.reshape(no, library.shape(no) + (1,) * (3 - len(no.shape)))
    h_hat, err_var = _settled(h_hat, full), _settled(err_var, full)

    def merged(x: Any) -> Any:
        return library.reshape(x, (-1, *x.shape[1:3], x.shape[3] * x.shape[4], *x.shape[5:]))

    return Received(
        y, merged(h_hat), merged(err_var), no if is_covariance(no) else _settled(no, full[:2])
    )
