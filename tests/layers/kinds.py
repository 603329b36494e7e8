"""One small layer of every kind, with inputs for it.

Release 0.1 wrote the files in tests/data/0.1 by running this file, once on each backend.
"""

import pickle
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sionna_mbdf as mbdf

# isort: split
import keras
from sionna.phy.fec.conv import ConvEncoder
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import ResourceGrid

ARGUMENTS = "bit", "app", 2, "qam", 2


class Kind(NamedTuple):
    build: Any  # from β, which layers without one ignore
    inputs: list
    has_beta: bool = True


def _gaussian(*shape):
    parts = np.random.default_rng(shape).normal(size=(2, *shape))
    return (parts[0] + 1j * parts[1]).astype(np.complex64)


def _detector(beta, **options):
    return mbdf.MBDFDetector(*ARGUMENTS, beta=beta, **options)


def _on_grid(kind):
    grid = ResourceGrid(3, 4, 30e3, 1, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0])
    streams = StreamManagement(np.ones((1, 1)), 2)
    return lambda beta: kind("bit", "app", grid, streams, "qam", 2, beta=beta)


def _convolutional():
    return mbdf.SISOConvDecoder(ConvEncoder(rate=1 / 2, constraint_length=3))


def _ldpc():
    return LDPC5GDecoder(LDPC5GEncoder(20, 40), num_iter=2, hard_out=False)


def _baseline(name, method="app", **options):
    kind = getattr(mbdf.baselines, name)
    return Kind(lambda _: kind("bit", method, 2, "qam", 2, **options), FLAT, False)


NOISE = np.tile(np.eye(2, dtype=np.complex64), (3, 1, 1))
FLAT = [_gaussian(3, 2), _gaussian(3, 2, 2), NOISE]
BLOCK = [_gaussian(3, 20, 2), _gaussian(3, 1, 2, 2), NOISE[:, None]]
PACKET = [_gaussian(3, 6, 2), _gaussian(3, 4, 2)]
GRID = [_gaussian(3, 1, 2, 3, 4), _gaussian(3, 1, 2, 1, 2, 3, 4)]
VARIANCES = [np.full((3, 1, 1, 1, 1, 1, 1), 0.1, np.float32), np.ones((3, 1), np.float32)]
PRIOR = _gaussian(3, 1, 2, 16).real

KINDS = {
    "detector": Kind(lambda b: _detector(b, train_noise_scale=True, ordering="vblast"), FLAT),
    "published": Kind(lambda b: mbdf.PublishedMBDFDetector(*ARGUMENTS, beta=b), FLAT),
    "ofdm": Kind(lambda b: _on_grid(mbdf.ofdm.MBDFDetector)(b), GRID + VARIANCES),
    "ofdm_prior": Kind(
        lambda b: _on_grid(mbdf.ofdm.MBDFDetectorWithPrior)(b), [*GRID, PRIOR, *VARIANCES]
    ),
    "iterative_ldpc": Kind(lambda b: mbdf.IterativeReceiver(_detector(b), _ldpc(), None, 2), BLOCK),
    "iterative_conv": Kind(
        lambda b: mbdf.IterativeReceiver(
            _detector(b), _convolutional(), RandomInterleaver(seed=1, keep_state=True), 2
        ),
        BLOCK,
    ),
    "decoder": Kind(lambda _: _convolutional(), [_gaussian(3, 12).real], False),
    "adaptive": Kind(
        lambda b: mbdf.AdaptiveMBDFDetector(*ARGUMENTS, beta=b, forgetting_factor=0.9), PACKET
    ),
    "tracking": Kind(
        lambda b: mbdf.DecisionDirectedDetector(_detector(b), "bit", 2, "qam", 2), PACKET
    ),
    "estimator": Kind(
        lambda _: mbdf.RLSChannelEstimator(forgetting_factor=0.9),
        [_gaussian(3, 4, 3), _gaussian(3, 4, 2)],
        False,
    ),
    "sic": _baseline("SICDetector"),
    "pda": _baseline("PDADetector", num_iterations=2),
    "lattice_linear": _baseline("LRLinearDetector", delta=0.9),
    "lattice_sic": _baseline("LRSICDetector"),
    "sphere": _baseline("SphereDecoder", "maxlog", max_nodes=1000),
    "list_sphere": _baseline("ListSphereDecoder", list_size=4),
}


def model_of(layer, name):
    inputs = [keras.Input(x.shape[1:], dtype=x.dtype.name) for x in KINDS[name].inputs]
    return keras.Model(inputs, layer(*inputs))


def trained(name):
    layer = KINDS[name].build(1.0)
    if KINDS[name].has_beta:
        for weight in layer.weights:
            values = [0.3, 0.8] if weight.name == "theta" else 0.25
            weight.assign(np.resize(values, weight.shape))
    return layer


def assert_same_output(found, expected, name):
    outputs = (keras.tree.flatten(x(*KINDS[name].inputs)) for x in (found, expected))
    for pair in zip(*outputs, strict=True):
        np.testing.assert_allclose(*map(keras.ops.convert_to_numpy, pair), atol=1e-4)


def write(folder):
    torch = sys.modules["torch"] if keras.config.backend() == "torch" else None
    for name in KINDS:
        layer = trained(name)
        model = model_of(layer, name)
        model.save(folder / f"{name}.keras")
        model.save_weights(folder / f"{name}.weights.h5")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(layer))
        if torch and list(layer.parameters()):
            torch.save(layer.state_dict(), folder / f"{name}.pt")
    if torch:
        parent = torch.nn.ModuleDict({"inner": trained("ofdm")})
        torch.save(parent.state_dict(), folder / "parent.pt")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
