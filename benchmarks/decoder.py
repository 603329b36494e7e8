"""Block errors and speed of the decoders beside Sionna's, and the speed of iterative receivers.

    python benchmarks/decoder.py errors     # LDPC: lost blocks on the same draws
    python benchmarks/decoder.py deep       # the same at a BLER of 1e-4
    python benchmarks/decoder.py ldpc       # LDPC: Mbit/s
    python benchmarks/decoder.py transport  # transport blocks: building a decoder, and a call
    python benchmarks/decoder.py bcjr       # convolutional codes: Mbit/s
    python benchmarks/decoder.py receiver   # five iterations: a call, and a training step

The LDPC studies send BPSK over AWGN.
"""

import argparse
import functools
import timeit

import numpy as np
from common import gaussian, print_row, print_table, seconds
from sionna.phy.fec import ldpc
from sionna.phy.fec.conv import BCJRDecoder, ConvEncoder
from sionna.phy.mapping import Mapper

from sionna_mbdf import IterativeReceiver, MBDFDetector, SISOConvDecoder, backend, fec
from sionna_mbdf.backend import to_numpy
from sionna_mbdf.fec.sequences import gold_sequence

# isort: split
from keras import ops

CODES = {"(7,5)": ("111", "101"), "(133,171)": ("1011011", "1111001")}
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
WORDS, BITS, FRAMES = 256, 510, 32


def tensor(x):
    return backend.convert(x, "complex64" if np.iscomplexobj(x) else "float32")


def median_seconds(function, mode, inputs, repeats, loops=False):
    """The median time of a call, after one that compiles."""
    function = backend.compiled(function, mode, loops=loops)
    # Indexing outside the compiled function keeps all outputs in the work that is timed.
    times = [seconds(lambda *x: function(*x)[0], inputs) for _ in range(repeats + 1)]
    return np.median(times[1:])


def rate(decoder, mode, llr, bits, repeats):
    """Million information bits per second."""
    with backend.no_gradient():
        loops = isinstance(decoder, BCJRDecoder)
        return bits / median_seconds(lambda x: decoder(x), mode, [llr], repeats, loops) / 1e6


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


def bcjr(args):
    print(f"\nMillion information bits per second, for {WORDS} codewords of {BITS} bits")
    print_table(["Code", "Algorithm", *THEIR_MODES, f"BCJRDecoder, {THEIR_MODES[-1]}"])
    for name, polynomials in CODES.items():
        encoder = ConvEncoder(gen_poly=polynomials, terminate=True)
        n = len(polynomials) * (BITS + len(polynomials[0]) - 1)
        llr = tensor(np.random.default_rng(0).normal(-2, 2, (WORDS, n)))  # the all-zero codeword
        for algorithm in ("map", "maxlog"):  # Sionna's "map" is faster than its "log"
            runs = [(SISOConvDecoder(encoder, algorithm), mode) for mode in THEIR_MODES]
            runs.append((BCJRDecoder(encoder, hard_out=False, algorithm=algorithm), runs[-1][1]))
            rates = [rate(*run, llr, WORDS * BITS, args.repeats) for run in runs]
            print_row([name, algorithm, *(f"{x:.3g}" for x in rates)])


def receiver_times(encoder, k, decoder, repeats):
    """Seconds for a call in each mode, then for the loss and its gradient for β in each."""
    rng, no = np.random.default_rng(0), 0.35
    bits = rng.integers(2, size=(FRAMES, 4, k))
    words = to_numpy(encoder(tensor(bits)))
    order = rng.permutation(words.shape[-1])
    x = to_numpy(Mapper("qam", 4)(tensor(words[..., order]))).swapaxes(1, 2)
    h = gaussian(rng, *x.shape, 4)
    y = (h @ x[..., None])[..., 0] + no**0.5 * gaussian(rng, *x.shape)
    inputs, signs = [tensor(x) for x in (y, h, no * np.eye(4))], tensor(1 - 2 * bits)
    layer = IterativeReceiver(MBDFDetector("bit", "app", 4, "qam", 4), decoder, order, 5)

    def step(*x):
        def loss():
            return ops.mean(ops.softplus(signs * layer(*x)))

        return backend.value_and_gradients(loss, layer.trainable_variables)[1]

    with backend.no_gradient():
        times = [median_seconds(lambda *x: layer(*x), m, inputs, repeats) for m in THEIR_MODES]
    return times + [median_seconds(step, mode, inputs, repeats) for mode in THEIR_MODES]


def receiver(args):
    print(f"\nMilliseconds for five iterations over {FRAMES} frames of 4×4 16-QAM")
    print_table(["Decoder", *(f"{x}, {m}" for x in ("Call", "Step") for m in THEIR_MODES)])
    conv = ConvEncoder(gen_poly=CODES["(7,5)"], terminate=True)
    code, options = ldpc.LDPC5GEncoder(576, 1152), {"num_iter": 6, "hard_out": False}
    for name, parts in {
        "(7,5), n=1024": (conv, BITS, SISOConvDecoder(conv)),
        "Our LDPC, n=1152": (code, 576, fec.LDPC5GDecoder(code, **options)),
        "Sionna's LDPC, n=1152": (code, 576, ldpc.LDPC5GDecoder(code, **options)),
    }.items():
        print_row([name, *(f"{1e3 * x:.0f}" for x in receiver_times(*parts, args.repeats))])


def main():
    studies = {
        "errors": lambda _: lost_blocks(LDPC_CODES),
        "deep": lambda _: lost_blocks([(80, 40, 5.6, 600_000)]),
        "ldpc": ldpc_speed,
        "transport": transport,
        "bcjr": bcjr,
        "receiver": receiver,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()
    studies[args.study](args)


if __name__ == "__main__":
    main()
