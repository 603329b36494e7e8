"""Time and memory of detecting one OFDM slot with four users, beside Sionna's OFDM LMMSE.

    python benchmarks/grid.py

Ours runs eagerly; LMMSE runs in each mode, with the cheaper max-log demapping. The memory is
read from /proc, so that line needs Linux.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from common import backend, gaussian, print_row, print_table, seconds

import sionna_mbdf

# isort: split
from sionna.phy import ofdm
from sionna.phy.mapping import qam
from sionna.phy.mimo import StreamManagement

USERS, BITS, NO = 4, 4, 0.1


def slot(blocks: int, antennas: int, batch: int = 1) -> tuple[tuple[Any, Any], list[Any]]:
    """A grid with its streams, and inputs with an error variance for every channel coefficient."""
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    grid = ofdm.ResourceGrid(14, 12 * blocks, 30e3, USERS, **pilots)
    rng = np.random.default_rng(0)
    h = gaussian(rng, 1, 1, antennas, USERS, 1, 14, 12 * blocks)
    x = qam(BITS)[rng.integers(2**BITS, size=(batch, *h.shape[3:]))]
    y = np.einsum("ratsof,btsof->braof", h[0], x)
    y += NO**0.5 * gaussian(rng, *y.shape)
    err_var = 0.01 * NO * rng.random(h.shape, np.float32)
    inputs = [backend.convert(v, "complex64") for v in (y, h)]
    inputs += [backend.convert(v, "float32") for v in (err_var, NO)]
    return (grid, StreamManagement(np.ones((1, USERS)), 1)), inputs


def ours(layout: tuple[Any, Any]) -> Any:
    """Our detector at its default settings."""
    return sionna_mbdf.ofdm.MBDFDetector("bit", "app", *layout, "qam", BITS)


def milliseconds(function: Any, inputs: list[Any]) -> float:
    """The median time of the calls that fit in a second, at least three, after a first one."""
    seconds(function, inputs)
    times: list[float] = []
    while len(times) < 3 or sum(times) < 1:
        times.append(seconds(function, inputs))
    return 1e3 * float(np.median(times))


def megabytes(field: str) -> float:
    """A line of this process's status."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def memory() -> None:
    """How far the first call on a large slot raises the peak of resident memory."""
    layout, inputs = slot(273, 64)
    detector = ours(layout)
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    seconds(detector, inputs)
    extra, size = megabytes("VmHWM") - before, sum(backend.to_numpy(x).nbytes for x in inputs)
    print(
        f"273 resource blocks, 64 antennas: {extra:.0f} MB beyond {size / 2**20:.0f} MB of "
        f"inputs, {milliseconds(detector, inputs):.0f} ms"
    )


def beside_lmmse(antennas: int) -> None:
    """One row of the table."""
    layout, inputs = slot(51, antennas)
    own = milliseconds(ours(layout), inputs)
    linear = ofdm.LinearDetector("lmmse", "bit", "maxlog", *layout, "qam", BITS)
    # On 64 antennas XLA is some 25 times slower than a graph, and would take minutes.
    modes = [mode for mode in backend.MODES if mode != "xla" or antennas < 64]
    times = [milliseconds(backend.compiled(linear, mode), inputs) for mode in modes]
    cells = [f"{t:.1f}" for t in (own, *times)] + [""] * (len(backend.MODES) - len(modes))
    print_row([antennas, *cells, f"{min(times) / own:.1f}×"])


def shared_channel() -> None:
    """What it saves to give one channel for a whole batch."""
    layout, shared = slot(51, 4, batch=16)
    copied = [backend.to_numpy(x).repeat(16, axis=0) for x in shared[1:3]]
    copies = [shared[0], *(backend.convert(x, x.dtype.name) for x in copied), shared[3]]
    once, each = (milliseconds(ours(layout), inputs) for inputs in (shared, copies))
    print(f"\n16 slots, 4 antennas: {once:.0f} ms with one channel, {each:.0f} ms with 16 copies")


def main() -> None:
    """Measure a slot of 51 resource blocks (20 MHz) with 16-QAM."""
    memory()
    peers = [f"LMMSE {mode}, ms" for mode in backend.MODES]
    print_table(["Antennas", "MBDF, ms", *peers, "Speed-up"])
    beside_lmmse(4)
    beside_lmmse(64)
    shared_channel()


if __name__ == "__main__":
    main()
