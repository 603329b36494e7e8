"""Seeded coded links, and an iterative receiver written out as a plain loop."""

from types import SimpleNamespace

import numpy as np
from sionna.phy import mimo
from sionna.phy.fec.conv import ConvEncoder
from sionna.phy.fec.interleaving import Deinterleaver
from sionna.phy.mapping import Mapper
from support import gaussian, runner, tensor, to_numpy

from sionna_mbdf import IterativeReceiver, backend

# isort: split
import keras

QPSK = "bit", "app", 2, "qam", 2


def conv(**options):
    return ConvEncoder(gen_poly=("111", "101"), terminate=True, **options)


def pic():
    return mimo.MMSEPICDetector("bit", "app", 1, "qam", 2)


def order_of(interleaver, n):
    """The permutation in eager mode; under XLA, Sionna 1 draws another from the same seed."""
    return to_numpy(interleaver(tensor(np.arange(n)))).astype(int)


def make_link(encoder, k, interleaver=None, across=False, padding=0, batch=8, no=0.8, fixed=False):
    """Two QPSK streams over 2×2 fading that changes with every vector, unless `fixed`."""
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(batch, k) if across else (batch, 2, k))
    words = encoder(tensor(bits))
    words = to_numpy(words if interleaver is None else interleaver(words))
    words = np.concatenate([words, np.ones((*words.shape[:-1], padding))], axis=-1)
    x = to_numpy(Mapper("qam", 2)(tensor(words)))
    x = x.reshape(batch, -1, 2) if across else x.swapaxes(1, 2)
    h = gaussian(rng, batch, 1 if fixed else x.shape[1], 2, 2)
    y = (h @ x[..., None])[..., 0] + np.sqrt(no) * gaussian(rng, *x.shape)
    return SimpleNamespace(bits=bits, inputs=(y, h, no * np.eye(2) * np.ones_like(h)))


def written_out(detect, decode, interleaver, num_iter, across=False, posterior=False):
    """The outputs of a plain loop over `detect(prior)` and `decode(llr)`, for 8 frames."""
    prior, outputs = 0.0, []
    for _ in range(num_iter):
        llr = detect(prior)
        shape = llr.shape
        llr = llr.reshape(8, -1) if across else llr.swapaxes(1, 2).reshape(8, 2, -1)
        llr = to_numpy(Deinterleaver(interleaver)(tensor(llr)))
        info, extrinsic = map(to_numpy, decode(llr))
        outputs.append(info)
        prior = to_numpy(interleaver(tensor(np.clip(extrinsic + posterior * llr, -20, 20))))
        prior = prior.reshape(shape) if across else prior.reshape(8, 2, -1, 2).swapaxes(1, 2)
    return outputs


def with_prior(detector, link, subtract=False):
    def detect(prior):
        prior = np.broadcast_to(prior, (*link.inputs[0].shape, 2)).copy()
        return runner(detector)(*link.inputs, prior) - subtract * prior

    return detect


def errors(llr, link):
    return np.sum((to_numpy(llr) > 0) != link.bits)


def block_errors(llr, link):
    return np.sum(np.any((to_numpy(llr) > 0) != link.bits, axis=-1))


class Fixed:
    """A detector of one BPSK stream whose LLRs are the real part of `y`, whatever the prior."""

    num_bits_per_symbol = 1

    def __call__(self, y, h, s, prior):
        self.prior = prior
        return backend.split(y)[0][..., None]


def decode_in_passes(decoder, llr, num_iter, **options):
    """The output for LLRs [B,n] that never change, and the last prior [B,n]."""
    receiver = IterativeReceiver(Fixed(), decoder, None, num_iter, **options)
    output = receiver(llr[..., None], np.eye(1), np.eye(1))
    return to_numpy(output)[:, 0], to_numpy(receiver.detector.prior)[..., 0, 0]


def reloaded(receiver, inputs, folder):
    """A model around `receiver`, after a trip through a .keras file."""
    symbolic = [keras.Input(tuple(x.shape[1:]), dtype=backend.dtype_of(x)) for x in inputs]
    keras.Model(symbolic, receiver(*symbolic)).save(folder / "model.keras")
    return keras.saving.load_model(folder / "model.keras")
