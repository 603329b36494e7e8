"""Sionna's K-Best detector for any number of streams, with a settable LLR clip."""

from typing import Any

import numpy as np
from sionna.phy.mimo import KBestDetector


class _Paths(int):
    """A number of paths whose `np.minimum` with another is taken in Python's integers.

    Sionna 1 compares `k` with the number of all symbol vectors in NumPy, which refuses
    integers from 2**63 on: 16 streams of 16-QAM.
    """

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        values = [int(x) if isinstance(x, _Paths) else x for x in inputs]
        if ufunc is np.minimum and all(isinstance(x, int) for x in values):
            return _Paths(min(values))
        return getattr(ufunc, method)(*values, **kwargs)


def k_best(
    output: str,
    num_streams: int,
    k: int,
    constellation_type: str,
    num_bits_per_symbol: int,
    *,
    llr_clip: float = 20.0,
    **options: Any,
) -> KBestDetector:
    """Build a `KBestDetector`; `options` are its other arguments.

    A bit that has the same value on all `k` paths gets an LLR of ±`llr_clip`. Sionna's 20 is
    far too sure at low SNR. A `k` above the number of symbol vectors is lowered to it.
    """
    paths = _Paths(min(k, 2 ** (num_streams * num_bits_per_symbol)))
    detector = KBestDetector(
        output, num_streams, paths, constellation_type, num_bits_per_symbol, **options
    )
    if output == "bit" and not options.get("hard_out"):
        detector.list2llr.llr_clip_val = float(llr_clip)
    return detector
