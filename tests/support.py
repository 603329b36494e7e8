"""Seeded test links in plain NumPy, and ways to run a layer on either backend."""

import contextlib
import inspect
from typing import NamedTuple
from unittest import mock

import numpy as np
from sionna.phy.mapping import pam, qam

from sionna_mbdf import backend
from sionna_mbdf.engines import simd
from sionna_mbdf.layers import engine

MODES = ("eager",) if backend.TORCH else backend.MODES
to_numpy = backend.to_numpy


def sionna_properties(block):
    """The names of the public properties that Sionna's classes give to `block`."""
    kinds = [kind for kind in type(block).__mro__ if kind.__module__.startswith("sionna.")]
    members = [x for kind in kinds for x in vars(kind).items()]
    return {name for name, x in members if inspect.isdatadescriptor(x) and name[0] != "_"}


@contextlib.contextmanager
def default_engine(name):
    """Within, engine="auto" means the tensor engine, or the native one wherever that can serve."""
    with mock.patch.object(engine, "_AUTO", name):
        yield


class Draw(NamedTuple):
    y: np.ndarray
    h: np.ndarray
    s: np.ndarray
    bits: np.ndarray
    symbols: np.ndarray
    points: np.ndarray

    @property
    def inputs(self):
        return self.y, self.h, self.s


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def labels(num_bits):
    """The bits [Q,m] of every symbol index."""
    return (np.arange(2**num_bits)[:, None] >> np.arange(num_bits)[::-1]) & 1


def draw(batch=64, antennas=4, streams=4, num_bits=4, snr_db=15, kind="qam", seed=0, **given):
    """A Rayleigh link in complex128 at an SNR per antenna; `h` and `points` may be given."""
    rng = np.random.default_rng(seed)
    points = given.get("points")
    if points is None:
        points = {"qam": qam, "pam": pam}[kind](num_bits, precision="double")
    symbols = rng.integers(len(points), size=(batch, streams))
    h = np.broadcast_to(
        given.get("h", gaussian(rng, batch, antennas, streams)), (batch, antennas, streams)
    ).astype(complex)
    no = streams / 10 ** (snr_db / 10)
    y = (h @ points[symbols][..., None])[..., 0] + np.sqrt(no) * gaussian(rng, batch, antennas)
    s = np.tile(no * np.eye(antennas, dtype=complex), (batch, 1, 1))
    return Draw(y, h, s, labels(num_bits)[symbols], symbols, points)


def gaussian_prior(bits, sigma, seed=0):
    """Consistent Gaussian LLRs with standard deviation `sigma`."""
    noise = np.random.default_rng(seed).normal(size=bits.shape)
    return (2 * bits - 1) * sigma**2 / 2 + sigma * noise


def bit_information(llr, bits):
    signed = np.clip(to_numpy(llr), -20, 20) * (2 * to_numpy(bits) - 1)
    return 1 - np.mean(np.logaddexp(0, -signed)) / np.log(2)


def tensor(x, precision="single"):
    """An array as a tensor of Sionna's real or complex dtype."""
    real, complex_ = (
        ("float32", "complex64") if precision == "single" else ("float64", "complex128")
    )
    return backend.convert(x, complex_ if np.iscomplexobj(x) else real)


def runner(block, mode="eager", precision="single"):
    """A function from arrays to an array that calls a layer or a Sionna block in `mode`."""
    function = backend.compiled(lambda *args: block(*args), mode)
    return lambda *args: to_numpy(function(*(tensor(x, precision) for x in args)))


def gradients(loss, inputs, weights=(), mode="eager", precision="single"):
    """Gradients of `loss(*inputs)` for each input array, then for each Keras variable."""
    tensors = [tensor(x, precision) for x in inputs]
    values = [w.value for w in weights]
    if backend.TORCH:
        import torch

        tensors = [x.requires_grad_() for x in tensors]
        with backend.scope():
            return [to_numpy(g) for g in torch.autograd.grad(loss(*tensors), tensors + values)]
    import tensorflow as tf

    def differentiate(*args):
        with tf.GradientTape() as tape:
            tape.watch(args)
            value = loss(*args)
        return [tf.convert_to_tensor(g) for g in tape.gradient(value, [*args, *values])]

    return [to_numpy(g) for g in backend.compiled(differentiate, mode)(*tensors)]


@simd.kernel
def power(x, count, out):
    """A kernel that takes as long as `count` says."""
    for task in simd.tasks(simd.blocks(x.shape[0])):
        rows = simd.lane_rows(task, x.shape[0])
        base, result = x[rows], simd.var(1.0, "float64")
        for _ in simd.loop(count):
            result *= base
        out[rows] = result
