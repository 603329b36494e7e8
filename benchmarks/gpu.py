"""Both engines, "auto" and Sionna's blocks on this machine's GPU, or on its CPU if it has none.

    python benchmarks/gpu.py [detect] [train] [decode] [pusch] [--scales 1 16] [--modes eager xla]

The inputs start on the device, and the results stay there. Each time is the median of several
calls, and includes the wait for the device. XLA on a GPU cannot run the native engine.
"""

import argparse
import contextlib
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from common import backend, detector, gaussian, print_row, print_table, transmit
from pusch import Slots, tdl_b, transmitter

from sionna_mbdf import fec
from sionna_mbdf.nr import PUSCHReceiver

# isort: split
import keras
from sionna.phy import config, nr
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

ENGINES = ("auto", "native", "tensor")
SIONNA = "Sionna"


class Task(NamedTuple):
    """`build(name)` gives the function of an engine, or of `SIONNA`."""

    title: str
    build: Callable[[str], Callable[..., Any]]
    inputs: list[Any]
    trains: bool = False


def on_device(x: Any) -> Any:
    """A tensor where Sionna computes. TensorFlow has put it there already."""
    return x.to(config.device) if backend.TORCH else x


def detect(scale: int) -> Task:
    """Soft output at 4×4 with 16-QAM, beside LMMSE with max-log demapping."""
    rng, size = np.random.default_rng(1), 1024 * scale

    def build(name: str) -> Any:
        return detector("LMMSE maxlog" if name == SIONNA else f"MBDF engine='{name}'", 4, 4)

    link = transmit(rng, gaussian(rng, size, 4, 4), 4, 15)
    return Task(f"Detecting {size:,} vectors", build, link.inputs)


def train(scale: int) -> Task:
    """A loss on the same detectors, and its gradients for `y`, `h` and β."""
    task = detect(scale)

    def build(name: str) -> Any:
        block = task.build(name)
        if backend.TORCH:  # `wait` takes the gradients, outside the compiled function
            return lambda *inputs: block(*inputs).sigmoid().mean()
        import tensorflow as tf

        def step(y: Any, h: Any, s: Any) -> Any:
            with tf.GradientTape() as tape:
                tape.watch([y, h])
                loss = tf.reduce_mean(tf.sigmoid(block(y, h, s)))
            return tape.gradient(loss, [y, h, *getattr(block, "trainable_variables", ())])

        return step

    return Task(task.title.replace("Detecting", "A training step on"), build, task.inputs, True)


def decode(scale: int) -> Task:
    """The (1000,500) LDPC code at 2.5 dB, with each decoder's default of 20 iterations."""
    rng, size, variance = np.random.default_rng(1), 16 * scale, 10**-0.25
    encoder = LDPC5GEncoder(500, 1000)
    bits = on_device(backend.convert(rng.integers(2, size=(size, 500)), "float32"))
    y = 2 * backend.to_numpy(encoder(bits)) - 1 + variance**0.5 * rng.normal(size=(size, 1000))

    def build(name: str) -> Any:
        return LDPC5GDecoder(encoder) if name == SIONNA else fec.LDPC5GDecoder(encoder, engine=name)

    return Task(
        f"Decoding {size:,} codewords", build, [backend.convert(2 * y / variance, "float32")]
    )


def pusch(scale: int) -> Task:
    """Two users on four antennas and 16 resource blocks at 17 dB, with each receiver's defaults."""

    def build(name: str) -> Any:
        sender = transmitter(2, 16)
        return nr.PUSCHReceiver(sender) if name == SIONNA else PUSCHReceiver(sender, engine=name)

    slots = Slots(transmitter(2, 16), tdl_b(2), scale)
    return Task(f"Receiving {scale} PUSCH slot(s)", build, list(slots.at(17)))


def wait(result: Any, task: Task) -> None:
    """Finish a call: take PyTorch's gradients, and wait until the device is idle."""
    if not backend.TORCH:
        import tensorflow as tf

        tf.test.experimental.sync_devices()
        return
    import torch

    if task.trains:
        result.backward()
    if keras.tree.flatten(result)[0].is_cuda:
        torch.cuda.synchronize(config.device)


def milliseconds(task: Task, name: str, mode: str, seconds: float) -> str:
    """The median time of a call after two that compile, or the name of the error that it gives."""
    inputs, block, times = list(map(on_device, task.inputs)), task.build(name), []
    if backend.TORCH and task.trains:
        inputs[:2] = [x.detach().requires_grad_() for x in inputs[:2]]
    if backend.TORCH:
        import torch

        torch.compiler.reset()  # or it would stop compiling after a few cells
    function = backend.compiled(lambda *x: block(*x), mode, loops=name == SIONNA)
    try:
        while len(times) < 5 or sum(times[2:]) < seconds:
            start = time.perf_counter()
            wait(function(*inputs), task)
            times.append(time.perf_counter() - start)
    except Exception as error:  # such as a lack of memory; the other cells are still of use
        return type(error).__name__
    return f"{1e3 * statistics.median(times[2:]):.2f}"


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (detect, train, decode, pusch)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(tasks)}; by default all")
    parser.add_argument("--scales", type=int, nargs="+", default=[1, 16, 256], help="of the batch")
    parser.add_argument(
        "--modes",
        nargs="+",
        choices=backend.MODES,
        default=backend.MODES,
        help="compiling the tensor engine or Sionna's receiver can take minutes",
    )
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--seconds", type=float, default=1.0, help="to time each cell")
    args, config.seed = parser.parse_args(), 1
    if unknown := set(args.tasks) - set(tasks):
        parser.error(f"unknown task {min(unknown)!r}; choose from {', '.join(tasks)}")
    print(f"Device {backend.current_device()}, {backend.num_threads()} threads for the kernels")
    names = [*args.engines, SIONNA]
    print_table(["Task", "Mode", *(f"{name}, ms" for name in names)])
    for task in (tasks[name](scale) for name in args.tasks or tasks for scale in args.scales):
        with contextlib.nullcontext() if task.trains else backend.no_gradient():
            for mode in args.modes:
                times = [milliseconds(task, name, mode, args.seconds) for name in names]
                print_row([task.title, mode, *times])
