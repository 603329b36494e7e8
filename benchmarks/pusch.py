"""Lost blocks and time of 5G PUSCH receivers with estimated channels.

    python benchmarks/pusch.py blocks [--snr 12 14 16] [--slots 150]
    python benchmarks/pusch.py time

Four users with one layer each send MCS 14 to four antennas over TDL-B. Every receiver gets the
same draws.
"""

import argparse
from collections import Counter

import numpy as np
from common import backend, gaussian, milliseconds, print_row, print_table

from sionna_mbdf import IterativeReceiver, ofdm
from sionna_mbdf.backend import to_numpy
from sionna_mbdf.nr import PUSCHReceiver

# isort: split
from sionna.phy import config, nr
from sionna.phy import ofdm as sionna_ofdm
from sionna.phy.channel.tr38901 import TDL

CARRIER, SPACING = 3.5e9, 30e3
CLIPS = (4, 6, 10, 20)  # of K-Best's LLRs
FASTEST = "eager" if backend.TORCH else "xla"


def transmitter(users, blocks, mcs=14, table=1):
    """One layer for each user, with DMRS of type 1 on two symbols."""
    configs = [nr.PUSCHConfig(n_size_bwp=blocks, n_rnti=1 + i) for i in range(users)]
    for user, port in zip(configs, (0, 2, 1, 3), strict=False):
        user.carrier.subcarrier_spacing = int(SPACING / 1e3)
        user.tb.mcs_table, user.tb.mcs_index = table, mcs
        user.dmrs.dmrs_port_set, user.dmrs.additional_position = [port], 1
    return nr.PUSCHTransmitter(configs)


class Slots:
    """Bits, a channel from `paths` and noise, for any SNR per antenna. Users have equal power."""

    def __init__(self, sender, paths, count):
        grid = sender.resource_grid
        gains, delays = paths(count, 14, SPACING * 14 / 15)
        waves = np.exp(-2j * np.pi * delays[..., None] * SPACING * np.arange(grid.fft_size))
        h = gains.swapaxes(-1, -2) @ waves[:, :, None, :, None].astype("F")
        h /= np.sqrt(np.mean(np.abs(h) ** 2, (2, 5, 6), keepdims=True))
        x, self.bits = map(to_numpy, sender(count))
        self.h, self._clean = backend.convert(h, "complex64"), (h * x[:, None, None]).sum((3, 4))
        self._noise = gaussian(np.random.default_rng(1), *self._clean.shape)

    def at(self, snr_db):
        """y and no."""
        no = self.bits.shape[1] / 10 ** (snr_db / 10)
        y = backend.convert(self._clean + float(no**0.5) * self._noise, "complex64")
        return y, backend.convert(no, "float32")

    def lost(self, found):
        """The number of transport blocks with an error."""
        return int(np.any(to_numpy(found) != self.bits, axis=-1).sum())


def independent(model, users):
    """The paths of several users, each from its own draw of a model of one link."""

    def paths(*sizes):
        gains, delays = zip(*(map(to_numpy, model(*sizes)) for _ in range(users)), strict=True)
        return np.concatenate(gains, axis=3), np.concatenate(delays, axis=2)

    return paths


def tdl_b(users=4):
    """The paths of this benchmark's link."""
    return independent(TDL("B", 100e-9, CARRIER, min_speed=3.0, num_rx_ant=4), users)


def receivers(sender):
    """Functions from y and no to decoded bits by name. All have this package's decoder."""
    ours = PUSCHReceiver(sender)
    grid, decoder = sender.resource_grid, ours.tb_decoder
    layout = grid, ours.mimo_detector.stream_management
    estimators = {
        "linear": nr.PUSCHLSChannelEstimator(grid, 1, 1, 2, interpolation_type="lin"),
        "learned": ours.channel_estimator,
    }
    lmmse = sionna_ofdm.LinearDetector("lmmse", "bit", "app", *layout, "qam", 4)
    k_best = backend.compiled(sionna_ofdm.KBestDetector("bit", 4, 64, *layout, "qam", 4), FASTEST)
    pic = sionna_ofdm.MMSEPICDetector("bit", "app", *layout, 1, "qam", 4)
    with_prior = ofdm.MBDFDetectorWithPrior("bit", "app", *layout, "qam", 4)
    pic_loop = IterativeReceiver(pic, decoder, None, 4, feedback="posterior")
    loops = {
        "MMSE-PIC, 4 iterations": backend.compiled(lambda *x: pic_loop(*x), FASTEST),
        **{
            f"MBDF, {n} iterations": IterativeReceiver(with_prior, decoder, None, n) for n in (2, 4)
        },
    }

    def run(y, no):
        for csi, estimator in estimators.items():
            inputs = y, *estimator(y, no), no
            listed = to_numpy(k_best(*inputs))
            llrs = {f"K-Best(64), LLRs within ±{c}": listed.clip(-c, c) for c in CLIPS}
            llrs |= {"LMMSE": lmmse(*inputs), "MBDF": ours.mimo_detector(*inputs)}
            yield from (((csi, name), decoder(llr[:, :, 0])[0]) for name, llr in llrs.items())
            yield from (((csi, name), loop(*inputs)) for name, loop in loops.items())

    return run


def blocks(snrs, count, batch=25):
    """Lost blocks on four resource blocks."""
    sender, lost = transmitter(4, 4), [Counter() for _ in snrs]
    run, paths, batches = receivers(sender), tdl_b(), -(-count // batch)
    for _ in range(batches):
        slots = Slots(sender, paths, batch)
        for counts, snr in zip(lost, snrs, strict=True):
            counts.update({key: slots.lost(found) for key, found in run(*slots.at(snr))})
    print(f"Lost transport blocks of {batches * batch * 4}, each of {slots.bits.shape[-1]} bits")
    rows = [[*key, *(counts[key] for counts in lost)] for key in lost[0]]
    print_table(["Interpolation", "Detector", *(f"{snr:g} dB" for snr in snrs)], rows)


def speed():
    """Slots that decode: users, resource blocks, slots, MCS, its table and the SNR per antenna."""
    print_table(["Link", "Receiver", *(f"{mode}, ms" for mode in backend.MODES), "Lost"])
    for users, size, count, *mcs, snr in (
        (4, 16, 8, 14, 1, 20),
        (2, 4, 1, 14, 1, 17),
        (1, 273, 1, 24, 2, 30),
    ):
        slots = Slots(transmitter(users, size, *mcs), tdl_b(users), count)
        kinds = {"Ours": PUSCHReceiver} | ({"Sionna's": nr.PUSCHReceiver} if size < 100 else {})
        for name, kind in kinds.items():
            times = []
            for mode in backend.MODES:
                # Sionna's CRC block cannot serve two graphs.
                receiver = kind(transmitter(users, size, *mcs))
                run = backend.compiled(receiver.__call__, mode, loops=kind is not PUSCHReceiver)
                skipped = mode == "compile" and kind is not PUSCHReceiver  # it takes many minutes
                times.append("-" if skipped else f"{milliseconds(run, slots.at(snr)):.1f}")
            link = f"{count} × {size} resource blocks, {users} on 4"
            print_row([link, name, *times, slots.lost(receiver(*slots.at(snr)))])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["blocks", "time"], nargs="?", default="blocks")
    parser.add_argument("--snr", type=float, nargs="+", default=[12, 14, 16, 18, 20], help="in dB")
    parser.add_argument("--slots", type=int, default=150)
    args, config.seed = parser.parse_args(), 1
    with backend.no_gradient():
        blocks(args.snr, args.slots) if args.what == "blocks" else speed()
