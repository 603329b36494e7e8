"""Channel matrices of the user's own: which array of a file, in which order, at which power."""

import dataclasses
import hashlib
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...layers import checks
from ..sweeps import files
from . import array_files

MAX_ANTENNAS = 256
# Unless the axes are named, more streams per antenna are taken for the wrong order.
_STREAMS_PER_ANTENNA = 4
# Real numbers [n,K,2] are one matrix in two parts up to this n, and in doubt up to MAX_ANTENNAS.
_ANTENNAS_OF_ONE_MATRIX = 32
_AXES = (
    "the letters N (matrices), M (antennas), K (streams) and C (real and imaginary part) "
    "in the order of the axes, such as NMK or MKNC"
)


@dataclasses.dataclass(frozen=True)
class Channels:
    """Matrices `h` [N,M,K] of mean power `gain_db`. `account` says what was read, and how."""

    h: np.ndarray = dataclasses.field(compare=False, repr=False)
    digest: str
    gain_db: float
    name: str = dataclasses.field(compare=False)
    account: str = dataclasses.field(compare=False)


def read(
    source: files.PathLike | np.ndarray,
    *,
    key: str | None = None,
    axes: str | None = None,
    normalize: bool = True,
    streams: int | None = None,
    antennas: int | None = None,
) -> Channels:
    """The channels in a file or an array; `streams` and `antennas` are what they must have."""
    if isinstance(source, np.ndarray):
        if source.dtype.kind not in "iufc":
            raise TypeError(f"channel must be a name, a file or numbers, got dtype {source.dtype}")
        name, where, array, matlab = "own channels", "the channel array", source, False
    else:
        path = files.expanded(source)
        found, matlab = array_files.arrays(path)
        key = _variable(str(path), found, key)
        name, where, array = path.name, f"{key!r} in {path}" if key else str(path), found[key]
    where = f"{where} {list(array.shape)}"
    order = _order(where, array, matlab, axes, streams, antennas)
    if not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(array))
        raise ValueError(
            f"{where} must be finite, but has NaN or Inf in {len(bad)} of its entries, first at "
            f"{(bad[0] + matlab).tolist()} counted from {int(matlab)}"
        )
    h = _arranged(array, order)
    largest = np.abs(h).max()
    if not largest:
        raise ValueError(f"{where} holds only zeros")
    amplitude = largest * math.sqrt(np.mean(np.abs(h / largest) ** 2))
    gain_db = 20 * math.log10(amplitude)
    h = (h / amplitude if normalize else h) + 0.0  # which makes all zeros positive
    kind = "complex" if "C" in order or np.iscomplexobj(array) else "real"
    count, rows, columns = h.shape
    noun = "matrices" if count > 1 else "matrix"
    account = (
        f"Read {where} as [{','.join(order)}]: {count} {kind} {noun} "
        f"of {rows} antennas and {columns} streams. The mean power of {gain_db:.1f} dB is "
        f"{'scaled to 1' if normalize else 'kept, so the SNR is that of unit power'}."
    )
    digest = hashlib.sha256(repr(h.shape).encode() + h.tobytes()).hexdigest()
    return Channels(h, digest, 0.0 if normalize else gain_db, name, account)


def _variable(path: str, found: Mapping[str, np.ndarray], key: str | None) -> str:
    """The name of the array that holds the channels. Scalars and vectors beside it are ignored."""
    if key is not None and "" not in found:
        return checks.option(f"channel_key (an array in {path})", key, found)
    if key is not None:
        raise ValueError(f"channel_key must not be given for the single array {path}, got {key!r}")
    matrices = [k for k, x in found.items() if x.ndim > 2 or sum(n > 1 for n in x.shape) > 1]
    names = matrices or [k for k, x in found.items() if x.size > 1] or list(found)
    if len(names) > 1:
        listed = ", ".join(f"{name} {list(found[name].shape)}" for name in names)
        raise ValueError(f"{path} holds several arrays, {listed}; choose one with --channel-key")
    return names[0]


def _order(
    where: str, array: np.ndarray, matlab: bool, axes: Any, streams: Any, antennas: Any
) -> str:
    """A letter for each axis of `array`."""
    shape = array.shape
    paired = not np.iscomplexobj(array) and shape[-1:] == (2,)
    if not array.size:
        raise ValueError(f"{where} is empty")
    if axes is not None:
        orders = [_named(where, array, axes, paired)]
    else:
        orders = ["MK", *(("MKN", "NMK") if matlab else ("NMK", "MKN"))]
        orders = [f"{order}C" for order in orders if paired] + orders
        orders = [order for order in orders if len(order) == len(shape)]
    if not orders:
        usual = "[M,K,N]" if matlab else "[N,M,K]"
        raise ValueError(
            f"{where} has the wrong rank: it must be [M,K] or {usual}, "
            "perhaps with a last axis for the real and imaginary part; or give --channel-axes, "
            f"{_AXES}"
        )
    sizes = {order: (shape[order.index("M")], shape[order.index("K")]) for order in orders}
    possible = [
        order
        for order, (m, k) in sizes.items()
        if m <= MAX_ANTENNAS and k <= checks.MAX_STREAMS
        if antennas in (None, m) and streams in (None, k)
    ]
    if not possible:
        wanted = (
            f"{antennas or f'at most {MAX_ANTENNAS}'} antennas and "
            f"{streams or f'at most {checks.MAX_STREAMS}'} streams"
        )
        has = " or ".join(f"{m} and {k} as [{','.join(o)}]" for o, (m, k) in sizes.items())
        raise ValueError(f"{where} must have {wanted}, but has {has}; see --channel-axes")
    likely = [o for o in possible if sizes[o][1] <= _STREAMS_PER_ANTENNA * sizes[o][0]] or possible
    if likely[0] == "MKC" and len(likely) > 1 and shape[0] > _ANTENNAS_OF_ONE_MATRIX:
        raise ValueError(
            f"{where} may be one complex matrix or several real ones; "
            f"give --channel-axes MKC or --channel-axes {likely[1]}"
        )
    return likely[0]


def _named(where: str, array: np.ndarray, axes: Any, paired: bool) -> str:
    order = re.sub(r"[\[\],\s]", "", str(axes).upper())
    if paired and "C" not in order and len(order) == array.ndim - 1:
        order += "C"
    if not re.fullmatch("C?KMN*", "".join(sorted(order))) or len(order) != array.ndim:
        raise ValueError(f"channel_axes for {where} must be {_AXES}, got {axes!r}")
    if "C" in order and (np.iscomplexobj(array) or array.shape[order.index("C")] != 2):
        raise ValueError(
            f"channel_axes may have a C only for two real numbers, got {axes!r} for {where}"
        )
    return order


def _arranged(array: np.ndarray, order: str) -> np.ndarray:
    """[N,M,K] in double precision, laid out alike whatever the file's format."""
    array = array.astype(np.complex128)
    if "C" in order:
        real, imaginary = np.moveaxis(array, order.index("C"), 0)
        array, order = real + 1j * imaginary, order.replace("C", "")
    array = np.moveaxis(array, [order.index("M"), order.index("K")], [-2, -1])
    return np.ascontiguousarray(array.reshape(-1, *array.shape[-2:]))
