"""Block errors and speed of the decoders beside Sionna's.

    python benchmarks/decoder.py errors     # LDPC: lost blocks on the same draws
    python benchmarks/decoder.py deep       # the same at a BLER of 1e-4
    python benchmarks/decoder.py ldpc       # LDPC: Mbit/s
    python benchmarks/decoder.py transport  # transport blocks: building a decoder, and a call

The LDPC studies send BPSK over AWGN.
"""

import argparse
import functools
import timeit

import numpy as np
from common import print_row, print_table, seconds
from sionna.phy.fec import ldpc

from sionna_mbdf import backend, fec
from sionna_mbdf.backend import to_numpy
from sionna_mbdf.fec.sequences import gold_sequence

# n, k, Eb/N0 in the waterfall, blocks
LDPC_CODES = [
    (200, 40, 2.0, 3000),
    (80, 40, 3.0, 5000),
    (44, 40, 6.0, 3000),
    (1000, 200, 0.5, 500),
    (1152, 576, 1.4, 600),
    (1152, 864, 2.6, 600),
    (1088, 1000, 4.4, 800),
    (19000, 3840, 0.05, 40),
    (15840, 8448, 1.2, 60),
    (9184, 8448, 4.1, 100),
]
# torch.compile would unroll the loops of Sionna's decoders.
THEIR_MODES = ("eager",) if backend.TORCH else backend.MODES


def tensor(x):
    return backend.convert(x, "complex64" if np.iscomplexobj(x) else "float32")


def rate(decoder, mode, llr, bits, repeats):
    """Million information bits per second, after a call that compiles."""
    decode = backend.compiled(lambda x: decoder(x), mode)
    with backend.no_gradient():
        return bits / np.median([seconds(decode, [llr]) for _ in range(repeats + 1)][1:]) / 1e6


def awgn(encoder, ebno_db, count, rng):
    """Bits and their codewords' LLRs. Up to 256 codewords take turns, each time in new noise."""
    bits = rng.integers(2, size=(min(count, 256), encoder.k))
    turns = np.arange(count) % len(bits)
    sent, variance = to_numpy(encoder(tensor(bits)))[turns], 0.5 / encoder.coderate
    variance /= 10 ** (ebno_db / 10)
    noise = variance**0.5 * rng.standard_normal(sent.shape, np.float32)
    return bits[turns], tensor(2 / variance * (2 * sent - 1 + noise))


def lost_blocks(codes):
    print_table(["n", "k", "Eb/N₀, dB", "Blocks", "Lost: Sionna", "Ours", "Ours alone"])
    for n, k, ebno_db, count in codes:
        encoder, rng = ldpc.LDPC5GEncoder(k, n), np.random.default_rng(0)
        reference = ldpc.LDPC5GDecoder(encoder)
        decoders = backend.compiled(lambda x, d=reference: d(x), THEIR_MODES[-1])
        decoders, lost = (decoders, fec.LDPC5GDecoder(encoder)), []
        size = min(count, max(10, 100_000 // n))
        for _ in range(count // size):
            bits, llr = awgn(encoder, ebno_db, size, rng)
            lost.append([np.any(to_numpy(decode(llr)) != bits, axis=1) for decode in decoders])
        theirs, ours = np.concatenate(lost, axis=1)
        print_row([n, k, ebno_db, len(ours), theirs.sum(), ours.sum(), np.sum(ours & ~theirs)])


def ldpc_speed(args):
    print("\nMillion information bits per second; each decoder at the better of two batch sizes")
    print_table(["n", "k", *backend.MODES, *(f"Sionna, {mode}" for mode in THEIR_MODES)])
    for n, k, ebno_db, ours, theirs in (
        (1152, 864, 2.8, (1024, 4096), (16, 128)),
        (15840, 8448, 1.2, (64, 256), (2, 16)),
    ):
        encoder, rates = ldpc.LDPC5GEncoder(k, n), []
        llr = awgn(encoder, ebno_db, max(ours), np.random.default_rng(0))[1]
        for decoder, modes, sizes, repeats in (
            (fec.LDPC5GDecoder(encoder), backend.MODES, ours, args.repeats),
            (ldpc.LDPC5GDecoder(encoder), THEIR_MODES, theirs, 2),
        ):
            for mode in modes:
                rates.append(max(rate(decoder, mode, llr[:x], x * k, repeats) for x in sizes))
        print_row([n, k, *(f"{x:.3g}" for x in rates)])


def transport(args):
    print("\nMilliseconds for one transport block of 256-QAM without noise")
    print_table(["PRBs", "Layers", "LLRs", "Build and first call", "on_arrays", "soft", "Layer"])
    for prbs, layers in (4, 1), (52, 1), (273, 1), (273, 4):
        mcs, n = (948 / 1024, 8, layers), 144 * prbs * 8 * layers
        size = fec.standard.transport_block_size(144, prbs, *mcs)
        build = functools.partial(fec.TBDecoder.from_standard, size, n, *mcs, n_rnti=0, n_id=0)
        # The codeword of zeros is sent as the scrambling sequence.
        decoder, llr = build(), 20 * gold_sequence(0, n).astype(np.float32)[None, None] - 10
        calls = (
            lambda build=build, llr=llr: build().on_arrays(llr),
            functools.partial(decoder.on_arrays, llr),
            functools.partial(decoder.on_arrays, llr, soft=True),
            functools.partial(decoder, tensor(llr)),
        )
        times = [np.median(timeit.repeat(x, number=1, repeat=10 * args.repeats)) for x in calls]
        print_row([prbs, layers, n, *(f"{1e3 * x:.3g}" for x in times)])


def main():
    studies = {
        "errors": lambda _: lost_blocks(LDPC_CODES),
        "deep": lambda _: lost_blocks([(80, 40, 5.6, 600_000)]),
        "ldpc": ldpc_speed,
        "transport": transport,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()
    studies[args.study](args)


if __name__ == "__main__":
    main()
