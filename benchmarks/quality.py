"""Hard bit errors and bit information beside Sionna's detectors, on the same draws.

    python benchmarks/quality.py [hard] [soft] [exact] [ray-traced] [options] [distortion]

The ray-traced section needs Sionna RT and its LLVM back end.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from common import (
    Link,
    at_best_clip,
    backend,
    bit_information,
    correlated,
    detector,
    gaussian,
    print_row,
    print_table,
    transmit,
)
from iterative_gain import exact_map

# isort: split
import keras  # after sionna_mbdf, which picks the backend

CHUNK = 8000  # symbols per call
PEERS = ("LMMSE", "EP", "K-Best 64")
OURS = ("MBDF",)
COLUMNS = (*PEERS, "Its clip", *OURS, "MBDF − best peer")


def channels(
    rng: np.random.Generator, size: int, antennas: int, streams: int, kind: str
) -> np.ndarray:
    """Rayleigh channels: "i.i.d.", "correlated" (0.7 at both ends) or "unequal" (0 to −20 dB)."""
    h = gaussian(rng, size, antennas, streams)
    if kind == "correlated":
        return correlated(h, 0.7)
    if kind == "unequal":
        power = 10 ** rng.uniform(-2, 0, (size, 1, streams))
        return h * np.sqrt(power / power.mean())
    return h


def run(name: str, link: Link, hard: bool = False) -> np.ndarray:
    """The output of a detector, a chunk at a time."""
    y, h, s = link.inputs
    block = detector(name, *link.bits.shape[1:], hard)
    if name.startswith("K-Best") and not backend.TORCH:  # long enough to repay compiling
        block = backend.compiled(lambda *x, layer=block: layer(*x), "xla")
    size = CHUNK // link.bits.shape[1] // (10 if link.bits.shape[2] > 6 else 1)
    with backend.no_gradient():
        parts = [block(y[i : i + size], h[i : i + size], s) for i in range(0, len(y), size)]
    return np.concatenate([backend.to_numpy(part) for part in parts])


def label(h: np.ndarray, num_bits: int, snr_db: float) -> str:
    """For example "4×16 16-QAM, 2 dB": streams × antennas."""
    modulation = "QPSK" if num_bits == 2 else f"{2**num_bits}-QAM"
    return f"{h.shape[2]}×{h.shape[1]} {modulation}, {snr_db} dB"


def hard() -> None:
    """Uncoded bit errors beside K-Best of several widths."""
    names = ("LMMSE", "K-Best 16", "K-Best 32", "K-Best 64", "K-Best 128", "MBDF")
    print_table(["Link", "Bits", *names])
    for size, num_bits, snr_db, count in [(4, 2, 14, 80000), (4, 4, 22, 80000), (8, 4, 20, 40000)]:
        rng = np.random.default_rng(1)
        h = gaussian(rng, count, size, size)
        link = transmit(rng, h, num_bits, snr_db)
        errors = [f"{np.sum(run(name, link, True) != link.bits):,}" for name in names]
        print_row([label(h, num_bits, snr_db), f"{link.bits.size:,}", *errors])


def soft_row(h: np.ndarray, kind: str, num_bits: int, snr_db: float) -> None:
    """The bit information of ours and the peers on the channels `h`."""
    link = transmit(np.random.default_rng(2), h, num_bits, snr_db)
    found = [bit_information(run(name, link), link.bits) for name in (*PEERS[:2], *OURS)]
    k_best, clip = at_best_clip(run(PEERS[2], link), link.bits)
    lead = found[2] - max(*found[:2], k_best)
    cells = [f"{x:.4f}" for x in (*found[:2], k_best, *found[2:])]
    print_row([label(h, num_bits, snr_db), kind, *cells[:3], clip, *cells[3:], f"{lead:+.4f}"])


def soft() -> None:
    """Bit information on Rayleigh channels, 40,000 symbols each."""
    print_table(["Link", "Channel", *COLUMNS])
    for antennas, streams, num_bits, snr_db, kind in [
        (4, 4, 4, 12, "i.i.d."),
        (4, 4, 4, 17, "i.i.d."),
        (8, 8, 4, 12, "i.i.d."),
        (8, 8, 4, 15, "i.i.d."),
        (4, 4, 8, 30, "i.i.d."),
        (16, 4, 4, 2, "i.i.d."),
        (8, 8, 4, 8, "i.i.d."),
        (16, 16, 4, 12, "i.i.d."),
        (16, 16, 4, 16, "i.i.d."),
        (32, 32, 4, 12, "i.i.d."),
        (32, 32, 4, 17, "i.i.d."),
        (64, 32, 4, 8, "i.i.d."),
        (4, 4, 4, 15, "correlated"),
        (4, 4, 4, 21, "correlated"),
        (16, 8, 4, 14, "correlated"),
        (4, 4, 4, 18, "unequal"),
    ]:
        h = channels(np.random.default_rng(3), 40000 // streams, antennas, streams, kind)
        soft_row(h, kind, num_bits, snr_db)


def exact() -> None:
    """Four 16-QAM streams beside exhaustive ML, and beside QRD-M at its best clip."""
    print_table(["Antennas", "Correlation", "SNR, dB", "EP", "QRD-M 32", "MBDF", "ML"])
    for case in (4, 0, 12), (4, 0, 17), (4, 0.9, 25), (4, 0.99, 30), (4, 0.99, 45), (2, 0, 25):
        rng = np.random.default_rng(6)
        link = transmit(rng, correlated(gaussian(rng, 3000, case[0], 4), case[1]), 4, case[2])
        y, h, s = link.inputs
        best = exact_map(y, h, s[None], np.zeros((1, *link.bits.shape)))[0]
        found = [bit_information(x, link.bits) for x in (run("EP", link), run("MBDF", link), best)]
        found.insert(1, at_best_clip(run("QRD-M 32", link), link.bits)[0])
        print_row([*case, *(f"{x:.3f}" for x in found)])


def ray_traced() -> None:
    """Four users at random places in Sionna RT's Munich scene, with ideal power control."""
    from sionna import rt

    rng = np.random.default_rng(4)
    scene = rt.load_scene(rt.scene.munich)
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=4, pattern="iso", polarization="VH")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("station", position=[8.5, 21.0, 27.0]))
    for i, (x, y) in enumerate(rng.uniform([-60, -20], [120, 160], (120, 2)).tolist()):
        scene.add(rt.Receiver(f"user{i}", position=[x, y, 1.5]))
    paths = rt.PathSolver()(scene, max_depth=4, samples_per_src=200000, refraction=False)
    response = paths.cfr(rt.subcarrier_frequencies(64, 480e3), out_type="numpy")[:, 0, 0, :, 0]
    power = np.mean(abs(response) ** 2, axis=(1, 2))
    response = response[power > 0] / np.sqrt(power[power > 0])[:, None, None]  # [user,M,carrier]
    users = np.argsort(rng.random((10000, len(response))))[:, :4]
    h = response[users, :, rng.integers(64, size=(10000, 1))].swapaxes(1, 2)
    print_table(["Link", f"Channel ({len(response)} places)", *COLUMNS])
    for snr_db in (8, 14, 20):
        soft_row(h, "ray-traced", 4, snr_db)


def options(
    names: Sequence[str] = (
        "soft_feedback=False",
        "soft_feedback=True",
        "num_stages=2",
        "num_branches=2",
    ),
) -> None:
    """What EP and a second stage add, and what fewer branches lose."""
    print_table(["Link", *names])
    for size, snr_db in [(4, 12), (4, 17), (8, 8), (8, 15), (16, 12), (16, 16)]:
        rng = np.random.default_rng(5)
        h = gaussian(rng, 40000 // size, size, size)
        link = transmit(rng, h, 4, snr_db)
        found = [bit_information(run(f"MBDF {n}", link), link.bits) for n in names]
        print_row([label(h, 4, snr_db), *(f"{value:.3f}" for value in found)])


def distortion() -> None:
    """Plain training loops at 4×4 beside their rivals, with transmitters that distort."""

    def distorted(seed: int, size: int, evm: Any, snr_db: float) -> Link:
        rng = np.random.default_rng(seed)
        h = gaussian(rng, size, 4, 4)
        (y, *rest), bits = transmit(rng, h, 4, snr_db)
        extra = np.einsum("nmk,nk->nm", h, evm * gaussian(rng, size, 4))
        return Link([y + backend.convert(extra, "complex64"), *rest], bits)

    def trained(name: str, seeds: range, *link: Any) -> Any:
        layer, optimizer = detector(name, 4, 4), keras.optimizers.Adam(0.02)

        def gradients(bits: Any, *inputs: Any) -> Any:
            def loss() -> Any:
                return keras.ops.mean(keras.ops.softplus(layer(*inputs) * (1 - 2 * bits)))

            return backend.value_and_gradients(loss, layer.trainable_variables)[1]

        step = backend.compiled(gradients, "eager" if backend.TORCH else "graph")
        for inputs, bits in (distorted(seed, *link) for seed in seeds):
            found = step(backend.convert(bits, "float32"), *inputs)
            optimizer.apply(found, layer.trainable_variables)
        return layer

    for evm, snr_db, name, steps, size in (
        (np.full(4, 0.125), 30, "MBDF", 150, 256),
        (np.array([0.035, 0.08, 0.125, 0.175]), 28, "MBDF beta=[[1,1,1,1]]", 200, 2048),
    ):
        link = distorted(9, 32000, evm, snr_db)
        (y, h, s), k_best = link.inputs, run("K-Best 64", link)
        spread = evm**2 * backend.to_numpy(h) @ backend.to_numpy(h).conj().swapaxes(1, 2)
        informed = y, h, s + backend.convert(spread, "complex64")
        clip, runs = at_best_clip(k_best, link.bits)[1], range(1000, 11000, 1000)
        layers = [trained(name, range(i, i + steps), size, evm, snr_db) for i in runs]
        worst = max(layers, key=lambda x: np.sum((backend.to_numpy(x(y, h, s)) > 0) != link.bits))
        found = {
            f"K-Best 64, clip {clip}": k_best.clip(-clip, clip),
            "LMMSE": run("LMMSE", link),
            "LMMSE, distortion in s": detector("LMMSE", 4, 4)(*informed),
            "MBDF": run("MBDF", link),
            f"The worst of ten runs, β = {backend.to_numpy(worst.beta).round(4)}": worst(y, h, s),
            "β = 1 − EVM²": run(f"MBDF beta={[(1 - evm**2).tolist()]}".replace(", ", ","), link),
            "MBDF, distortion in s": detector("MBDF", 4, 4)(*informed),
        }
        print_table([f"EVM {evm}", "Bit information", f"Errors in {link.bits.size:,} bits"])
        for row, llr in zip(found, map(backend.to_numpy, found.values()), strict=True):
            wrong = np.sum((llr > 0) != link.bits)
            print_row([row, f"{bit_information(llr, link.bits):.4f}", wrong])


SECTIONS: dict[str, Callable[[], None]] = {
    "hard": hard,
    "soft": soft,
    "exact": exact,
    "ray-traced": ray_traced,
    "options": options,
    "distortion": distortion,
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
