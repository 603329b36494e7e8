"""The sizes and codes of a 5G transport block, as 3GPP TS 38.212 and 38.214 define them."""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from .. import backend
from ..layers import checks

MAX_SMALL_BLOCK = 3824  # the largest transport block with a CRC of 16 bits
BLOCK_CRC_LENGTH = 24  # of each code block, if there are several

_MODULATION_ORDERS = (1, 2, 4, 6, 8, 10)
_MAX_LAYERS = 4  # of one transport block
_MAX_ELEMENTS = 156  # the most resource elements per resource block that count towards its size
_MAX_PRBS = 275  # the widest carrier of the standard

# TS 38.214 Table 5.1.3.2-1
_SMALL_SIZES = (
    *range(24, 193, 8), *range(208, 385, 16), *range(408, 577, 24), *range(608, 769, 32),
    808, 848, 888, 928, 984, 1032, 1064, *range(1128, 1353, 32), *range(1416, 1929, 64),
    *range(2024, 2281, 64), *range(2408, 2857, 64), 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)  # fmt: skip
# TS 38.212 Table 5.3.2-1: the index of the set that holds each lifting size.
_LIFTING_SETS = {
    a << j: index
    for index, a in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for j in range(8)
    if a << j <= 384
}


class _BaseGraph(NamedTuple):
    num_columns: int
    num_info_columns: int
    max_block_size: int  # K_cb
    version_starts: tuple[int, ...]  # in columns of a full buffer: Table 5.4.2.1-2


_BASE_GRAPHS = {
    1: _BaseGraph(68, 22, 8448, (0, 17, 33, 56)),
    2: _BaseGraph(52, 10, 3840, (0, 13, 25, 43)),
}


def as_number(value: Any) -> Any:
    """An array or a tensor of one entry, as Sionna's configurations hold, as a Python number."""
    is_single = getattr(value, "shape", None) in ((), (1,))
    return backend.to_numpy(value).item() if is_single else value


def check_mcs(
    target_coderate: Any, num_bits_per_symbol: Any, num_layers: Any
) -> tuple[float, int, int]:
    """These three arguments as Python numbers, if the standard allows them."""
    rate = checks.number("target_coderate", as_number(target_coderate), 0, 1, above=True)
    order = checks.count("num_bits_per_symbol", as_number(num_bits_per_symbol))
    if order not in _MODULATION_ORDERS:
        raise ValueError(f"num_bits_per_symbol must be one of {_MODULATION_ORDERS}, got {order}")
    return rate, order, checks.count("num_layers", as_number(num_layers), _MAX_LAYERS)


def transport_block_size(
    num_elements_per_prb: int,
    num_prbs: int,
    target_coderate: float,
    num_bits_per_symbol: int,
    num_layers: int = 1,
) -> int:
    """The transport block size of TS 38.214 §5.1.3.2 and §6.1.4.2, in exact arithmetic.

    `num_elements_per_prb` is N'_RE: the resource elements of one resource block in the allocated
    symbols, less those of the DMRS with its CDM groups without data, and less the overhead.

    >>> transport_block_size(144, 273, 948 / 1024, 8, 4)
    1179864
    """
    elements = checks.count("num_elements_per_prb", as_number(num_elements_per_prb), 12 * 14)
    prbs = checks.count("num_prbs", as_number(num_prbs), _MAX_PRBS)
    rate, order, layers = check_mcs(target_coderate, num_bits_per_symbol, num_layers)
    # Steps 1 and 2
    n_info = min(_MAX_ELEMENTS, elements) * prbs * Fraction(rate) * order * layers
    if n_info <= MAX_SMALL_BLOCK:  # step 3
        step = 2 ** max(3, _floor_log2(n_info) - 6)
        return next(size for size in _SMALL_SIZES if size >= n_info // step * step)
    # Step 4, where a tie rounds up
    step = 2 ** (_floor_log2(n_info - 24) - 5)
    with_crc = max(3840, step * math.floor((n_info - 24) / step + Fraction(1, 2))) + 24
    num_blocks = _num_blocks(with_crc, 2 if rate <= 1 / 4 else 1)
    return 8 * num_blocks * math.ceil(Fraction(with_crc, 8 * num_blocks)) - 24


def _floor_log2(x: Fraction) -> int:
    return int(x).bit_length() - 1


def _num_blocks(size: int, base_graph: int) -> int:
    """C of TS 38.212 §5.2.2, for a transport block of `size` bits with its CRC."""
    most = _BASE_GRAPHS[base_graph].max_block_size
    return 1 if size <= most else math.ceil(Fraction(size, most - BLOCK_CRC_LENGTH))


def crc_length(tb_size: int) -> int:
    """The length of a transport block's CRC (TS 38.212 §6.2.1)."""
    return 24 if tb_size > MAX_SMALL_BLOCK else 16


@functools.cache
def _shift_table(base_graph: int) -> list[np.ndarray]:
    """TS 38.212 Table 5.3.2-2 or -3, row by row: each edge's column, then its shift in each set."""
    file = resources.files("sionna.phy.fec.ldpc.codes") / f"5G_bg{base_graph}.csv"
    table = np.genfromtxt(file.read_text().splitlines()[2:], delimiter=";")
    starts = np.flatnonzero(~np.isnan(table[:, 0]))  # only a row's first edge names the row
    return np.split(table[:, 1:].astype(int), starts[1:])


class BlockCode(NamedTuple):
    """The LDPC code of a code block of `k` bits, with the lifting size `z`.

    `buffer_limit` is N_ref of TS 38.212 §5.4.2.1, if the circular buffer is limited.
    """

    base_graph: int
    z: int
    k: int
    buffer_limit: int | None = None

    @classmethod
    def of_encoder(cls, encoder: Any) -> "BlockCode":
        """The code of one of Sionna's `LDPC5GEncoder`s."""
        z = int(encoder.z)
        return cls(1 if encoder.n_ldpc == _BASE_GRAPHS[1].num_columns * z else 2, z, int(encoder.k))

    @property
    def k_ldpc(self) -> int:
        """The number of systematic nodes: the code block's bits, then the filler bits."""
        return _BASE_GRAPHS[self.base_graph].num_info_columns * self.z

    @property
    def n_ldpc(self) -> int:
        """The number of variable nodes."""
        return _BASE_GRAPHS[self.base_graph].num_columns * self.z

    def rows(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The columns and the cyclic shifts of each row of the base graph (TS 38.212 §5.3.2)."""
        index = 1 + _LIFTING_SETS[self.z]
        return [(row[:, 0], row[:, index] % self.z) for row in _shift_table(self.base_graph)]

    def select_bits(self, length: int, rv: Sequence[int]) -> np.ndarray:
        """The variable nodes [len(rv),length] that each version sends (TS 38.212 §5.4.2.1).

        The circular buffer starts after the first 2Z nodes, and its filler bits are skipped.
        """
        z, full = self.z, self.n_ldpc - 2 * self.z
        size = min(full, self.buffer_limit or full)  # N_cb
        buffer = 2 * z + np.arange(size)
        buffer = buffer[(buffer < self.k) | (buffer >= self.k_ldpc)]
        k0 = np.array(_BASE_GRAPHS[self.base_graph].version_starts)[list(rv)] * size // full * z
        starts = np.searchsorted(buffer, 2 * z + k0)
        return buffer[(starts[:, None] + np.arange(length)) % len(buffer)]


def segment(tb_size: int, target_coderate: float) -> tuple[int, BlockCode]:
    """The number of code blocks of a transport block, and their code."""
    # TS 38.212 §6.2.2: the size without the CRC, and the rate of the MCS.
    is_small = tb_size <= 292 or (tb_size <= MAX_SMALL_BLOCK and target_coderate <= 0.67)
    base_graph = 2 if is_small or target_coderate <= 0.25 else 1
    # §5.2.2
    size = tb_size + crc_length(tb_size)
    num_blocks = _num_blocks(size, base_graph)
    if size % num_blocks:
        raise ValueError(
            f"tb_size and its CRC must divide into {num_blocks} equal code blocks, as the sizes of "
            f"TS 38.214 do at their target_coderate, got {tb_size}"
        )
    k = size // num_blocks + BLOCK_CRC_LENGTH * (num_blocks > 1)
    columns = 22 if base_graph == 1 else 10 if size > 640 else 9 if size > 560 else 8
    columns = 6 if size <= 192 else columns
    return num_blocks, BlockCode(base_graph, min(z for z in _LIFTING_SETS if columns * z >= k), k)


def block_lengths(num_coded_bits: int, num_blocks: int, unit: int) -> np.ndarray:
    """E_r of TS 38.212 §5.4.2.1, for a `unit` of N_L·Q_m bits. The longer blocks come last."""
    each, left = divmod(num_coded_bits // unit, num_blocks)
    return unit * (each + (np.arange(num_blocks) >= num_blocks - left))


def interleave(length: int, num_bits_per_symbol: int) -> np.ndarray:
    """Which of a code block's selected bits is sent at each place (TS 38.212 §5.4.2.2)."""
    return np.arange(length).reshape(num_bits_per_symbol, -1).T.ravel()
