"""Packets with pilots over block fading or Jakes fading, for receivers that learn by RLS."""

import dataclasses
from typing import Any

import numpy as np
from scipy import linalg, special
from sionna.phy.fec.conv import ConvEncoder
from sionna.phy.mapping import BinarySource, Mapper

from ... import backend
from ...fec.bcjr import SISOConvDecoder
from ...iterative.interleavers import Interleaving
from ...iterative.receiver import IterativeReceiver
from ..links.base import Draw
from ..sweeps.batches import Link, Receiver
from ..sweeps.counts import Counts, count
from . import contenders as use
from .contenders import Contender
from .experiment import Experiment, Plan, per_antenna

_ITERATIONS = 5  # between the detector and the decoder
_MEMORY = 2  # of the convolutional code, and so the number of its tail bits


def _gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def fading_basis(doppler: float, slots: int) -> np.ndarray:
    """B [slots,n] such that B·w, for white w, has Jakes's autocorrelation J₀(2π·doppler·lag).

    Sionna has this spectrum only inside its multipath models.
    """
    correlation = linalg.toeplitz(special.j0(2 * np.pi * doppler * np.arange(slots)))
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-10 * values[-1]
    return (vectors * np.copysign(1, vectors[0]))[:, kept] * np.sqrt(values[kept])


@dataclasses.dataclass(frozen=True)
class Tracking(Experiment):
    """Uncoded packets. `doppler` is in cycles per slot; zero is block fading."""

    doppler: float = 0.0

    def _code(self, length: int) -> tuple[int, float, Any]:
        """The data bits in `length` sent ones, the nominal rate, and the encoder."""
        return length, 1.0, lambda bits: bits

    def link(self, plan: Plan) -> Link:
        """Draws of `(y, pilots)` and of bits [packets,K,n]: each stream is a block."""
        source, mapper, size = BinarySource(), Mapper("qam", self.num_bits), self.streams
        data, rate, encode = self._code(plan.data_slots * self.num_bits)
        basis = fading_basis(self.doppler, plan.pilot_slots + plan.data_slots)

        def draw(snr_db: float, rng: np.random.Generator) -> Draw:
            bits = source([plan.trials, size, data])
            sent = encode(bits)
            pilots = mapper(source([plan.trials, size, plan.pilot_slots * self.num_bits]))
            x = np.concatenate([backend.to_numpy(z) for z in (pilots, mapper(sent))], axis=2)
            weights = _gaussian(rng, plan.trials, size, size, basis.shape[1])
            y = np.einsum("pmkn,tn,pkt->ptm", weights, basis, x, optimize=True)
            no = size / 10 ** (per_antenna(snr_db, self.num_bits, rate) / 10)
            arrays = (
                y + np.sqrt(no) * _gaussian(rng, *y.shape),
                x.swapaxes(1, 2)[:, : plan.pilot_slots],
            )
            inputs = (backend.convert(z, backend.dtype_of(pilots)) for z in arrays)
            return Draw(tuple(backend.follow(z, bits) for z in inputs), bits, sent)

        return draw

    def receiver(self, contender: Contender, plan: Plan) -> Receiver:
        """Train on the pilots, go on from the decisions, and count."""
        layer = contender.tracking(self.streams, self.num_bits, True)
        detect = contender.compiled(layer, plan.mode)

        def receive(snr_db: float, draw: Draw) -> Counts:
            bits = backend.to_numpy(detect(*draw.inputs)).swapaxes(1, 2)
            return count(draw.bits, bits.reshape(tuple(draw.bits.shape)))

        return receive


def paper_encoder() -> ConvEncoder:
    """The non-recursive code of rate 1/2 with generators 7 and 5 in octal."""
    return ConvEncoder(gen_poly=("111", "101"), terminate=True)


def _permutation(length: int) -> np.ndarray:
    """Sionna's `RandomInterleaver` would permute differently in the receivers that use XLA."""
    return np.random.default_rng(1).permutation(length)


class Coded(Tracking):
    """One interleaved codeword per stream. RLS starts again in every iteration."""

    def _code(self, length: int) -> tuple[int, float, Any]:
        encoder, interleave = paper_encoder(), Interleaving(_permutation(length))
        return length // 2 - _MEMORY, 0.5, lambda bits: interleave(encoder(bits), undo=False)

    def receiver(self, contender: Contender, plan: Plan) -> Receiver:
        """Count after the first and the last iteration."""
        receiver = IterativeReceiver(
            contender.tracking(self.streams, self.num_bits, False),
            SISOConvDecoder(paper_encoder(), hard_out=True),
            _permutation(plan.data_slots * self.num_bits),
            _ITERATIONS,
            return_all=True,
            feedback=contender.feedback,
        )
        decode = contender.compiled(receiver, plan.mode)

        def receive(snr_db: float, draw: Draw) -> dict[str, Counts]:
            by_pass = decode(*draw.inputs)
            return {f"pass {i}": count(draw.bits, by_pass[i - 1]) for i in (1, _ITERATIONS)}

        return receive


_UNCODED = {
    "ML": use.SPHERE,
    "Default": use.DEFAULT,
    "Published": use.PUBLISHED,
    "Best reading, β=1": use.BEST,
    "Best reading, β=1, Table II": use.BEST._replace(rule="published"),
    "Repaired": use.REPAIRED,
    "Linear": use.LINEAR,
    "SIC": use.SIC,
    "PDA": use.PDA,
    "LR-SIC": use.LR_SIC,
    "QRD-M": use.QRD_M,
}
_BLOCK_FADING = _UNCODED | {"LR-Linear": use.LR_LINEAR}
_VARIANTS = {
    "Published, β=1": use.PUBLISHED.but(beta=1.0),
    "Published, 2 stages": use.PUBLISHED.but(num_stages=2),
    "Best reading, β=0.65": use.BEST_065,
    "Best reading, β=1, 2 stages": use.BEST.but(num_stages=2),
}
_ITERATING = {
    "Max-log MAP": use.SPHERE.but(llr_clip=8),
    "Default": use.DEFAULT,
    "List sphere, 8": use.LIST_SPHERE,
    "SIC": use.SIC.but(llr_clip=8),
    "SIC, hard cancellation": use.SIC.but(llr_clip=4, soft_cancellation=False),
    "PDA": use.PDA.but(llr_clip=4),
    **use.ITERATING,
} | {
    f"{name}, a-posteriori": use.ITERATING[name]._replace(feedback="posterior")
    for name in ("Published, L=4", "Best reading, one PIC branch")
}


def _full(first: int, last: int, data_slots: int = 450, trials: int = 256) -> Plan:
    return Plan(tuple(range(first, last + 1, 2)), trials, 100, 2000, "xla", data_slots, 50)


# Packets share a channel, so a short run learns more from many short ones than from a few long.
ADAPTIVE_QPSK = Tracking(
    "adaptive-qpsk",
    8,
    "qpsk",
    _BLOCK_FADING,
    quick=Plan((3, 5, 7, 9, 11), 200, mode="graph", data_slots=40, pilot_slots=50),
    full=_full(0, 16),
)

ADAPTIVE_16QAM = Tracking(
    "adaptive-16qam",
    8,
    "16qam",
    _BLOCK_FADING | _VARIANTS,
    quick=Plan((9, 11, 13, 15, 17, 19), 200, mode="graph", data_slots=40, pilot_slots=50),
    panels={
        "Against the baselines": list(_BLOCK_FADING),
        "Variants": ["ML", "Published", "Best reading, β=1", *_VARIANTS],
    },
    full=_full(4, 22),
)

JAKES = Tracking(
    "jakes",
    8,
    "16qam",
    _UNCODED,
    quick=Plan((11, 14, 17, 20, 23), 32, mode="graph", data_slots=450, pilot_slots=50),
    full=_full(4, 28),
    doppler=1e-4,
)

CODED = Coded(
    "coded",
    8,
    "16qam",
    _ITERATING,
    quick=Plan((6, 7, 8, 9, 10, 12, 14), 64, 2, 100, "xla", data_slots=48, pilot_slots=50),
    full=_full(6, 22, data_slots=1000, trials=64),
    panels={
        title: [f"{name}, pass {i}" for name in _ITERATING]
        for title, i in (("First pass", 1), (f"After {_ITERATIONS} passes", _ITERATIONS))
    },
    doppler=1e-4,
)
