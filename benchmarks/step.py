"""A training step beside that of Sionna's LMMSE: the loss, and its gradients for y, h and β.

python benchmarks/step.py [speed] [iterations] [memory] [start]
"""

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common import backend, detector, print_row, print_table
from keras import ops
from speed import PEER_MODES, Case, compare, inputs_for, measure

from sionna_mbdf import IterativeReceiver, SISOConvDecoder

# isort: split
from sionna.phy.fec.conv import ConvEncoder

VECTORS = 4096


def step(name: str, streams: int) -> Callable[..., Any]:
    """The step of a detector for 16-QAM."""
    return step_of(detector(name, streams, 4))


def step_of(block: Any) -> Callable[..., Any]:
    """A block's step. On PyTorch it returns the loss, whose backward pass `speed` times too."""
    if backend.TORCH:
        import torch

        def loss(y: Any, h: Any, s: Any) -> Any:
            return torch.nn.functional.softplus(block(y, h, s)).mean()

        return loss
    import tensorflow as tf

    def gradients(y: Any, h: Any, s: Any) -> Any:
        with tf.GradientTape() as tape:
            tape.watch([y, h])
            value = tf.reduce_mean(tf.nn.softplus(block(y, h, s)))
        weights = [w.value for w in getattr(block, "trainable_variables", ())]
        return tape.gradient(value, [y, h, *weights])

    return gradients


def watched(antennas: int, streams: int, batch: tuple[int, ...] = (VECTORS,)) -> list[Any]:
    """Inputs of which y and h get a gradient."""
    y, h, s = inputs_for(antennas, streams, size=math.prod(batch))
    y, h = (ops.reshape(x, (*batch, *x.shape[1:])) for x in (y, h))
    return [y.requires_grad_(), h.requires_grad_(), s] if backend.TORCH else [y, h, s]


def speed() -> None:
    """Our slowest mode against the fastest of LMMSE."""
    for antennas, streams, name in [
        (4, 4, "MBDF"),
        (8, 8, "MBDF"),
        (16, 8, "MBDF"),
        (16, 16, "MBDF num_survivors=32"),
    ]:
        inputs = watched(antennas, streams)
        cases = [Case(name, step(name, streams), inputs)]
        cases.append(Case("LMMSE maxlog", step("LMMSE maxlog", streams), inputs, PEER_MODES))
        compare(f"{streams} on {antennas}", cases, rounds=9)


def iterations() -> None:
    """Five iterations with the (7,5) code at 4×4, and a codeword on each stream of 128 vectors."""
    decoder = SISOConvDecoder(ConvEncoder(gen_poly=("111", "101"), terminate=True), hard_out=False)
    block = IterativeReceiver(detector("MBDF", 4, 4), decoder, num_iter=5)
    measure("Five iterations", [Case("MBDF", step_of(block), watched(4, 4, (VECTORS // 128, 128)))])


def memory() -> None:
    """A large batch."""
    measure(
        "8×8, 25,600 vectors", [Case("MBDF", step("MBDF", 8), watched(8, 8, (25600,)))], rounds=1
    )


def start() -> None:
    """The first step of a new process: with an empty cache, and then in each mode."""
    script = (
        "from common import seconds\nfrom step import *\n"
        "print(seconds(backend.compiled(step('MBDF', 4), '{}'), watched(4, 4)))"
    )
    print_table(["Mode", "Compiles", "First step, s"])
    with tempfile.TemporaryDirectory() as cache:
        for mode in ("eager", *backend.MODES):
            done = subprocess.run(
                [sys.executable, "-c", script.format(mode)],
                cwd=Path(__file__).parent,
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                capture_output=True,
                text=True,
                check=True,
            )
            print_row([mode, "compiling" in done.stderr, f"{float(done.stdout):.2f}"])


if __name__ == "__main__":
    sections = {"speed": speed, "iterations": iterations, "memory": memory, "start": start}
    for section in sys.argv[1:] or sections:
        sections[section]()
