"""Throughput of SISOConvDecoder beside Sionna's BCJRDecoder, which returns no coded bits.

python benchmarks/decoder.py [--modes xla graph] [--batch 256] [--bits 510]
"""

import argparse
import time

import numpy as np
from sionna.phy.fec.conv import BCJRDecoder, ConvEncoder

from sionna_mbdf import SISOConvDecoder
from sionna_mbdf.core import backend

CODES = {"(7,5)": ("111", "101"), "(133,171)": ("1011011", "1111001")}


def seconds(function, llr, repeats):
    """The shortest of several runs, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        with backend.no_gradient():
            result = function(llr)
        backend.to_numpy(result[0])
        times.append(time.perf_counter() - start)
    return min(times[1:])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    # torch.compile would unroll the trellis, and TensorFlow's eager loops take seconds.
    default = ["eager"] if backend.TORCH else ["graph", "xla"]
    parser.add_argument("--modes", nargs="+", choices=backend.MODES, default=default)
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--bits", type=int, default=510, help="information bits per codeword")
    parser.add_argument("--repeats", type=int, default=3)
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
            cells = []
            for decoder in decoders:
                function = backend.compiled(lambda llr, d=decoder: d(llr), mode, loops=True)
                cells.append(args.batch * args.bits / seconds(function, llr, args.repeats) / 1e6)
            print(f"| {name} | {mode} | {' | '.join(f'{c:.3g}' for c in cells)} |", flush=True)


if __name__ == "__main__":
    main()
