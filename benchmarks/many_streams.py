"""Symbol error rates with many streams, beside Sionna's EP and a bound on ML.

python benchmarks/many_streams.py [PLOT.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from common import Link, backend, correlated, detector, gaussian, print_row, print_table, transmit
from sionna.phy.mapping import qam

from sionna_mbdf import MBDFDetector

CHUNK = 1000
STYLES = {"EP": "s-C2", "MBDF": "o-C3", "MBDF, 256 survivors": "^-C1", "Bound on ML": ":k"}
CURVES = {16: (10000, [14, 16, 18, 20]), 32: (5000, [14, 16, 18, 19])}
PUBLISHED = [  # streams, antennas, bits, correlation, SNR in dB, vectors, per real dimension
    *((8, 8, 4, 0.0, snr_db, 100000, False) for snr_db in (15, 20, 25)),
    (16, 16, 6, 0.0, 30, 20000, True),
    (32, 32, 6, 0.0, 30, 10000, True),
    *((32, 64, 4, 0.6, snr_db, 5000, False) for snr_db in (17, 18, 19)),
]


def decisions(block: object, link: Link) -> np.ndarray:
    """The points that a detector with hard bit output decides on."""
    y, h, s = link.inputs
    with backend.no_gradient():
        parts = [block(y[i : i + CHUNK], h[i : i + CHUNK], s) for i in range(0, len(y), CHUNK)]
    return points(np.concatenate([backend.to_numpy(part) for part in parts]))


def points(bits: np.ndarray) -> np.ndarray:
    """Map bits [...,m] to QAM."""
    return qam(bits.shape[-1])[bits.astype(int) @ 2 ** np.arange(bits.shape[-1])[::-1]]


def search(link: Link, survivors: int | None) -> np.ndarray:
    """The best path of ours."""
    _, streams, num_bits = link.bits.shape
    options = {"hard_out": True, "num_survivors": survivors}
    return decisions(MBDFDetector("bit", "maxlog", streams, "qam", num_bits, **options), link)


def nearer(link: Link, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two vectors of points, the one that fits y better."""
    y, h, _ = map(backend.to_numpy, link.inputs)
    distances = [np.linalg.norm(y - (h @ x[..., None])[..., 0], axis=1) for x in (first, second)]
    return np.where((distances[0] < distances[1])[:, None], first, second)


def errors(link: Link, per_axis: bool = False) -> dict[str, int]:
    """Wrong symbols, or wrong real and imaginary parts.

    The bound counts those of a search with 256 survivors, in the vectors where what it found is
    nearer to y than what was sent: ML errs in these vectors too.
    """
    sent = points(link.bits)
    ep, wide = decisions(detector("EP", *link.bits.shape[1:], hard=True), link), search(link, 256)
    found = [ep, search(link, None), wide, nearer(link, wide, sent)]
    wrong = [(x - sent).view(np.float32) != 0 if per_axis else x != sent for x in found]
    return {name: int(x.sum()) for name, x in zip(STYLES, wrong, strict=True)}


def overloaded(count: int = 4000) -> None:
    """Bit errors of 16 QPSK streams on 8 antennas, beside the bound."""
    print_table(["SNR, dB", "Bits", "MBDF", "MBDF, 256 survivors", "Bound on ML"])
    for snr_db in (12, 13, 14, 15, 16, 18):
        rng = np.random.default_rng(10)
        link = transmit(rng, gaussian(rng, count, 8, 16), 2, snr_db)
        sent, wide = points(link.bits), search(link, 1024)
        found = search(link, None), search(link, 256), nearer(link, wide, sent)
        print_row([snr_db, link.bits.size, *(np.sum((x - sent).view("f") != 0) for x in found)])


def curves(path: str) -> None:
    """16-QAM on i.i.d. Rayleigh channels."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained", sharey=True)
    print_table(["Link", "SNR, dB", "Symbols", *STYLES])
    for panel, (size, (count, snrs)) in zip(panels, CURVES.items(), strict=True):
        rng, rows = np.random.default_rng(7), []
        for snr_db in snrs:
            rows.append(errors(transmit(rng, gaussian(rng, count, size, size), 4, snr_db)))
            print_row([f"{size}×{size}", snr_db, f"{count * size:,}", *rows[-1].values()])
        for name, style in STYLES.items():
            rates = [row[name] / (count * size) or np.nan for row in rows]
            panel.semilogy(snrs, rates, style, label=name, fillstyle="none")
        panel.set(title=f"{size}×{size} 16-QAM", xlabel="SNR per antenna in dB")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("Symbol error rate")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=120)


def published_points() -> None:
    """The links on which learned detectors were published."""
    print_table(["Link", "SNR, dB", "Decisions", *STYLES])
    for streams, antennas, num_bits, correlation, snr_db, count, per_axis in PUBLISHED:
        rng = np.random.default_rng(8)
        h = correlated(gaussian(rng, count, antennas, streams), correlation)
        found = errors(transmit(rng, h, num_bits, snr_db), per_axis)
        total = count * streams * (2 if per_axis else 1)
        cells = [f"{n / total:.1e} ({n:,})" for n in found.values()]
        print_row([f"{streams}×{antennas} {2**num_bits}-QAM", snr_db, f"{total:,}", *cells])


if __name__ == "__main__":
    curves(sys.argv[1] if len(sys.argv) > 1 else "many_streams.png")
    overloaded()
    published_points()
