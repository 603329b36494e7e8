"""Fits the network of `sionna_mbdf/mbdf/blend.py`, and writes its weights beside that file.

    python benchmarks/fit_blend.py [--steps N] [--seed N] [--keep TABLE.npy]

The search does not depend on the weights. So the native engine runs once over a seeded family of
random links and records what the blend is given. A second kernel then gives the loss of a recorded
stream, and the toolkit its gradient. No backend runs.
"""

import argparse
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import random_links as links

from sionna_mbdf.engines import simd
from sionna_mbdf.mbdf import blend, equations
from sionna_mbdf.mbdf.native import detection, vectors
from sionna_mbdf.mbdf.native.weights import Weights
from sionna_mbdf.mbdf.plan import Format, Geometry, Plan, Search

NUM_LINKS, BATCH, RATE = 5000, 4096, 0.015
STREAMS = (2, 2, 3, 3, 4, 4, 4, 4, 4, 4, 5, 6, 8, 8, 8, 12, 16, 16, 24, 32)
MOST_BITS = 8
NUM_FEATURES = blend.NUM_VECTOR_FEATURES + blend.NUM_STREAM_FEATURES + 1
# A row of the table: the features, β, the weight of errors, and then for each bit its weight, the
# list's and the linear probabilities of its wrong and right value, and its prior.
BETA, ERROR_WEIGHT, FIRST_BIT, PER_BIT = NUM_FEATURES, NUM_FEATURES + 1, NUM_FEATURES + 2, 6


class Recorder(detection.Detector):
    """Puts out the features, β and the probabilities in place of their blend."""

    def _blend(self, summary: Any, readout: Any, valid: Any) -> None:
        size, width = summary.list_masses.shape
        readout.output = simd.scratch((size, BETA + 1 + 2 * width), "float32")
        for k in simd.loop(size):
            masses = [
                x[k, i] for x in (summary.list_masses, summary.linear_masses) for i in range(width)
            ]
            features = [*summary.of_vector, *summary.of_stream(k)]
            for i, x in enumerate([*features, self._beta.common(k), *masses]):
                readout.output[k, i] = x


def random_link(rng: np.random.Generator) -> tuple[links.Family, int, float, dict[str, Any]]:
    """Channels, bits per symbol, capacity over rate, and what else is unusual."""
    kind, streams = rng.choice(links.KINDS + links.KINDS[:2]), int(rng.choice(STREAMS))
    num_bits, family = (
        int(rng.choice([2, 4, 4, 4, 6, 6, 8])),
        links.random_family(rng, kind, streams),
    )
    load, case = rng.uniform(*((0.2, 1.5) if rng.random() < 0.9 else (1.5, 2.5))), rng.random()
    options: dict[str, Any] = {}
    if rng.random() < 0.1:  # a β that roughly accounts for a distortion
        doubt = 10 ** rng.uniform(-3.5, -0.5)
        options = {"beta": 1 - doubt, "evm": (doubt * 10 ** rng.uniform(-0.5, 0.3)) ** 0.5}
    if kind == "overloaded":
        return family, num_bits, load, options
    if case < 0.24 and num_bits < 8:
        wrong = (rng.random() < 0.25) * 10 ** rng.uniform(-3, -1.2)
        options |= {"prior": rng.uniform(0.5, 7), "wrong_priors": wrong}
        load = rng.uniform(0.2, 1.2) + (wrong > 0) * rng.random()
    elif 0.24 < case < 0.40:
        if rng.random() < 0.7:  # where the list and the linear estimate differ most
            streams = int(rng.choice([2, 3, 4, 4, 4, 6, 8]))
            family = links.Family("i.i.d.", streams, streams, 0.0, 0.0)
        error = rng.uniform(0.2, 0.55) * (1.5 / (2**num_bits - 1)) ** 0.5
        fault, load = [
            ({"evm": error}, rng.uniform(1.4, 2.6)),
            ({"stale": error / 2}, rng.uniform(1.2, 2.6)),
            ({"understated": 10 ** rng.uniform(0.3, 1.5)}, rng.uniform(1.1, 1.7)),
        ][rng.choice([0, 0, 1, 2, 2, 2])]
        doubt = error**2 * 10 ** rng.uniform(-1.5, 0.3)
        options = fault | ({"beta": 1 - doubt} if rng.random() < 0.3 else {})
    elif 0.40 < case < 0.52 and num_bits in (4, 6):
        options["survivors"] = 32
    elif 0.52 < case < 0.57:
        options["branches"] = int(rng.integers(1, streams))
    elif 0.57 < case < 0.62 and streams <= 8:
        options["ep"] = bool(streams <= 4)
    elif 0.62 < case < 0.65 and num_bits == 4:
        options["candidates"] = 1
    return family, num_bits, load, options


def record(rng: np.random.Generator) -> np.ndarray:
    """The rows of one random link."""
    family, num_bits, load, options = random_link(rng)
    get, streams, antennas = options.get, family.streams, family.antennas
    wrong_model = bool({"evm", "stale", "understated"} & {*options})
    count = 16 * max((1500 if wrong_model and streams < 9 else 600) // (16 * streams), 1)
    h, no = family.draw(rng, count), family.noise_for(rng, load * num_bits)
    symbols = rng.integers(2**num_bits, size=(count, streams))
    x = links.points(num_bits)[symbols] + get("evm", 0) * links.gaussian(rng, count, streams)
    y = np.einsum("nmk,nk->nm", h + get("stale", 0) * links.gaussian(rng, *h.shape), x)
    y = y + no**0.5 * links.gaussian(rng, count, antennas)
    signs, spread = 2.0 * links.labels(symbols, num_bits) - 1, get("prior", 0)
    prior = spread**2 / 2 + spread * rng.normal(size=signs.shape)  # in favour of the right value
    if get("wrong_priors"):
        prior = spread**2 / 2 * np.where(rng.random(signs.shape) < options["wrong_priors"], -1, 1)
    prior, beta, survivors = prior.clip(-20, 20), get("beta", 1.0), get("survivors")
    branches = get("branches", 1 if survivors else streams)
    first = "strongest" if survivors else "weakest"
    search = Search(get("candidates", 9), 1, None, get("ep"), survivors, first)
    plan = Plan(search, Geometry("qam", num_bits), Format(True, True, False, True, None, "float32"))
    rate = equations.THETA_RATE
    theta = np.full(branches, np.log1p((1 - beta) * np.expm1(rate)) / rate, np.float32)
    s = no / get("understated", 1) * np.eye(antennas)
    inputs = [np.ascontiguousarray(x, np.complex64) for x in (y, h, s)]
    inputs += [(prior * signs).astype(np.float32) if spread else None, None]
    out = np.empty((count, streams, BETA + 1 + 4 * num_bits), np.float32)
    weights = Weights(theta, blend=np.zeros(blend.NUM_WEIGHTS, np.float32))
    plan = plan.for_size(antennas, streams, branches)
    vectors.detect(detection.Options(plan, weights, np.int64(branches)), inputs, out, 1)

    masses = out[..., BETA + 1 :].reshape(count, streams, 2, num_bits, 2)
    masses = np.where(signs[:, :, None, :, None] > 0, masses, masses[..., ::-1])
    # Links with few errors count more, since those are the ones that get used.
    uncertainty = np.mean(np.minimum(-np.log(masses[..., 1].mean(2) + 1e-30), 3))
    weight = (
        600 / symbols.size / num_bits / (uncertainty + 0.02) ** 0.5 * (0.5 if wrong_model else 1)
    )
    columns = [signs * 0 + weight, *masses.transpose(2, 4, 0, 1, 3).reshape(4, *signs.shape)]
    bits = np.stack([*columns, prior], -1)
    bits = np.pad(bits, [(0, 0), (0, 0), (0, MOST_BITS - num_bits), (0, 0)])
    errors = 1.5 if "evm" in options else 3.0 if "understated" in options else 0.0
    parts = out[..., : BETA + 1], np.full((count, streams), errors), bits
    return np.concatenate([x.reshape(symbols.size, -1) for x in parts], 1, dtype=np.float32)


def softplus(x: simd.Value) -> simd.Value:
    """log(1 + eˣ)."""
    return simd.maximum(x, 0.0) + simd.log(1.0 + simd.exp(-abs(x)))


@simd.kernel
def losses(table: simd.Array, weights: simd.Array, out: simd.Array) -> None:
    """For each row: the cross-entropy of its a-posteriori LLRs, and a smooth count of errors."""
    for task in simd.tasks(simd.blocks(table.shape[0])):
        rows = simd.lane_rows(task, table.shape[0])
        row, loss = table[rows], simd.var(0.0, "float32")
        features = [row[i] for i in range(NUM_FEATURES)]
        shared = blend.vector_context(features[: blend.NUM_VECTOR_FEATURES], weights)
        shares = blend.blend_weights(
            features[blend.NUM_VECTOR_FEATURES :], shared, weights, row[BETA]
        )
        for start in simd.loop(FIRST_BIT, table.shape[1], PER_BIT):
            weight, *masses, prior = (row[start + i] for i in range(PER_BIT))
            wrong, right = (simd.log(shares.mix(*masses[i::2]) + 1e-30) for i in range(2))
            llr = simd.clip(shares.correct(right - wrong - prior, prior), -30.0, 30.0)
            error = 1.0 / (1.0 + simd.exp(simd.clip((right - wrong) * 4.0, -30.0, 30.0)))
            loss += (softplus(-llr - prior) + error * row[ERROR_WEIGHT]) * weight
        out[rows] = loss


def fit(table: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
    """Adam, with a rate that rises and then falls to zero."""
    draws = [rng.uniform(-1, 1, shape).ravel() / shape[1] ** 0.5 for shape in blend.LAYERS]
    weights = np.concatenate(draws).astype(np.float32)
    gradient, mean, square = (np.zeros_like(weights) for _ in range(3))
    backward, upstream = simd.gradient_of(losses), np.full(BATCH, 1 / BATCH, np.float32)
    for step, start in enumerate(rng.integers(len(table) - BATCH, size=steps), 1):
        backward([table[start : start + BATCH], weights], [upstream], [None, gradient])
        gradient *= min(1, 0.3 / np.linalg.norm(gradient))
        mean += 0.1 * (gradient - mean)
        square += max(0.002, 1 / step) * (gradient**2 - square)
        rate = RATE * min(step / 300, np.cos(np.pi / 2 * step / steps) ** 2)
        weights -= rate * mean / (square**0.5 + 1e-9)
    return weights


def main() -> None:
    """Record, fit and write."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=80000)
    parser.add_argument("--seed", type=int, default=3, help="of the first weights and the batches")
    parser.add_argument("--keep", type=Path, help="holds the recorded table from run to run")
    arguments = parser.parse_args()
    if arguments.keep and arguments.keep.exists():
        table = np.load(arguments.keep)
    else:
        rng = np.random.default_rng(1)
        with mock.patch.object(detection, "Detector", Recorder):
            table = np.concatenate([record(rng) for _ in range(NUM_LINKS)])
        table = table[rng.permutation(len(table))]
        if arguments.keep:
            np.save(arguments.keep, table)
    weights, found = (
        fit(table, arguments.steps, np.random.default_rng(arguments.seed)),
        np.empty(len(table), "f"),
    )
    losses(table, weights, found)
    print(f"Mean loss over {len(table):,} streams of {NUM_LINKS:,} links: {found.mean():.5f}")
    np.savetxt(blend.WEIGHTS_FILE, weights, "%.6g", header="Written by benchmarks/fit_blend.py")


if __name__ == "__main__":
    main()
