"""Throughput of SISOConvDecoder beside Sionna's BCJRDecoder, which returns no coded bits.

python benchmarks/decoder.py [--modes xla graph] [--batch 256] [--bits 510]
"""

import argparse

import numpy as np
from common import seconds
from sionna.phy.fec.conv import BCJRDecoder, ConvEncoder

from sionna_mbdf import SISOConvDecoder, backend

CODES = {"(7,5)": ("111", "101"), "(133,171)": ("1011011", "1111001")}


def median_seconds(functions, llr, repeats):
    """Each function's median time. They take turns, after a round that compiles."""
    # Indexing outside the compiled function keeps the coded bits in the work that is timed.
    calls = [lambda x, f=f: f(x)[0] for f in functions]
    with backend.no_gradient():
        times = [[seconds(call, [llr]) for call in calls] for _ in range(repeats + 1)]
    return np.median(times[1:], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    # torch.compile would unroll the trellis, and TensorFlow's eager loops take seconds.
    default = ["eager"] if backend.TORCH else ["graph", "xla"]
    parser.add_argument("--modes", nargs="+", choices=backend.MODES, default=default)
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--bits", type=int, default=510, help="information bits per codeword")
    parser.add_argument("--repeats", type=int, default=30)
    args = parser.parse_args()

    print("Million information bits per second\n")
    print("| Code | Mode | Ours log | Sionna map | Sionna log | Ours maxlog | Sionna maxlog |")
    print("|---|---|---|---|---|---|---|")
    for name, polynomials in CODES.items():
        encoder = ConvEncoder(gen_poly=polynomials, terminate=True)
        n = len(polynomials) * (args.bits + len(polynomials[0]) - 1)
        llr = np.random.default_rng(0).normal(-2, 2, (args.batch, n))  # the all-zero codeword
        llr = backend.convert(llr, "float32")
        for mode in args.modes:
            decoders = [
                SISOConvDecoder(encoder),
                BCJRDecoder(encoder, hard_out=False, algorithm="map"),
                BCJRDecoder(encoder, hard_out=False, algorithm="log"),
                SISOConvDecoder(encoder, "maxlog"),
                BCJRDecoder(encoder, hard_out=False, algorithm="maxlog"),
            ]
            functions = [backend.compiled(lambda x, d=d: d(x), mode, loops=True) for d in decoders]
            cells = args.batch * args.bits / median_seconds(functions, llr, args.repeats) / 1e6
            print(f"| {name} | {mode} | {' | '.join(f'{c:.3g}' for c in cells)} |", flush=True)


if __name__ == "__main__":
    main()
