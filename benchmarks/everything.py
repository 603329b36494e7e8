"""The speed of every feature beside Sionna's counterpart, as a Markdown table.

    python benchmarks/everything.py [ROW ...] [--only call|step] [--size N] [--times] [--all-modes]

Each feature runs on a tiny, a usual and a ten times larger input, in a call and in a training step.
A figure is the time of Sionna's fastest mode over that of our slowest, so above 1 we are faster.
Run it on an idle machine.

Some modes run only with --all-modes:

- Sionna's eager mode on TensorFlow, and graph mode or XLA where a row omits it as the
  slower one on large inputs.
- Sionna under `torch.compile`, which takes minutes over a decoder and lacks complex kernels.
- Our compiled steps through the channel estimators, which take minutes to compile.
"""

import argparse
import contextlib
import functools
import io
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from common import backend, gaussian, print_row, print_table, transmit
from keras import ops

import sionna_mbdf
from sionna_mbdf import baselines, cli, fec, studies
from sionna_mbdf.backend import to_numpy
from sionna_mbdf.nr import PUSCHReceiver

# isort: split
from sionna.phy import channel, config, mapping, mimo, nr, ofdm, utils
from sionna.phy.fec import conv, ldpc

if backend.TORCH:
    import torch
else:
    import tensorflow as tf

    tf.get_logger().setLevel("ERROR")  # it takes each new comparison for needless retracing

ROUNDS = 3  # in which the functions of a comparison take turns
TURN_SECONDS = 0.04  # the least time of a turn
ENOUGH_SECONDS = 0.25  # after which a function gets no further turn
QAM = "qam", 4
NO = 0.05  # the noise variance on a resource grid

Times = dict[tuple[str, str], float]  # seconds by side, "ours" or "Sionna", and mode


class Contest(NamedTuple):
    """Two blocks for the same `inputs`. A step differentiates the first `num_watched` of those."""

    inputs: Sequence[Any]
    ours: Any
    make_theirs: Callable[[], Any]  # some of Sionna's blocks cannot serve two graphs
    num_watched: int = 1
    needs_autograph: bool = False  # Sionna's block does, which is slow to trace


class Feature(NamedTuple):
    """A row of the table. `build(size, training)` gives its `Contest`."""

    title: str
    counterpart: str
    usual_size: int
    unit: str
    build: Callable[[int, bool], Contest]
    peer_modes: Sequence[str] = ("graph", "xla")  # on TensorFlow
    has_gradient: bool = True
    step_compiles_slowly: bool = False  # ours, which then runs only eagerly without --all-modes


class Command(NamedTuple):
    """A row for a whole program. `ours(size)` and `theirs(size, mode)` run it from its start."""

    title: str
    counterpart: str
    usual_size: int
    unit: str
    column: str
    ours: Callable[[int], Any]
    theirs: Callable[[int, str], Any]
    peer_modes: Sequence[str] = ("graph",)  # XLA takes longer to compile than it saves here


def tensor(x: Any) -> Any:
    """An array as a tensor of single precision."""
    return backend.convert(x, "complex64" if np.iscomplexobj(x) else "float32")


def lmmse(num_bits: int = 4) -> Any:
    """Sionna's cheapest soft detector."""
    return mimo.LinearDetector("lmmse", "bit", "maxlog", "qam", num_bits)


# Detectors


def detection(
    kind: Any,
    streams: int,
    antennas: int,
    make_theirs: Callable[[], Any] = lmmse,
    num_bits: int = 4,
    method: str = "app",
    with_prior: bool = False,
    **options: Any,
) -> Callable[[int, bool], Contest]:
    """Vectors that each have their own Rayleigh channel, at 15 dB."""

    def build(size: int, training: bool) -> Contest:
        rng = np.random.default_rng(0)
        inputs, bits = transmit(rng, gaussian(rng, size, antennas, streams), num_bits, 15)
        inputs += [tensor(rng.normal(4 * bits - 2, 2))] * with_prior
        ours = kind("bit", method, streams, "qam", num_bits, **options)
        return Contest(inputs, ours, make_theirs, num_watched=2)

    return build


def adaptive(size: int, training: bool) -> Contest:
    """Packets of 120 vectors at 3×5, of which 12 are orthogonal pilots."""
    rng, count = np.random.default_rng(0), 12
    x = mapping.qam(4)[rng.integers(16, size=(size, 120, 3))]
    x[:, :count] = np.fft.fft(np.eye(count))[:, :3]
    y = x @ gaussian(rng, size, 3, 5) + NO**0.5 * gaussian(rng, size, 120, 5)

    def make_theirs() -> Any:
        detector, s = lmmse(), tensor(NO * np.eye(5, dtype=complex))

        def least_squares_and_lmmse(y: Any, pilots: Any) -> Any:
            h = ops.einsum("btm,btk->bmk", y[:, :count], ops.conj(pilots)) / count
            return detector(y[:, count:], ops.repeat(h[:, None], 120 - count, 1), s)

        return least_squares_and_lmmse

    ours = sionna_mbdf.AdaptiveMBDFDetector("bit", "app", 3, *QAM)
    return Contest([tensor(y), tensor(x[:, :count])], ours, make_theirs)


# Resource grids


@functools.cache
def resource_grid() -> Any:
    """Three users on three resource blocks."""
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    return ofdm.ResourceGrid(14, 36, 30e3, 3, **pilots)


def through_channel(x: Any, antennas: int, no: float) -> tuple[Any, Any]:
    """`y` and `h` for the grids `x`, with four paths that are up to 1 µs apart."""
    rng, x = np.random.default_rng(0), to_numpy(x)
    waves = np.exp(-2j * np.pi * np.outer(np.linspace(0, 0.03, 4), np.arange(x.shape[-1])))
    h = gaussian(rng, len(x), 1, antennas, *x.shape[1:3], 1, 4) @ waves / 2
    y = (h * x[:, None, None]).sum((3, 4))
    return tensor(y + no**0.5 * gaussian(rng, *y.shape)), tensor(h.repeat(x.shape[-2], -2))


def slots(size: int) -> tuple[Any, Any]:
    """`y` and `h` of 16-QAM on `resource_grid`, at five antennas."""
    grid = resource_grid()
    x = mapping.QAMSource(4)([size, 3, 1, int(grid.num_data_symbols)])
    return through_channel(ofdm.ResourceGridMapper(grid)(x), 5, NO)


def grid_detection(size: int, training: bool) -> Contest:
    """With an error variance for each channel coefficient."""
    (y, h), layout = slots(size), (resource_grid(), mimo.StreamManagement(np.ones((1, 3)), 1))
    inputs = y, h, tensor(np.full(h.shape, NO / 10)), tensor(NO)
    ours = sionna_mbdf.ofdm.MBDFDetector("bit", "app", *layout, *QAM)
    theirs = functools.partial(ofdm.LinearDetector, "lmmse", "bit", "maxlog", *layout, *QAM)
    return Contest(inputs, ours, theirs, num_watched=2)


def estimation(make_ours: Callable[[Any], Any]) -> Callable[[int, bool], Contest]:
    """From `y` to the channel estimate."""

    def build(size: int, training: bool) -> Contest:
        grid = resource_grid()
        theirs = functools.partial(ofdm.LSChannelEstimator, grid, "lin")
        return Contest([slots(size)[0], tensor(NO)], make_ours(grid), theirs)

    return build


def with_adaptive_interpolator(grid: Any) -> Any:
    """Sionna's estimator around our interpolator."""
    return ofdm.LSChannelEstimator(grid, interpolator=sionna_mbdf.ofdm.AdaptiveInterpolator(grid))


def pusch_transmitter() -> Any:
    """Two users with MCS 12 on six resource blocks."""
    users = [nr.PUSCHConfig(n_size_bwp=6, n_rnti=1 + i) for i in range(2)]
    for port, user in enumerate(users):
        user.tb.mcs_index, user.dmrs.dmrs_port_set = 12, [2 * port]
    return nr.PUSCHTransmitter(users)


def pusch(size: int, training: bool) -> Contest:
    """Slots that decode, on four antennas."""
    y, _ = through_channel(pusch_transmitter()(size)[0], 4, NO)
    ours = PUSCHReceiver(pusch_transmitter())
    return Contest(
        [y, tensor(NO)], ours, lambda: nr.PUSCHReceiver(pusch_transmitter()), needs_autograph=True
    )


# Decoders


def awgn_llrs(encoder: Any, shape: Sequence[int], variance: float) -> Any:
    """The LLRs of random codewords after BPSK and noise."""
    rng = np.random.default_rng(0)
    signs = 2 * to_numpy(encoder(tensor(rng.integers(2, size=shape)))) - 1
    return tensor(2 / variance * rng.normal(signs, variance**0.5))


def ldpc_decoding(size: int, training: bool) -> Contest:
    """In the waterfall. A call has the defaults, and a step six iterations without early stop."""
    encoder = ldpc.LDPC5GEncoder(400, 700)
    options = {"hard_out": False, "num_iter": 6} if training else {}
    ours = fec.LDPC5GDecoder(encoder, early_stop=not training, **options)
    theirs = functools.partial(ldpc.LDPC5GDecoder, encoder, **options)
    return Contest([awgn_llrs(encoder, (size, 400), 0.55)], ours, theirs)


def transport_decoding(size: int, training: bool) -> Contest:
    """Transport blocks of 1,544 bits in the waterfall."""
    encoder = functools.partial(nr.TBEncoder, 1544, 2800, 0.54, 4)
    sender = encoder()
    llr = awgn_llrs(sender, (size, 1, int(sender.k)), 0.6)
    return Contest([llr], fec.TBDecoder(encoder()), lambda: nr.TBDecoder(encoder()))


def trellis_decoding(size: int, training: bool) -> Contest:
    """Codewords of 90 bits in the code with 16 states. "map" is Sionna's fastest exact rule."""
    encoder = conv.ConvEncoder(rate=1 / 2, constraint_length=5, terminate=True)
    theirs = functools.partial(conv.BCJRDecoder, encoder, hard_out=False, algorithm="map")
    llr = awgn_llrs(encoder, (size, 90), 0.6)
    return Contest([llr], sionna_mbdf.SISOConvDecoder(encoder), theirs, needs_autograph=True)


def iterating(size: int, training: bool) -> Contest:
    """Two passes at 3×5 with a codeword on each stream, and four decoder iterations in each."""
    rng, encoder, no = np.random.default_rng(0), ldpc.LDPC5GEncoder(200, 400), 0.6
    words = encoder(tensor(rng.integers(2, size=(size, 3, 200))))
    x, h = to_numpy(mapping.Mapper(*QAM)(words)), gaussian(rng, size, 100, 5, 3)
    y = np.einsum("btmk,bkt->btm", h, x) + no**0.5 * gaussian(rng, size, 100, 5)
    options = {"num_iter": 4, "hard_out": False}

    def make_theirs() -> Any:
        first, second = lmmse(), mimo.MMSEPICDetector("bit", "maxlog", 1, *QAM)
        inner = ldpc.LDPC5GDecoder(encoder, return_infobits=False, **options)
        last = ldpc.LDPC5GDecoder(encoder, **options)

        def codewords(llr: Any) -> Any:
            return ops.reshape(ops.swapaxes(llr, 1, 2), (size, 3, 400))

        def two_passes(y: Any, h: Any, s: Any) -> Any:
            prior = ops.reshape(inner(codewords(first(y, h, s))), (size, 3, 100, 4))
            return last(codewords(second(y, h, s, ops.swapaxes(prior, 1, 2))))

        return two_passes

    detector = sionna_mbdf.MBDFDetector("bit", "app", 3, *QAM)
    decoder = fec.LDPC5GDecoder(encoder, early_stop=not training, **options)
    ours = sionna_mbdf.IterativeReceiver(detector, decoder, num_iter=2)
    inputs = [tensor(x) for x in (y, h, no * np.eye(5, dtype=complex))]
    return Contest(inputs, ours, make_theirs, num_watched=2)


# Commands


def our_comparison(batches: int) -> None:
    """4×4 16-QAM with LDPC at rate 3/4, in batches of 32 codewords."""
    limits = {"min_errors": None, "max_batches": batches, "batch_size": 32}
    studies.compare(["mbdf"], [16], timing=False, progress=False, **limits)


def their_comparison(batches: int, mode: str) -> None:
    """The same link from Sionna's blocks."""
    encoder, source = ldpc.LDPC5GEncoder(864, 1152), mapping.BinarySource()
    mapper, fading = mapping.Mapper(*QAM), channel.FlatFadingChannel(4, 4, return_channel=True)
    detector, decoder, no = lmmse(), ldpc.LDPC5GDecoder(encoder), 4 / 10**1.6
    s = tensor(no * np.eye(4, dtype=complex))

    def link(batch_size: int, ebno_db: Any) -> Any:
        bits = source([32, 864])
        y, h = fading(ops.reshape(mapper(encoder(bits)), (-1, 4)), no)
        return bits, decoder(ops.reshape(detector(y, h, s), (32, 1152)))

    utils.sim_ber(backend.compiled(link, mode), [16.0], 32, batches, verbose=False)


def our_training(steps: int) -> None:
    """The command on its default link, with its validation, its test and its figure."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        flags = f"train --steps {steps} --test-batches 1 --peers --quiet --output"
        sys.argv[1:] = *flags.split(), folder
        cli.main()


def their_training(steps: int, mode: str) -> None:
    """A bare loop on the same link: Adam learns a factor on the noise that LMMSE assumes."""
    source, detector = mapping.QAMSource(4, return_bits=True), lmmse()
    fading, no = channel.FlatFadingChannel(4, 4, return_channel=True), 4e-3
    if backend.TORCH:
        scale = torch.zeros((), requires_grad=True)
        optimizer = torch.optim.Adam([scale], 0.02)
    else:
        scale, optimizer = tf.Variable(0.0), tf.keras.optimizers.Adam(0.02)

    def loss() -> Any:
        x, bits = source([4096, 4])
        y, h = fading(x + utils.complex_normal([4096, 4], 0.125**2), no)
        llr = detector(y, h, backend.join(no * ops.exp(scale) * ops.eye(4), ops.zeros((4, 4))))
        return ops.mean(ops.softplus(llr * (1 - 2 * ops.reshape(bits, llr.shape))))

    def step() -> None:
        if backend.TORCH:
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
        else:
            with tf.GradientTape() as tape:
                value = loss()
            optimizer.apply(tape.gradient(value, [scale]), [scale])

    run = backend.compiled(step, mode)
    for _ in range(steps):
        run()


MBDF = sionna_mbdf.MBDFDetector
XLA, GRAPH = ["xla"], ["graph"]
# fmt: off
ROWS: dict[str, Feature | Command] = {
    "4x4": Feature("MBDF, 4×4", "LMMSE", 3000, "vectors", detection(MBDF, 4, 4), XLA),
    "8x8": Feature("MBDF, 8×8", "LMMSE", 1500, "vectors", detection(MBDF, 8, 8), GRAPH),
    "4on16": Feature("MBDF, 4 on 16", "LMMSE", 1500, "vectors", detection(MBDF, 4, 16), GRAPH),
    "20x20": Feature("MBDF, 20×20", "LMMSE", 100, "vectors", detection(MBDF, 20, 20), GRAPH),
    "prior": Feature("MBDF with a prior, 3 on 5, 64-QAM", "MMSE-PIC", 500, "vectors",
        detection(MBDF, 3, 5, lambda: mimo.MMSEPICDetector("bit", "maxlog", 1, "qam", 6), 6,
                  with_prior=True), XLA),
    "published": Feature("Published MBDF, 5 on 6", "LMMSE", 900, "vectors",
        detection(sionna_mbdf.PublishedMBDFDetector, 5, 6), GRAPH),
    "qrdm": Feature("QRD-M(12), 5 on 6", "K-Best(12)", 300, "vectors",
        detection(baselines.QRDMDetector, 5, 6, lambda: mimo.KBestDetector("bit", 5, 12, *QAM),
                  num_survivors=12), XLA, has_gradient=False),
    "sphere": Feature("Sphere decoder, 3×3", "ML", 100, "vectors",
        detection(baselines.SphereDecoder, 3, 3,
                  lambda: mimo.MaximumLikelihoodDetector("bit", "maxlog", 3, *QAM),
                  method="maxlog"), XLA, has_gradient=False),
    "adaptive": Feature("Adaptive MBDF, 3 on 5", "LS, LMMSE", 10, "packets", adaptive, XLA),
    "grid": Feature("MBDF on a grid, 3 on 5", "LMMSE", 3, "slots", grid_detection),
    "interpolator": Feature("`AdaptiveInterpolator`", "Linear", 7, "slots",
        estimation(with_adaptive_interpolator), XLA, step_compiles_slowly=True),
    "estimator": Feature("`AdaptiveEstimator`", "LS, linear", 7, "slots",
        estimation(sionna_mbdf.ofdm.AdaptiveEstimator), XLA, step_compiles_slowly=True),
    "ldpc": Feature("`LDPC5GDecoder`", "The same", 20, "codewords", ldpc_decoding, XLA),
    "transport": Feature("`TBDecoder`", "The same", 5, "blocks", transport_decoding, XLA,
        has_gradient=False),
    "bcjr": Feature("`SISOConvDecoder`", "BCJR", 70, "codewords", trellis_decoding, XLA),
    "iterative": Feature("`IterativeReceiver`", "LMMSE, MMSE-PIC, LDPC", 5, "frames", iterating,
        XLA),
    "pusch": Feature("`PUSCHReceiver`", "The same", 3, "slots", pusch, XLA, has_gradient=False),
    "compare": Command("`compare`", "`sim_ber` with LMMSE", 4, "batches", "call",
        our_comparison, their_comparison),
    "train": Command("`train`", "Adam with LMMSE", 10, "steps", "step",
        our_training, their_training),
}
# fmt: on


# Timing


def call_of(block: Any, contest: Contest, mode: str) -> Callable[[], Any]:
    """A call without gradients, until its first output is on the host."""
    function = backend.compiled(
        lambda *x: block(*x), mode, contest.needs_autograph and block is not contest.ours
    )

    def call() -> None:
        with backend.no_gradient():
            to_numpy(first_output(function(*contest.inputs)))

    return call


def first_output(result: Any) -> Any:
    """The bits, the LLRs or the channel estimate."""
    return result[0] if isinstance(result, list | tuple) else result


def step_of(block: Any, contest: Contest, mode: str) -> Callable[[], Any]:
    """A loss on the first output, and its gradients for the watched inputs and the weights."""
    watched, rest = contest.inputs[: contest.num_watched], contest.inputs[contest.num_watched :]
    weights = [w.value for w in getattr(block, "trainable_weights", ())]
    if backend.TORCH:
        function = backend.compiled(lambda *x: block(*x), mode)
        leaves = [x.detach().requires_grad_() for x in watched]

        def step() -> None:
            output = first_output(function(*leaves, *rest)).real
            torch.autograd.grad(torch.nn.functional.softplus(output).mean(), leaves + weights)

        return step

    def gradients(watched: Any, rest: Any) -> Any:
        with tf.GradientTape() as tape:
            tape.watch(watched)
            output = tf.math.real(first_output(block(*watched, *rest)))
            loss = tf.reduce_mean(tf.nn.softplus(output))
        return tape.gradient(loss, [*watched, *weights])

    function = backend.compiled(
        gradients, mode, contest.needs_autograph and block is not contest.ours
    )
    return lambda: to_numpy(function(watched, rest)[0])


def seconds(function: Callable[[], Any]) -> float:
    """The wall time of one run."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def in_turns(functions: dict[Any, Callable[[], Any]]) -> Times:
    """The median time of each. They take turns, so that a slow moment hits all alike."""
    times: dict[Any, list[float]] = {key: [] for key in functions}
    for _ in range(ROUNDS):
        for key, function in functions.items():
            end = sum(times[key]) + TURN_SECONDS
            while sum(times[key]) < min(end, ENOUGH_SECONDS):
                times[key].append(seconds(function))
    return {key: statistics.median(own) for key, own in times.items()}


def time_command(row: Command, sizes: Sequence[int], peer_modes: Sequence[str]) -> list[Times]:
    """One run at each size, with all that it builds and traces."""
    row.ours(1)  # compiles the kernels, which a machine does once
    return [
        {("ours", "default"): seconds(functools.partial(row.ours, size))}
        | {("Sionna", m): seconds(functools.partial(row.theirs, size, m)) for m in peer_modes}
        for size in sizes
    ]


def time_feature(
    row: Feature,
    sizes: Sequence[int],
    our_modes: Sequence[str],
    peer_modes: Sequence[str],
    training: bool,
) -> list[Times]:
    """Every mode at each size, once all have been compiled."""
    wrap, runs = step_of if training else call_of, []
    for size in sizes:
        contest = row.build(size, training)
        runs.append({("ours", mode): wrap(contest.ours, contest, mode) for mode in our_modes})
        runs[-1] |= {("Sionna", m): wrap(contest.make_theirs(), contest, m) for m in peer_modes}
    if backend.TORCH:
        times = []
        for functions in runs:
            torch.compiler.reset()  # or PyTorch would stop compiling after a few sizes
            run_each(functions)
            times.append(in_turns(functions))
        return times
    with ThreadPoolExecutor(len(sizes)) as threads:  # most of this benchmark's time is XLA's
        list(threads.map(run_each, runs))
    return [in_turns(functions) for functions in runs]


def run_each(functions: dict[Any, Callable[[], Any]]) -> None:
    """The first calls, which compile."""
    for function in functions.values():
        function()


def cell(row: Feature | Command, column: str, options: argparse.Namespace) -> str:
    """The ratios at the three sizes, in bold where we lose, and our time at the usual size."""
    training = column == "step"
    applies = row.column == column if isinstance(row, Command) else row.has_gradient or not training
    if not applies or options.only not in (None, column):
        return ""
    config.seed, sizes = 1, (1, row.usual_size, 10 * row.usual_size)
    modes = backend.MODES if options.all_modes else ["eager"] if backend.TORCH else row.peer_modes
    if isinstance(row, Command):
        results = time_command(row, sizes, modes)
    else:
        only_eagerly = training and row.step_compiles_slowly and not options.all_modes
        results = time_feature(
            row, sizes, ["eager"] if only_eagerly else backend.MODES, modes, training
        )
    ratios, our_times = [], []
    for size, times in zip(sizes, results, strict=True):
        our_times.append(max(t for (side, _), t in times.items() if side == "ours"))
        ratio = min(t for (side, _), t in times.items() if side == "Sionna") / our_times[-1]
        text = f"{ratio:.0f}" if ratio > 9.9 else f"{ratio:#.2g}"
        ratios.append(f"**{text}**" if float(text) < 1 else text)
        if options.times:
            listed = ", ".join(f"{side} {mode} {1e3 * t:.2f}" for (side, mode), t in times.items())
            print(f"{row.title}, {column} of {size}, ms: {listed}", file=sys.stderr)
    return f"{' / '.join(ratios)} ({1e3 * our_times[1]:,.1f})"


def main() -> None:
    """Print the chosen rows."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}")
    parser.add_argument("--only", choices=["call", "step"], help="time one column")
    parser.add_argument("--size", type=int, help="the usual size, in place of each row's own")
    parser.add_argument("--times", action="store_true", help="print each mode's time on stderr")
    parser.add_argument("--all-modes", action="store_true", help="run the modes that take long too")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"a row must be one of {', '.join(ROWS)}, got {unknown.pop()!r}")
    columns = [f"{x}: tiny / usual / large (our ms)" for x in ("Call", "Step")]
    print_table(["Feature", "Sionna's", "Usual size", *columns])
    for row in (ROWS[name] for name in options.rows or ROWS):
        row = row._replace(usual_size=options.size or row.usual_size)
        cells = [cell(row, column, options) for column in ("call", "step")]
        print_row([row.title, row.counterpart, f"{row.usual_size:,} {row.unit}", *cells])


if __name__ == "__main__":
    main()
