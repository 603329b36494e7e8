"""Throughput, compile time and peak memory beside Sionna's detectors.

    python benchmarks/speed.py [SECTION ...]

Run it on an idle machine. Within a table, every function is compiled first and then timed in
turn with the others, round after round, so that a slow moment of the machine hits all alike.
"""

import argparse
import ctypes
import re
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import backend, detector, gaussian, print_row, print_table, seconds, transmit
from keras import ops

VECTORS = 8192
COMPILED = backend.MODES[-1]
PEER_MODES = backend.MODES[-2:]  # on TensorFlow, eager mode is never faster than graph mode


class Case(NamedTuple):
    """A function to time in each of `modes`."""

    name: str
    function: Callable[..., Any]
    inputs: Sequence[Any]
    modes: Sequence[str] = (COMPILED,)


class Timing(NamedTuple):
    """Median seconds per call, seconds of the first call, and MB that a call needs."""

    call: float
    first: float
    memory: float


def peak_memory(function: Callable[..., Any], inputs: Sequence[Any]) -> float:
    """The MB that a call needs beyond its inputs, on Linux.

    TensorFlow reuses memory that it has freed, so the growth of the process shows too little.
    The pages that the call touches are counted too, and the larger figure is returned.
    """

    def read(name: str, key: str) -> float:
        return int(re.findall(rf"{key}:\s+(\d+)", (process / name).read_text())[0]) * 1024

    process = Path("/proc/self")
    given = sum(backend.to_numpy(x).nbytes for x in inputs)
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        for reset in "5", "2":  # the peak, and the marks on touched pages
            (process / "clear_refs").write_text(reset)
    except OSError:
        return float("nan")
    before = read("status", "VmRSS")
    output = function(*inputs)
    pages = re.findall(
        r"Referenced:\s+(\d+) kB\nAnonymous:\s+(\d+)", (process / "smaps").read_text()
    )
    touched = sum(min(map(int, sizes)) for sizes in pages) * 1024
    del output
    return max(read("status", "VmHWM") - before, touched - given) / 1e6


def measure(title: str, cases: Sequence[Case], rounds: int = 5) -> dict[str, Timing]:
    """Print a table of the cases, and return each one's timing in its fastest mode."""
    runs = {}
    for name, function, inputs, modes in cases:
        for mode in modes:
            wrapped = backend.compiled(lambda *x, f=function: f(*x), mode)
            try:
                runs[name, mode] = wrapped, inputs, seconds(wrapped, inputs)
            except Exception as error:  # some of Sionna's detectors do not compile
                print(f"{name} failed in {mode} mode: {type(error).__name__}")
    times: dict[tuple[str, str], list[float]] = {key: [] for key in runs}
    for _ in range(rounds):
        for key, (wrapped, inputs, _first) in runs.items():
            if sum(times[key]) > 4:  # slow calls vary little
                continue
            spent = [seconds(wrapped, inputs)]
            while sum(spent) < 0.15:
                spent.append(seconds(wrapped, inputs))
            times[key] += spent
    print_table([title, "Mode", "1000 vectors/s", "First call, s", "Peak MB"])
    best: dict[str, Timing] = {}
    for (name, mode), (wrapped, inputs, first) in runs.items():
        timing = Timing(statistics.median(times[name, mode]), first, peak_memory(wrapped, inputs))
        rate = np.prod(inputs[0].shape[:-1]) / timing.call / 1e3
        print_row([name, mode, f"{rate:.4g}", f"{first:.1f}", f"{timing.memory:.0f}"])
        best[name] = min(timing, best.get(name, timing))
    return best


def inputs_for(antennas: int, streams: int, num_bits: int = 4, size: int = VECTORS) -> list[Any]:
    """Rayleigh channels, one per vector, and one noise covariance for all."""
    rng = np.random.default_rng(0)
    return transmit(rng, gaussian(rng, size, antennas, streams), num_bits, 15).inputs


def with_s_per_vector(inputs: Sequence[Any]) -> list[Any]:
    """The same inputs with `s` repeated for each vector."""
    y, h, s = inputs
    return [y, h, backend.convert(np.tile(backend.to_numpy(s), (len(y), 1, 1)), "complex64")]


def peer(name: str, streams: int, inputs: Sequence[Any]) -> Case:
    """One of Sionna's detectors."""
    return Case(name, detector(name, streams, 4), inputs, PEER_MODES)


def square(size: int) -> None:
    """Ours and all peers on `size` streams and antennas."""
    inputs, ours = inputs_for(size, size), detector("MBDF", size, 4)
    prior = backend.convert(np.random.default_rng(1).normal(0, 2, (VECTORS, size, 4)), "float32")

    def training_step(*x: Any) -> Any:
        def loss() -> Any:
            return ops.mean(ops.softplus(ours(*x)))

        return backend.value_and_gradients(loss, ours.trainable_variables)[1][0]

    def forward(*x: Any) -> Any:
        with backend.no_gradient():
            return ours(*x)

    cases = [Case("MBDF", forward, inputs, backend.MODES)]
    names = ["LMMSE", "LMMSE maxlog", "EP", "K-Best 64"] + ["K-Best 64 real"] * (not backend.TORCH)
    cases += [peer(name, size, inputs) for name in names]
    cases += [peer("MMSE-PIC", size, [*inputs, prior])]
    if not backend.TORCH:
        cases += [Case("MBDF, s per vector", ours, with_s_per_vector(inputs))]
    if not backend.TORCH and size == 4:
        cases += [
            Case("MBDF with a prior", ours, [*inputs, prior]),
            Case("MBDF, 256-QAM", detector("MBDF", size, 8), inputs_for(size, size, 8)),
            Case("MBDF, forward and backward", training_step, inputs),
        ]
    best = measure(f"{size}×{size}", cases)
    rows = [(name, f"{timing.call / best['MBDF'].call:.2f}") for name, timing in best.items()]
    print_table(["Fastest mode", "Time relative to MBDF"], rows)


def sizes() -> None:
    """Tall and large systems."""
    for antennas, streams, name, size in [
        (16, 4, "MBDF", VECTORS),
        (64, 8, "MBDF", VECTORS // 4),
        (16, 16, "MBDF", VECTORS // 4),
        (32, 32, "MBDF num_branches=4", VECTORS // 8),
    ]:
        inputs = inputs_for(antennas, streams, size=size)
        cases = [Case(name, detector(name, streams, 4), inputs)]
        for other in "LMMSE maxlog", "EP":  # XLA slows both down, more with every stream
            cases.append(peer(other, streams, inputs)._replace(modes=PEER_MODES[:1]))
        measure(f"{streams} streams on {antennas} antennas", cases, rounds=3)


def scaling() -> None:
    """Larger batches, and channels that serve many vectors."""
    ours = detector("MBDF", 8, 4)
    counts = (VECTORS, 10 * VECTORS, 100 * VECTORS, 1_000_000)
    cases = [Case(f"{n:,} vectors", ours, inputs_for(8, 8, size=n)) for n in counts]
    y, h, s = cases[0].inputs
    shared = [ops.reshape(y, (64, 128, 8)), h[:64, None], s]
    measure("8×8", [*cases, Case("64 channels, 128 vectors each", ours, shared)], rounds=1)


SECTIONS: dict[str, Callable[[], None]] = {
    "4x4": lambda: square(4),
    "8x8": lambda: square(8),
    "sizes": sizes,
    "scaling": scaling,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    for section in parser.parse_args().sections or SECTIONS:
        if section not in SECTIONS:
            parser.error(f"section must be one of {', '.join(SECTIONS)}, got {section!r}")
        SECTIONS[section]()
