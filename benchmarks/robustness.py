"""Lost blocks where the receiver's model is wrong, beside Sionna's default and the usual IRC.

    python benchmarks/robustness.py links [--size 1024]
    python benchmarks/robustness.py mixes [--count 40] [--seed 0]

All receivers get the same slots, and have this package's decoder. "Told" is our detector with the
true channel and covariance.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from common import backend, print_row, print_table

sys.path += [str(Path(__file__).parents[1] / "tests" / name) for name in ("", "nr")]

from impaired_links import LINKS, Link, lost, options, send, transmitter

from sionna_mbdf import ofdm
from sionna_mbdf.nr import PUSCHReceiver
from sionna_mbdf.studies.links.estimators import block_covariances

# isort: split
from sionna.phy import nr
from sionna.phy.ofdm import ResourceGridMapper

RECEIVERS = "Ours", "Without `no`", "`num_iter=3`", "Sionna's default", "IRC", "Told"


def irc(ours, y, no):
    """LMMSE with our channel estimate, and the covariance of each resource block's residuals."""
    grid, layer = ours.resource_grid, ours.mimo_detector
    h = ours.channel_estimator(y, no)[0]
    nothing = np.zeros((1, grid.num_tx, 1, int(grid.num_data_symbols)), np.complex64)
    pilots = backend.to_numpy(ResourceGridMapper(grid)(backend.convert(nothing, "complex64")))[0]
    residual = backend.to_numpy(y) - np.sum(backend.to_numpy(h) * pilots, (3, 4))
    s = block_covariances(np.moveaxis(residual[:, 0][:, :, pilots.any((0, 1, 3))], 1, 3))
    layout = grid, layer.stream_management, "qam", layer.num_bits_per_symbol
    lmmse = ofdm.MBDFDetector("bit", "app", *layout, beta=0.0, num_branches=1)
    return ours.tb_decoder(lmmse(y, h, 0.0, s[:, None, None])[:, :, 0])[0]


def measure(link, slots, seed=0):
    """The lost blocks of each of `RECEIVERS`."""
    sender = transmitter(link)
    (bits, y, no, h, s), given = send(link, sender, slots, seed), options(link, sender)
    ours = PUSCHReceiver(sender, **given)
    found = [ours(y, no), ours(y), PUSCHReceiver(sender, num_iter=3, **given)(y)]
    found.append(nr.PUSCHReceiver(sender, tb_decoder=ours.tb_decoder, **given)(y, no))
    found.append(irc(ours, ours._on_grid(y), no))
    if h is not None:
        found.append(ours.tb_decoder(ours.mimo_detector(y, h, 0.0, s)[:, :, 0])[0])
    return [lost(each, bits) for each in found]


def links(size):
    """One impairment at a time."""
    print_table(["Link", "Blocks", *RECEIVERS])
    for name, link in LINKS.items():
        slots = max(size // link.blocks // link.users, 64 if link.blocks <= 16 else 8)
        print_row([name, slots * link.users, *measure(link, slots)])


def random_link(rng):
    """A link with each impairment at a chance of one in four."""

    def one_of(*values):
        return values[rng.integers(len(values))]

    def maybe(value, otherwise=0):
        return value if rng.random() < 0.25 else otherwise

    users, mcs = one_of(1, 1, 2, 2, 3, 4), one_of(4, 9, 14, 20, 26)
    model, spread = one_of(("A", 30e-9), ("B", 100e-9), ("C", 300e-9), ("D", 100e-9), ("C", 1e-6))
    return Link(
        *(
            round(0.7 * mcs + rng.uniform(2, 22)),
            users,
            one_of(users, 4, 4, 8),
            one_of(1, 2, 4, 11),
        ),
        *(mcs, 1, one_of(1, 2, 2, 3), 1, model, spread, one_of(0, 3, 10, 25)),
        strong=maybe(one_of(6, 12, 20)),
        evm=maybe(one_of(0.02, 0.05, 0.08)),
        offset=maybe(one_of(50, 200, 500)),
        leakage=maybe(one_of(-20, -28), None),
        group=maybe(one_of(1, 2, 4)),
        inr=maybe(one_of(0, 10, 20), None),
        band=one_of(0.25, 0.5, 1),
        tone=maybe(one_of(15, 30, 45), None),
        more_noise=maybe(one_of(-10, 3, 8)),
        gain=maybe(one_of(-30, 15, 35)),
    )


def mixes(count, seed, slots=24):
    """The sums over random links, and each link on which Sionna's default loses fewer."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(count):
        link = random_link(rng)
        rows.append([slots * link.users, *measure(link, slots, i)])
        if max(rows[-1][1:3]) > rows[-1][4]:
            usual = Link._field_defaults
            print(rows[-1], {k: x for k, x in link._asdict().items() if x != usual.get(k)})
    print_table(["Blocks", *RECEIVERS], [np.sum(rows, axis=0)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["links", "mixes"])
    parser.add_argument("--size", type=int, default=1024, help="blocks times resource blocks")
    parser.add_argument("--count", type=int, default=40, help="of random links")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with backend.no_gradient():
        links(args.size) if args.what == "links" else mixes(args.count, args.seed)
