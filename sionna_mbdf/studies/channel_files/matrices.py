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
from .variables import Entry, Variable, join_parts, joined

MAX_ANTENNAS = 256
# Unless the axes are named, more streams per antenna are taken for the wrong order.
_STREAMS_PER_ANTENNA = 4
# MATLAB's [n,K,N] has n matrices if n is above this, and N is no more than K.
_PLAUSIBLE_ANTENNAS = 16
_NUMBERS_AT_ONCE = 2**18
_CHANNEL_NAME = re.compile(r"(?i)(.*\.)?(h|h[_\d].*|chan.*|csi.*|cfr.*)")
# A median power this many dB below the mean comes from path loss. Rayleigh fading gives up to 1.6.
_SKEW_DB = 3.0
# Real numbers [n,K,2] are one matrix in two parts up to this n, and in doubt up to MAX_ANTENNAS.
_ANTENNAS_OF_ONE_MATRIX = 32
_AXES = (
    "the letters N (matrices), M (antennas), K (streams) and C (real and imaginary part) "
    "in the order of the axes, such as NMK, MKNC or NMKKNN"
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
    normalize: bool | str = True,
    streams: int | None = None,
    antennas: int | None = None,
) -> Channels:
    """The channels in a file or an array; `streams` and `antennas` are what they must have.

    `normalize` scales their mean power to 1, or with "each" the power of each matrix.
    """
    normalize = check_normalize(normalize)
    if isinstance(source, np.ndarray):
        if source.dtype.kind not in "iufc":
            raise TypeError(f"channel must be a name, a file or numbers, got dtype {source.dtype}")
        name, where = "own channels", "the channel array"
        array, stacked, writer = source, False, "numpy"
    else:
        path = files.expand_home(source)
        entries, writer = array_files.contents(path, key)
        key, variable = _variable(str(path), entries, key)
        with array_files.reading(path):
            array, stacked = variable.load(), variable.stacked
        name, where = path.name, f"{key!r} in {path}" if key else str(path)
    matlab = writer == "matlab"
    where = f"{where} {list(array.shape)}"
    of_cells = stacked and axes is None and (array.ndim == 3 or np.iscomplexobj(array))
    letters = "MK".ljust(array.ndim, "N") if of_cells else axes
    order, in_doubt = _order(where, array, matlab, letters, streams, antennas)
    if not np.isfinite(array).all():
        bad = ~np.isfinite(array)
        first = [int(i) + matlab for i in np.unravel_index(bad.argmax(), bad.shape)]
        raise ValueError(
            f"{where} must be finite, but has NaN or Inf in {bad.sum()} of its entries, first at "
            f"{first} counted from {int(matlab)}"
        )
    h = _arrange(array, order, copy=array is source)
    # In pieces, so that a large file is in memory only once.
    pieces = np.array_split(h, min(math.ceil(h.size / _NUMBERS_AT_ONCE), len(h)))
    largest = max(float(np.abs(piece).max()) for piece in pieces)
    if not largest:
        raise ValueError(f"{where} holds only zeros")
    digest = hashlib.sha256(repr((h.shape, normalize)).encode())
    powers = np.empty(len(h))  # of each matrix, over the square of the largest entry
    each = np.array_split(powers, len(pieces))
    for piece, own in zip(pieces, each, strict=True):
        wide = piece.astype(np.complex128) + 0.0  # which makes all zeros positive
        digest.update(wide.tobytes())
        own[...] = np.mean(np.abs(wide / largest) ** 2, axis=(1, 2))
    amplitude, zeros = largest * math.sqrt(powers.mean()), _zeros(h)
    gain_db = 20 * math.log10(amplitude)
    for piece, own in zip(pieces, each, strict=True) if normalize else ():
        divisors = largest * np.sqrt(np.where(own > 0, own, 1))[:, None, None]
        piece[...] = piece.astype(np.complex128) / (divisors if normalize == "each" else amplitude)
    kind = "complex" if "C" in order or np.iscomplexobj(array) else "real"
    count, rows, columns = h.shape
    noun = "matrices" if count > 1 else "matrix"
    scaling = "scaled to 1" + " in each matrix" * (normalize == "each")
    account = (
        f"Read {where} as [{','.join(order)}]: {count} {kind} {noun} "
        f"of {rows} antennas and {columns} streams. The mean power of {gain_db:.1f} dB is "
        f"{scaling if normalize else 'kept, so the SNR is that of unit power'}."
    )
    if count > 1 and normalize != "each":
        account += describe_spread(powers)
    if axes is None and writer == "unknown":
        account += " The file does not say what wrote it; MATLAB and Julia reverse the axes."
    if axes is None and (in_doubt or writer == "unknown" or columns > rows):
        account += " If the axes are in another order, give --channel-axes."
    return Channels(h, digest.hexdigest(), 0.0 if normalize else gain_db, name, account + zeros)


def check_normalize(value: Any) -> bool | str:
    """True, False or "each"."""
    if isinstance(value, str):
        return checks.option("normalize (unless it is True or False)", value, ("each",))
    return checks.flag("normalize", value)


def describe_spread(powers: np.ndarray) -> str:
    """A sentence on how the powers of the matrices lie around their mean, which sets the SNR."""
    powers = powers[powers > 0]
    quantiles = np.percentile(powers, [10, 50, 90], overwrite_input=True)
    low, median, high = 10 * np.log10(quantiles / powers.mean())
    said = f" Eight in ten matrices lie between {low:+.1f} and {high:+.1f} dB of the mean."
    if median < -_SKEW_DB:
        said += (
            f" Warning: the median matrix is {-median:.1f} dB weaker than the stated SNR says; "
            "--normalize-each removes the path loss."
        )
    return said


def _zeros(h: np.ndarray) -> str:
    """A sentence on the streams that cannot be received; empty if there are none."""
    silent: Any = ~h.any(axis=1)
    empty = silent.all(axis=1)
    phrases = [f"{empty.sum()} of the {len(h)} matrices"] if empty.any() else []
    if streams := silent[~empty].sum():
        phrases.append(
            f"{streams} of the {silent[~empty].size} streams{' in the others' * len(phrases)}"
        )
    why = "Their bits are lost at any SNR, so expect an error floor"
    return f" Warning: {' and '.join(phrases)} are zero. {why}." * bool(phrases)


def _variable(path: str, entries: Mapping[str, Entry], key: str | None) -> tuple[str, Variable]:
    """The name of the channels, and their variable."""
    if not entries:
        raise ValueError(f"{path} holds no array of numbers")
    if key is not None and isinstance(entries.get(""), Variable):
        raise ValueError(f"channel_key must not be given for the single array {path}, got {key!r}")
    whole = join_parts(entries)
    key = _likely(path, whole) if key is None or "" in entries else key
    entries = {**entries, **whole}
    if key not in entries and isinstance(key, str):  # perhaps an HDF5 path, or one of Octave's
        key = key.strip("/").replace("/", ".").removesuffix(".value")
    entry = entries[checks.option(f"channel_key (an array in {path})", key, entries)]
    if isinstance(entry, str):
        raise ValueError(f"{f'{key!r} in ' * bool(key)}{path} cannot be read: it holds {entry}")
    return key, entry


def _likely(path: str, entries: Mapping[str, Entry]) -> str:
    """The one matrix among scalars and vectors, unless the channels may well be something else."""
    arrays = {name: x for name, x in entries.items() if isinstance(x, Variable)}
    shapes = {name: x.shape for name, x in arrays.items()}
    matrices = [k for k, shape in shapes.items() if len(shape) > 2 or sum(n > 1 for n in shape) > 1]
    named = [name for name in entries if not name or _CHANNEL_NAME.fullmatch(name)]
    unread = [name for name in entries if name not in arrays]
    names = matrices or named or unread or [k for k in shapes if math.prod(shapes[k]) > 1]
    if len(names) == 1:
        (name,) = names
        sure = name in unread or (len(shapes[name]) > 2 and arrays[name].is_complex)
        if name in named or (not named and (sure or not unread)):
            return name
    listed = ", ".join(
        f"{name} {list(shapes[name])}" if name in arrays else f"{name} ({entries[name]})"
        for name in dict.fromkeys(names + named + unread) or entries
    )
    what = "several arrays" if names else "no matrix, only"
    raise ValueError(f"{path} holds {what}, {listed}; choose one with --channel-key")


def _order(
    where: str, array: np.ndarray, matlab: bool, axes: Any, streams: Any, antennas: Any
) -> tuple[str, bool]:
    """A letter for each axis of `array`, and whether another order would be plausible too."""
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
    sizes = {order: (_size(shape, order, "M"), _size(shape, order, "K")) for order in orders}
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
    if axes is not None or "N" not in likely[0]:
        return likely[0], False
    order, count = likely[0], _size(shape, likely[0], "N")
    as_usual = order.startswith("MKN" if matlab else "NMK")
    if order.startswith("MKN") and (other := f"NMK{order[3:]}") in likely:
        many, few = sizes[order]
        order = other if many > _PLAUSIBLE_ANTENNAS and count <= few else order
    elif not as_usual and count < max(sizes[order]) and (streams, antennas) == (None, None):
        raise ValueError(
            f"{where} has no plausible order of axes: as [{','.join(order)}] it would be only "
            f"{count} matrices of {sizes[order][0]} antennas; give --channel-axes, {_AXES}"
        )
    return order, not as_usual or count <= max(sizes[order])


def _size(shape: tuple[int, ...], order: str, letter: str) -> int:
    return math.prod(n for n, axis in zip(shape, order, strict=True) if axis == letter)


def _named(where: str, array: np.ndarray, axes: Any, paired: bool) -> str:
    order = re.sub(r"[\[\],\s]", "", str(axes).upper())
    if paired and "C" not in order and len(order) == array.ndim - 1:
        order += "C"
    if not re.fullmatch("C?K*M*N*", "".join(sorted(order))):
        raise ValueError(f"channel_axes for {where} must be {_AXES}, got {axes!r}")
    if len(order) != array.ndim:
        raise ValueError(
            f"channel_axes must have one letter for each of the {array.ndim} axes of {where}, "
            f"got {axes!r}"
        )
    if "C" in order and (np.iscomplexobj(array) or array.shape[order.index("C")] != 2):
        raise ValueError(
            f"channel_axes may have a C only for two real numbers, got {axes!r} for {where}"
        )
    return order


def _arrange(array: np.ndarray, order: str, copy: bool) -> np.ndarray:
    """Complex [N,M,K], laid out alike whatever the file's format."""
    if "C" in order:
        array = joined(*np.moveaxis(array, order.index("C"), 0))
        order = order.replace("C", "")
    shape = [_size(array.shape, order, letter) for letter in "NMK"]
    array = array.transpose(sorted(range(len(order)), key=lambda axis: "NMK".index(order[axis])))
    wide = np.result_type(array, np.complex64) != np.complex64
    return array.astype(np.complex128 if wide else np.complex64, "C", copy=copy).reshape(shape)
