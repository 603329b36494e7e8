"""Plot bit information against time per vector, for our settings and Sionna's detectors.

python benchmarks/tradeoff.py [PLOT.png]
"""

import statistics
import sys

import matplotlib.pyplot as plt
import numpy as np
from common import (
    at_best_clip,
    backend,
    bit_information,
    detector,
    gaussian,
    print_row,
    print_table,
    seconds,
    transmit,
)

VECTORS = 8192
PEERS = ["LMMSE", "EP", "K-Best 16", "K-Best 64"]
BASELINES = ["QRD-M 8", "QRD-M 32"]
# In points.
LABEL_OFFSETS = {"2, 9": (-14, -3), "QRD-M 8": (-24, -3), "QRD-M 32": (0, 6), "K-Best 64": (28, -3)}
SETTINGS = {  # (streams, SNR in dB): our (branches, candidates); the last is the default
    (4, 17): [(1, 1), (1, 9), (4, 9)],
    (8, 15): [(1, 9), (2, 9), (8, 9)],
}


def point(name: str, inputs: list, bits: np.ndarray) -> tuple[float, float]:
    """Microseconds per vector and bit information, the latter at a list detector's best clip.

    The time is that of a peer's fastest mode, and of our slowest.
    """
    block, times = detector(name, bits.shape[1], 4), []
    chunk = 128 if name == "ML" else VECTORS  # exhaustive search needs 4 MB per vector
    parts = [
        [x if i == 2 else x[start : start + chunk] for i, x in enumerate(inputs)]
        for start in range(0, VECTORS, chunk)
    ]
    ours = name.startswith("MBDF")
    # On TensorFlow, no peer is fastest in eager mode, and K-Best is so under XLA.
    for mode in backend.MODES[0 if ours else -1 if name.startswith("K-Best") else -2 :]:
        function = backend.compiled(lambda *x: block(*x), mode)
        seconds(function, parts[0])
        spent = [seconds(function, parts[0])]
        while sum(spent) < 0.6:
            spent.append(seconds(function, parts[0]))
        times.append((statistics.median(spent) / chunk * 1e6, function))
    time, function = (max if ours else min)(times, key=lambda item: item[0])
    llr = np.concatenate([backend.to_numpy(function(*part)) for part in parts])
    listed = name.startswith(("K-Best", "QRD-M"))
    return time, at_best_clip(llr, bits)[0] if listed else bit_information(llr, bits)


def main(path: str) -> None:
    """Measure, print a table for each panel, and save the plot."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for panel, ((size, snr_db), settings) in zip(panels, SETTINGS.items(), strict=True):
        rng = np.random.default_rng(6)
        link = transmit(rng, gaussian(rng, VECTORS, size, size), 4, snr_db)
        title = f"{size}×{size} 16-QAM, {snr_db} dB"
        ours = {f"{b}, {c}": f"MBDF num_branches={b} num_candidates={c}" for b, c in settings}
        peers = {name: name for name in PEERS + ["ML"] * (size == 4)}
        print_table([title, "µs per vector", "Bit information"])
        for names, style, legend in [
            (ours, "oC3", "MBDFDetector (branches, candidates)"),
            (peers, "sC0", "Sionna"),
            ({name: name for name in BASELINES}, "DC2", "MMSE QRD-M, from sionna_mbdf.baselines"),
        ]:
            points = {text: point(name, *link) for text, name in names.items()}
            panel.plot(*zip(*points.values(), strict=True), style, label=legend)
            for text, (time, information) in points.items():
                print_row([names[text], f"{time:.2f}", f"{information:.3f}"])
                default = names is ours and text == list(ours)[-1]
                panel.annotate(
                    text + " (default)" * default,
                    (time, information),
                    xytext=(0, 6) if default else LABEL_OFFSETS.get(text, (0, -13)),
                    ha="center",
                    textcoords="offset points",
                    fontsize=8,
                )
        panel.set(xscale="log", title=title, xlabel="Time per vector in µs (less is better)")
        panel.margins(x=0.22, y=0.1)
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("Bit information of the LLRs (more is better)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "tradeoff.png")
