"""Errors and bit information of the baselines on the same draws: the table of docs/baselines.md."""

import numpy as np

from sionna_mbdf import MBDFDetector, baselines
from sionna_mbdf.backend import to_numpy

# isort: split
from sionna.phy import config
from sionna.phy.mapping import QAMSource
from sionna.phy.utils import complex_normal

CLIPS = (2, 3, 4, 6, 8, 12, 30)
VECTORS = 4000


def draw(streams, snr_db):
    x, bits = QAMSource(4, return_bits=True)([VECTORS, streams])
    h = to_numpy(complex_normal([VECTORS, streams, streams]))
    no = streams / 10 ** (snr_db / 10)
    y = np.einsum("bmk,bk->bm", h, to_numpy(x))
    y = y + np.sqrt(no) * to_numpy(complex_normal([VECTORS, streams]))
    return (y, h, no * np.eye(streams)), to_numpy(bits).reshape(VECTORS, streams, 4)


def information(llr, bits, clip):
    return 1 - np.mean(np.logaddexp(0, (1 - 2 * bits) * llr.clip(-clip, clip))) / np.log(2)


def main():
    config.seed = 1
    detectors = [
        (baselines.SICDetector, {"soft_cancellation": False}),
        (baselines.SICDetector, {"soft_cancellation": True}),
        (baselines.PDADetector, {}),
        (baselines.LRLinearDetector, {}),
        (baselines.LRSICDetector, {}),
        (baselines.QRDMDetector, {}),
        (baselines.ListSphereDecoder, {"list_size": 8}),
        (baselines.ListSphereDecoder, {"list_size": 64}),
        (baselines.SphereDecoder, {}),
        (MBDFDetector, {}),
    ]
    for streams, snr_db in ((4, 14), (8, 18)):
        inputs, bits = draw(streams, snr_db)
        print(f"{streams}x{streams} 16-QAM, {snr_db} dB per antenna, {bits.size} bits")
        for cls, options in detectors:
            exact = cls is baselines.SphereDecoder
            arguments = "bit", "maxlog" if exact else "app", streams, "qam", 4
            hard = to_numpy(cls(*arguments, hard_out=True, **options)(*inputs))
            llr = to_numpy(cls(*arguments, llr_clip=8 if exact else 30, **options)(*inputs))
            best, clip = max((information(llr, bits, clip), clip) for clip in CLIPS)
            name = f"{cls.__name__} {options or ''}"
            print(f"  {name:42}{np.sum(hard != bits):6} errors  {best:.3f} bit at clip {clip}")


if __name__ == "__main__":
    main()
