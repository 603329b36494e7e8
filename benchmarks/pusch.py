"""Block errors of a 5G PUSCH link with estimated channels, with and without iterating.

python benchmarks/pusch.py [--snr 12 14 16] [--slots 150]

Four users with one layer each send to four antennas over TDL-B. Every receiver gets the same
draws, Sionna's default least-squares estimate and 20 rounds of belief propagation in all.
"""

import argparse
from collections import Counter

import numpy as np
from common import gaussian, print_table
from sionna.phy import config, nr
from sionna.phy import ofdm as sionna_ofdm
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mimo import StreamManagement

from sionna_mbdf import IterativeReceiver, backend, ofdm
from sionna_mbdf.backend import to_numpy

USERS, ANTENNAS, BATCH, ROUNDS = 4, 4, 25, 20
CLIPS = (4, 6, 10, 20)  # of K-Best's LLRs
FASTEST = "eager" if backend.TORCH else "xla"


class Uplink:
    """The transmitters, the channel and its estimator."""

    def __init__(self, mcs, resource_blocks):
        configs = [nr.PUSCHConfig() for _ in range(USERS)]
        for i, user in enumerate(configs):
            user.carrier.subcarrier_spacing, user.n_size_bwp = 30, resource_blocks
            user.n_rnti, user.tb.mcs_index = 1 + i, mcs
            user.dmrs.dmrs_port_set, user.dmrs.additional_position = [i], 1
        self.transmitter, p = nr.PUSCHTransmitter(configs), nr.check_pusch_configs(configs)
        self.grid, self.num_bits = self.transmitter.resource_grid, int(p["num_bits_per_symbol"])
        self.streams = StreamManagement(np.ones((1, USERS)), 1)
        sizes = "tb_size", "num_coded_bits", "target_coderate", "num_bits_per_symbol", "num_layers"
        self.encoder = nr.TBEncoder(*(p[name] for name in (*sizes, "n_rnti", "n_id")))
        self.estimator = nr.PUSCHLSChannelEstimator(self.grid, 1, 1, 2, interpolation_type="lin")
        model = TDL("B", 100e-9, 3.5e9, min_speed=3.0, num_rx_ant=ANTENNAS, num_tx_ant=USERS)
        self.channel = GenerateOFDMChannel(model, self.grid)

    def draw(self, rng, snrs):
        """A batch of bits, and the inputs of a detector at each SNR per antenna."""
        x, bits = map(to_numpy, self.transmitter(BATCH))
        clean = np.einsum(
            "brmutf,butf->brmtf", to_numpy(self.channel(BATCH))[:, :, :, 0], x[:, :, 0]
        )
        noise, inputs = gaussian(rng, *clean.shape), []
        for no in USERS / 10 ** (np.array(snrs) / 10):
            y, no = (
                backend.convert(clean + no**0.5 * noise, "complex64"),
                backend.convert(no, "float32"),
            )
            inputs.append((y, *self.estimator(y, no), no))
        return bits, inputs


def receivers(link):
    """Functions from a detector's inputs to decoded bits by name."""
    layout, modulation = (link.grid, link.streams), ("qam", link.num_bits)
    decoder = nr.TBDecoder(link.encoder, ROUNDS)
    decode = backend.compiled(lambda llr: decoder(llr[:, :, 0])[0], FASTEST, loops=True)
    lmmse = sionna_ofdm.LinearDetector("lmmse", "bit", "app", *layout, *modulation)
    search = sionna_ofdm.KBestDetector("bit", USERS, 64, *layout, *modulation)
    k_best = backend.compiled(search, FASTEST)
    ours = ofdm.MBDFDetector("bit", "app", *layout, *modulation)

    def clipped(*inputs):
        llr = to_numpy(k_best(*inputs))
        found = (decode(backend.convert(llr.clip(-c, c), "float32")) for c in CLIPS)
        return {f"K-Best(64), LLRs within ±{c}": bits for c, bits in zip(CLIPS, found, strict=True)}

    def iterating(name, detector, passes, feedback, mode):
        rounds = nr.TBDecoder(link.encoder, ROUNDS // passes)
        receiver = IterativeReceiver(detector, rounds, None, passes, feedback=feedback)
        run = backend.compiled(lambda *inputs: receiver(*inputs), mode)
        return lambda *inputs: {f"{name}, {passes} passes, {feedback} feedback": run(*inputs)}

    with_prior = ofdm.MBDFDetectorWithPrior("bit", "app", *layout, *modulation)
    pic = sionna_ofdm.MMSEPICDetector("bit", "app", *layout, 1, *modulation)
    return [
        lambda *inputs: {"LMMSE": decode(lmmse(*inputs))},
        clipped,
        lambda *inputs: {"MBDF": decode(ours(*inputs))},
        iterating("MMSE-PIC", pic, 4, "posterior", FASTEST),
        iterating("MBDF", with_prior, 2, "extrinsic", "eager"),
        iterating("MBDF", with_prior, 4, "extrinsic", "eager"),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--snr", type=float, nargs="+", default=[14, 16, 18, 20, 22], help="in dB")
    parser.add_argument("--slots", type=int, default=150, help=f"rounded up to {BATCH} a batch")
    parser.add_argument("--mcs", type=int, default=14)
    parser.add_argument("--resource-blocks", type=int, default=4)
    args = parser.parse_args()
    config.seed, rng = 1, np.random.default_rng(1)
    link, batches = Uplink(args.mcs, args.resource_blocks), -(-args.slots // BATCH)
    functions, lost = receivers(link), [Counter() for _ in args.snr]
    for _ in range(batches):
        bits, draws = link.draw(rng, args.snr)
        for counts, inputs in zip(lost, draws, strict=True):
            for function in functions:
                with backend.no_gradient():
                    for name, found in function(*inputs).items():
                        counts[name] += int(np.any(to_numpy(found) != bits, axis=-1).sum())
    print(f"Lost transport blocks of {batches * BATCH * USERS}, each of {bits.shape[-1]} bits")
    rows = [[name, *(counts[name] for counts in lost)] for name in lost[0]]
    print_table(["Receiver", *(f"{snr:g} dB" for snr in args.snr)], rows)


if __name__ == "__main__":
    main()
