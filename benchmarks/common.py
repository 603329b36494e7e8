"""What the detector benchmarks share: seeded inputs, detectors by name, and timing."""

import os
import time
from ast import literal_eval
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import numpy as np
from random_links import correlated as correlated
from random_links import gaussian as gaussian

from sionna_mbdf import MBDFDetector, backend
from sionna_mbdf.backend.sionna_kbest import k_best
from sionna_mbdf.baselines import QRDMDetector

# isort: split
from sionna.phy import mimo
from sionna.phy.mapping import qam


class Link(NamedTuple):
    """The inputs of a detector as tensors, and the bits that were sent."""

    inputs: list[Any]
    bits: np.ndarray


def transmit(rng: np.random.Generator, h: np.ndarray, num_bits: int, snr_db: float) -> Link:
    """Random QAM symbols over channels [n,M,K] of unit mean gain, at an SNR per antenna."""
    size, antennas, streams = h.shape
    symbols = rng.integers(2**num_bits, size=(size, streams))
    no = streams / 10 ** (snr_db / 10)
    y = np.einsum("nmk,nk->nm", h, qam(num_bits)[symbols]) + no**0.5 * gaussian(rng, size, antennas)
    bits = ((symbols[..., None] >> np.arange(num_bits)[::-1]) & 1).astype(np.int8)
    return Link([backend.convert(x, "complex64") for x in (y, h, no * np.eye(antennas))], bits)


def detector(
    name: str, streams: int, num_bits: int, hard: bool = False, output: str = "bit"
) -> Any:
    """A detector from a name such as "K-Best 64" or "MBDF num_branches=2"."""
    kind, *words = name.split()
    if kind == "MBDF":
        options = {key: literal_eval(value) for key, value in (word.split("=") for word in words)}
        return MBDFDetector(output, "app", streams, "qam", num_bits, hard_out=hard, **options)
    if kind == "K-Best":
        options = {"hard_out": hard, "use_real_rep": "real" in words}
        return k_best(output, streams, int(words[0]), "qam", num_bits, **options)
    if kind == "QRD-M":
        options = {"hard_out": hard, "num_survivors": int(words[0]), "llr_clip": 20.0}
        return QRDMDetector(output, "app", streams, "qam", num_bits, **options)
    if kind == "EP":
        return mimo.EPDetector(output, num_bits, hard_out=hard)
    if kind == "ML":
        return mimo.MaximumLikelihoodDetector(
            output, "app", streams, "qam", num_bits, hard_out=hard
        )
    if kind == "MMSE-PIC":
        rounds = int(words[0]) if words else 1
        return mimo.MMSEPICDetector(output, "maxlog", rounds, "qam", num_bits, hard_out=hard)
    method = words[0] if words else "app"
    return mimo.LinearDetector("lmmse", output, method, "qam", num_bits, hard_out=hard)


def bit_information(llr: np.ndarray, bits: np.ndarray) -> float:
    """1 − E[log₂(1 + exp(∓LLR))], with LLRs clipped to ±20."""
    return float(1 - np.mean(np.logaddexp(0, np.clip(llr, -20, 20) * (1 - 2 * bits))) / np.log(2))


def at_best_clip(llr: np.ndarray, bits: np.ndarray) -> tuple[float, float]:
    """The highest bit information that a bound on the LLRs gives, and that bound."""
    clips = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20)
    return max((bit_information(llr.clip(-clip, clip), bits), clip) for clip in clips)


def seconds(function: Callable[..., Any], inputs: Sequence[Any]) -> float:
    """The wall time of one call, until its result is on the host."""
    start = time.perf_counter()
    result = function(*inputs)
    for x in result if isinstance(result, list) else [result]:
        backend.to_numpy(x)
    return time.perf_counter() - start


def milliseconds(function: Callable[..., Any], inputs: Sequence[Any]) -> float:
    """The median time of the calls that fit in a second, at least three, after a first one."""
    seconds(function, inputs)
    times: list[float] = []
    while len(times) < 3 or sum(times) < 1:
        times.append(seconds(function, inputs))
    return 1e3 * float(np.median(times))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]] = ()) -> None:
    """Print a Markdown table; `print_row` adds to it."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print_row(row)


def print_row(row: Sequence[Any]) -> None:
    """Print one row of a Markdown table."""
    print("| " + " | ".join(map(str, row)) + " |", flush=True)
