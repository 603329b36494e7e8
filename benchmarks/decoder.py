"""Speed of SISOConvDecoder beside Sionna's BCJRDecoder, and of whole iterative receivers.

python benchmarks/decoder.py [decoder|receiver] [--repeats 7]
"""

import argparse

import numpy as np
from common import gaussian, print_row, print_table, seconds, transmit
from sionna.phy.fec.conv import BCJRDecoder, ConvEncoder
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from sionna_mbdf import IterativeReceiver, MBDFDetector, SISOConvDecoder, backend

# isort: split
from keras import ops

CODES = {"(7,5)": ("111", "101"), "(133,171)": ("1011011", "1111001")}
# torch.compile would unroll the loops of Sionna's decoders.
MODES = ("eager",) if backend.TORCH else backend.MODES
WORDS, BITS, FRAMES = 256, 510, 32


def median_seconds(block, mode, inputs, repeats):
    """The median time of a call, after one that compiles."""
    function = backend.compiled(lambda *x: block(*x), mode, loops=isinstance(block, BCJRDecoder))
    with backend.no_gradient():
        # Indexing outside the compiled function keeps the coded bits in the work that is timed.
        times = [seconds(lambda *x: function(*x)[0], inputs) for _ in range(repeats + 1)]
    return np.median(times[1:])


def decoder(repeats):
    print(f"\nMillion information bits per second, for {WORDS} codewords of {BITS} bits")
    print_table(["Code", "Algorithm", *MODES, f"BCJRDecoder, {MODES[-1]}"])
    for name, polynomials in CODES.items():
        encoder = ConvEncoder(gen_poly=polynomials, terminate=True)
        n = len(polynomials) * (BITS + len(polynomials[0]) - 1)
        llr = np.random.default_rng(0).normal(-2, 2, (WORDS, n))  # the all-zero codeword
        inputs = [backend.convert(llr, "float32")]
        for algorithm in ("map", "maxlog"):  # Sionna's "map" is faster than its "log"
            runs = [(SISOConvDecoder(encoder, algorithm), mode) for mode in MODES]
            runs.append((BCJRDecoder(encoder, hard_out=False, algorithm=algorithm), MODES[-1]))
            rates = [WORDS * BITS / median_seconds(*run, inputs, repeats) / 1e6 for run in runs]
            print_row([name, algorithm, *(f"{rate:.3g}" for rate in rates)])


def receiver(repeats):
    print(f"\nMilliseconds for five passes over {FRAMES} frames of 4×4 16-QAM")
    print_table(["Code", *MODES])
    rng, conv = np.random.default_rng(0), ConvEncoder(gen_poly=CODES["(7,5)"], terminate=True)
    ldpc = LDPC5GDecoder(LDPC5GEncoder(576, 1152), num_iter=6)
    for name, own, slots, engine in [
        ("(7,5), n=1024", SISOConvDecoder(conv, hard_out=True), 256, "auto"),
        ("5G LDPC, n=1152, six rounds", ldpc, 288, "auto"),
        ('The same with `engine="tensor"`', ldpc, 288, "tensor"),
    ]:
        y, h, s = transmit(rng, gaussian(rng, FRAMES * slots, 4, 4), 4, 10).inputs
        inputs = [ops.reshape(y, (FRAMES, slots, 4)), ops.reshape(h, (FRAMES, slots, 4, 4)), s]
        detector = MBDFDetector("bit", "app", 4, "qam", 4)
        layer = IterativeReceiver(detector, own, rng.permutation(4 * slots), 5, engine=engine)
        times = [median_seconds(layer, mode, inputs, repeats) for mode in MODES]
        print_row([name, *(f"{1e3 * t:.0f}" for t in times)])


def main():
    studies = {"decoder": decoder, "receiver": receiver}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", nargs="?", choices=studies, help="both by default")
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()
    for name in [args.study] if args.study else studies:
        studies[name](args.repeats)


if __name__ == "__main__":
    main()
