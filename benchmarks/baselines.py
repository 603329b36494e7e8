"""The tables of docs/baselines.md: errors and bit information on the same draws, or speed."""

import argparse

import numpy as np
from common import at_best_clip, gaussian, print_row, print_table, seconds, transmit

from sionna_mbdf import MBDFDetector, backend, baselines

DETECTORS = {
    "SIC, hard cancellation": (baselines.SICDetector, {"soft_cancellation": False}),
    "SIC, soft cancellation": (baselines.SICDetector, {"soft_cancellation": True}),
    "PDA": (baselines.PDADetector, {}),
    "LR-Linear": (baselines.LRLinearDetector, {}),
    "LR-SIC": (baselines.LRSICDetector, {}),
    "QRD-M, 8": (baselines.QRDMDetector, {}),
    "List sphere decoder, 8": (baselines.ListSphereDecoder, {"list_size": 8}),
    "List sphere decoder, 64": (baselines.ListSphereDecoder, {"list_size": 64}),
    "Sphere decoder": (baselines.SphereDecoder, {}),
    "MBDFDetector": (MBDFDetector, {}),
}
LINKS = (4, 14), (8, 18)  # streams and antennas, and the SNR per antenna
VECTORS, TIMED_VECTORS = 4000, 1024


def link(streams, snr_db, vectors):
    rng = np.random.default_rng(1)
    return transmit(rng, gaussian(rng, vectors, streams, streams), 4, snr_db)


def layer(name, streams, hard=False):
    cls, options = DETECTORS[name]
    method, clip = ("maxlog", 8) if cls is baselines.SphereDecoder else ("app", 20)
    return cls("bit", method, streams, "qam", 4, hard_out=hard, llr_clip=clip, **options)


def accuracy(names):
    header = [""]
    for streams, snr_db in LINKS:
        bits = 4 * streams * VECTORS
        header += [f"{streams}×{streams}, {snr_db} dB: errors in {bits:,} bits"]
        header += ["Information (clip)"]
    print_table(header)
    for name in names:
        row = [name]
        for streams, snr_db in LINKS:
            inputs, bits = link(streams, snr_db, VECTORS)
            hard, llr = (backend.to_numpy(layer(name, streams, h)(*inputs)) for h in (True, False))
            information, clip = at_best_clip(llr, bits)
            clip = min(clip, np.max(np.abs(llr)))
            row += [f"{np.sum(hard != bits):,}", f"{information:.3f} ({clip:g})"]
        print_row(row)


def speed(names):
    streams, snr_db = LINKS[-1]
    inputs = link(streams, snr_db, TIMED_VECTORS).inputs
    print_table(["Thousands of vectors a second", *backend.MODES, "Largest LLR difference"])
    for name in names:
        detector, rates, outputs = layer(name, streams), [], []
        for mode in backend.MODES:
            detect = backend.compiled(lambda *x, detector=detector: detector(*x), mode)
            outputs.append(backend.to_numpy(detect(*inputs)))
            best = min(seconds(detect, inputs) for _ in range(3))
            rates.append(f"{TIMED_VECTORS / best / 1000:.1f}")
        print_row([name, *rates, f"{np.max(np.ptp(outputs, axis=0)):.0e}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="START", help="of the detectors' names")
    parser.add_argument("--speed", action="store_true", help="time soft output in each mode")
    arguments = parser.parse_args()
    chosen = [name for name in DETECTORS if name.startswith(tuple(arguments.names or [""]))]
    with backend.no_gradient():
        (speed if arguments.speed else accuracy)(chosen)
