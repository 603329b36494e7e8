"""`MBDFDetector` beside all of Sionna's detectors: throughput, first calls and peak memory.

    python benchmarks/speed.py [SECTION ...]

Run it on an idle machine. Within a table, every function is compiled first and then timed in
turn with the others, round after round, so that a slow moment of the machine hits all alike.
"""

import argparse
import ctypes
import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import backend, detector, gaussian, print_row, print_table, seconds, transmit

VECTORS = 8192
PEER_MODES = backend.MODES[-2:]  # on TensorFlow, eager mode is never faster than graph mode


class Case(NamedTuple):
    """A function to time in each of `modes`."""

    name: str
    function: Callable[..., Any]
    inputs: Sequence[Any]
    modes: Sequence[str] = backend.MODES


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
    backend.to_numpy(output := function(*inputs))
    pages = re.findall(
        r"Referenced:\s+(\d+) kB\nAnonymous:\s+(\d+)", (process / "smaps").read_text()
    )
    touched = sum(min(map(int, sizes)) for sizes in pages) * 1024
    del output
    return max(read("status", "VmHWM") - before, touched - given) / 1e6


def measure(title: str, cases: Sequence[Case], rounds: int = 5) -> dict[str, list[float]]:
    """Print a table of the cases, and return each one's seconds per call in its modes."""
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
    calls: dict[str, list[float]] = {}
    for (name, mode), (wrapped, inputs, first) in runs.items():
        call, memory = statistics.median(times[name, mode]), peak_memory(wrapped, inputs)
        rate = np.prod(inputs[0].shape[:-1]) / call / 1e3
        print_row([name, mode, f"{rate:.4g}", f"{first:.1f}", f"{memory:.0f}"])
        calls.setdefault(name, []).append(call)
    return calls


def compare(title: str, cases: Sequence[Case], rounds: int = 5) -> None:
    """Measure, and set our slowest mode against each peer's fastest."""
    calls = measure(title, cases, rounds)
    own = [name for name in calls if name.startswith("MBDF")]
    rows = [
        [
            name,
            *(f"{min(calls[peer]) / max(calls[name]):.3g}×" for peer in calls if peer not in own),
        ]
        for name in own
    ]
    print_table(["Speed over", *(name for name in calls if name not in own)], rows)


def inputs_for(antennas: int, streams: int, num_bits: int = 4, size: int = VECTORS) -> list[Any]:
    """Rayleigh channels, one per vector, and one noise covariance for all."""
    rng = np.random.default_rng(0)
    return transmit(rng, gaussian(rng, size, antennas, streams), num_bits, 15).inputs


def peer(name: str, streams: int, inputs: Sequence[Any], modes: Sequence[str] = PEER_MODES) -> Case:
    """One of Sionna's detectors."""
    return Case(name, detector(name, streams, 4), inputs, modes)


def ours(streams: int, inputs: Sequence[Any], name: str = "MBDF") -> Case:
    """`MBDFDetector` in every mode."""
    return Case(name, detector(name, streams, 4), inputs)


def square(size: int) -> None:
    """Ours and all peers on `size` streams and antennas."""
    inputs = inputs_for(size, size)
    names = ["LMMSE", "LMMSE maxlog", "EP", "K-Best 16", "K-Best 64"]
    compare(f"{size}×{size}", [ours(size, inputs), *(peer(name, size, inputs) for name in names)])


def tall() -> None:
    """More antennas than streams."""
    for antennas, streams in (16, 4), (64, 8):
        inputs = inputs_for(antennas, streams)
        cases = [ours(streams, inputs), peer("LMMSE maxlog", streams, inputs)]
        compare(f"{streams} streams on {antennas} antennas", cases, rounds=3)


def large() -> None:
    """Many streams. XLA slows the peers down, more with every stream."""
    for size, count in (16, VECTORS), (32, VECTORS // 4), (64, VECTORS // 16):
        inputs = inputs_for(size, size, size=count)
        cases = [ours(size, inputs, name) for name in ("MBDF", f"MBDF num_branches={size}")]
        cases += [peer(name, size, inputs, PEER_MODES[:1]) for name in ("LMMSE maxlog", "EP")]
        compare(f"{size}×{size}", cases, rounds=3)


def start() -> None:
    """The first call of a new process, with an empty cache and then at other sizes."""
    script = (
        "from speed import *\n"
        "layer = backend.compiled(detector('MBDF', {0}, 4), '{1}')\n"
        "print(seconds(layer, inputs_for({0}, {0}, size=256)))"
    )
    runs = [(4, "eager"), (3, "eager"), (2, backend.MODES[-1]), (8, "eager"), (6, "eager")]
    print_table(["Streams", "Mode", "Compiles", "First call, s"])
    with tempfile.TemporaryDirectory() as cache:
        for size, mode in [*runs, (16, "eager"), (32, "eager")]:
            done = subprocess.run(
                [sys.executable, "-c", script.format(size, mode)],
                cwd=Path(__file__).parent,
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                capture_output=True,
                text=True,
                check=True,
            )
            print_row([size, mode, "compiling" in done.stderr, f"{float(done.stdout):.2f}"])


SECTIONS: dict[str, Callable[[], None]] = {
    "4x4": lambda: square(4),
    "8x8": lambda: square(8),
    "tall": tall,
    "large": large,
    "start": start,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    for section in parser.parse_args().sections or SECTIONS:
        if section not in SECTIONS:
            parser.error(f"section must be one of {', '.join(SECTIONS)}, got {section!r}")
        SECTIONS[section]()
