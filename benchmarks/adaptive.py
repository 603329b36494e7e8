"""Bit errors without channel knowledge, on the same draws, for docs/results/adaptive.md."""

import argparse

import numpy as np

from sionna_mbdf import (
    AdaptiveMBDFDetector,
    DecisionDirectedDetector,
    MBDFDetector,
    RLSChannelEstimator,
    backend,
)

# isort: split
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import QAMSource
from sionna.phy.mimo import EPDetector, KBestDetector, LinearDetector
from sionna.phy.utils import complex_normal

SLOTS, PILOTS = 500, 50
FORGETTING = (0.998, 0.98, 0.9)


def fading(packets, size, doppler):
    """[packets, 1 or SLOTS, size, size]. Each path of a TDL model is a flat Jakes channel."""
    if not doppler:
        return backend.to_numpy(complex_normal([packets, 1, size, size]))
    # At a wavelength of 1 m and one sample per second, the speed is f_D·T.
    model = TDL("A30", 30e-9, 299792458.0, min_speed=doppler, num_rx_ant=size, num_tx_ant=size)
    powers = backend.to_numpy(model.mean_powers)
    draws = [model(1, SLOTS, 1.0)[0] for _ in range(-(-packets // len(powers)))]
    paths = [backend.to_numpy(a)[0, 0, :, 0] / np.sqrt(powers)[:, None] for a in draws]
    return np.concatenate(paths, axis=2).transpose(2, 3, 0, 1)[:packets]


class Link:
    """16-QAM packets over a square channel, at an SNR per antenna. A `jump` draws it anew."""

    def __init__(
        self, packets, size, snr_db, doppler=0.0, jump=None, correlation=0.0, pilots=PILOTS
    ):
        config.seed = 1
        x, bits = map(backend.to_numpy, QAMSource(4, return_bits=True)([packets, SLOTS, size]))
        h, no = fading(packets, size, doppler), size / 10 ** (snr_db / 10)
        if jump is not None:
            h = np.where(np.arange(SLOTS)[:, None, None] < jump, h, fading(packets, size, doppler))
        root = np.linalg.cholesky(correlation ** abs(np.arange(size)[:, None] - np.arange(size)))
        h = root @ h @ root.T
        noise = backend.to_numpy(complex_normal([packets, SLOTS, size]))
        y = (h @ x[..., None])[..., 0] + np.sqrt(no) * noise
        self.bits = bits.reshape(packets, SLOTS, size, 4)[:, pilots:]
        self.blind = y, x[:, :pilots]
        self.informed = y[:, pilots:], h[:, pilots - SLOTS :], no * np.eye(size)

    def output(self, function, informed=False):
        inputs = self.informed if informed else self.blind
        return backend.to_numpy(function(*(backend.convert(x, "complex64") for x in inputs)))

    def errors(self, function, informed=False):
        return int(np.sum(self.output(function, informed) != self.bits))

    def information(self, function, informed=False):
        signed = self.output(function, informed).clip(-20, 20) * (2 * self.bits - 1)
        return 1 - np.mean(np.logaddexp(0, -signed)) / np.log(2)


def pilots_only(detector):
    estimator = RLSChannelEstimator()

    def detect(y, pilots):
        h, s = estimator(y[:, : pilots.shape[1]], pilots)
        return detector(y[:, pilots.shape[1] :], h[:, None], s[:, None])

    return detect


def block(packets):
    link, qam = Link(packets, 8, 20), ("qam", 4)
    mbdf = MBDFDetector("bit", "app", 8, *qam, hard_out=True)
    print(f"{link.bits.size} bits\nknown channel", link.errors(mbdf, True), flush=True)
    print("pilots only", link.errors(pilots_only(mbdf)), flush=True)
    published = {"rule": "published"}
    for options in ({}, published, published | {"beta": 1.0, "selection": "distance"}):
        layer = AdaptiveMBDFDetector("bit", "app", 8, *qam, hard_out=True, **options)
        print("adaptive", options, link.errors(layer), flush=True)


def peers(packets):
    link, qam = Link(packets, 8, 20), ("qam", 4)
    for detector in (
        LinearDetector("lmmse", "bit", "maxlog", *qam, hard_out=True),
        EPDetector("bit", 4, hard_out=True),
        KBestDetector("bit", 8, 64, *qam, hard_out=True),
    ):
        layer = DecisionDirectedDetector(detector, "bit", 8, *qam, hard_out=True)
        run = backend.compiled(lambda *x, f=layer: f(*x), "eager" if backend.TORCH else "graph")
        print(type(detector).__name__, link.errors(run), flush=True)


def jakes(packets):
    arguments = "bit", "app", 4, "qam", 4, None, True
    mbdf = MBDFDetector(*arguments)
    known, frozen = mbdf, pilots_only(mbdf)
    layers = [AdaptiveMBDFDetector(*arguments, forgetting_factor=f) for f in FORGETTING]
    print("f_D·T, bits, known channel, pilots only, then λ =", *FORGETTING)
    for doppler in (1e-4, 3e-4, 1e-3):
        link = Link(packets, 4, 20, doppler)
        counts = [link.errors(known, True), *map(link.errors, [frozen, *layers])]
        print(doppler, link.bits.size, *counts, flush=True)


def difficult(packets):
    arguments = "bit", "app", 4, "qam", 4, None, True
    mbdf, adaptive = MBDFDetector(*arguments), AdaptiveMBDFDetector(*arguments)
    print("SNR, correlation, pilots, bits, known channel, pilots only, adaptive")
    for case in ((60, 0.0, 4), (25, 0.0, 4), (25, 0.0, 5), (25, 0.9, 8), (25, 0.9, 50)):
        link = Link(packets, 4, case[0], correlation=case[1], pilots=case[2])
        counts = link.errors(mbdf, True), *map(link.errors, (pilots_only(mbdf), adaptive))
        print(*case, link.bits.size, *counts, flush=True)


def soft(packets):
    arguments = "bit", "app", 4, "qam", 4
    mbdf = MBDFDetector(*arguments)
    known, runs = mbdf, [pilots_only(mbdf)]
    runs += [AdaptiveMBDFDetector(*arguments, weigh_decisions=w) for w in (True, False)]
    print("SNR, known channel, pilots only, weighted decisions, plain decisions")
    for snr_db in (6, 10, 14, 20):
        link = Link(packets, 4, snr_db)
        found = [link.information(known, True), *map(link.information, runs)]
        print(snr_db, *(f"{x:.3f}" for x in found), flush=True)


def jump(packets):
    link = Link(packets, 4, 20, jump=SLOTS // 2)
    print("slots, bit error rate, mean |LLR|, share of bits that are wrong with |LLR| > 10")
    signed = link.output(AdaptiveMBDFDetector("bit", "app", 4, "qam", 4)) * (2 * link.bits - 1)
    before, after = np.split(signed, [SLOTS // 2 - PILOTS], axis=1)
    for name, part in {"before": before, "after": after}.items():
        print(name, f"{np.mean(part <= 0):.4f} {abs(part).mean():.2f} {np.mean(part < -10):.5f}")


if __name__ == "__main__":
    tables = {f.__name__: f for f in (block, peers, jakes, difficult, soft, jump)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--packets", type=int, default=192)
    options = parser.parse_args()
    with backend.no_gradient():
        for name in options.tables:
            tables[name](options.packets)
