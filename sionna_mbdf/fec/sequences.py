"""The shift registers of 5G: the scrambling sequence and the CRCs."""

import functools
from collections.abc import Sequence

import numpy as np

# Each CRC's generator polynomial by its degree, as the lower exponents (TS 38.212 §5.1).
_CRC_TAPS = {16: (0, 5, 12), 24: (0, 1, 3, 4, 5, 6, 7, 10, 11, 14, 17, 18, 23)}
_GOLD_DEGREE = 31
_GOLD_OFFSET = 1600  # N_C


def _shift_register(start: np.ndarray, taps: Sequence[int], length: int) -> np.ndarray:
    """The sequence with x[n + d] = XOR of x[n + t] over the `taps`, from its first d entries.

    Over GF(2), g(D)² = g(D²). So the recursion also holds with all distances doubled, and each
    step can give as many entries as a fixed share of those that are known.
    """
    degree = known = len(start)
    x = np.zeros(max(length, degree), start.dtype)
    x[:degree] = start
    while known < length:
        spacing = 1 << ((known // degree).bit_length() - 1)
        count = min((degree - max(taps)) * spacing, length - known)
        for tap in taps:
            x[known : known + count] ^= x[known - (degree - tap) * spacing :][:count]
        known += count
    return x[:length]


def gold_sequence(c_init: int, length: int) -> np.ndarray:
    """The pseudo-random bits c(n) of TS 38.211 §5.2.1."""
    x1, x2 = (
        _shift_register(
            ((seed >> np.arange(_GOLD_DEGREE)) & 1).astype(np.uint8), taps, _GOLD_OFFSET + length
        )
        for seed, taps in ((1, (0, 3)), (c_init, (0, 1, 2, 3)))
    )
    return (x1 ^ x2)[_GOLD_OFFSET:]


@functools.cache
def _powers(degree: int, count: int) -> np.ndarray:
    return _shift_register(1 << np.arange(degree, dtype=np.int32), _CRC_TAPS[degree], count)


def crc_remainders(degree: int, count: int) -> np.ndarray:
    """Dⁱ modulo the polynomial of CRC16 or CRC24A, for i below `count`, as integers.

    A word passes its CRC if the XOR of these over its ones is zero; its last bit has i = 0.
    """
    return _powers(degree, 1 << count.bit_length())[:count]


@functools.cache
def block_crc_remainders(count: int) -> np.ndarray:
    """The same for CRC24B, the CRC of a code block."""
    return _shift_register(1 << np.arange(24, dtype=np.int32), (0, 1, 5, 6, 23), count)
