"""What the built-in links share: their settings, the code and the receiver."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sionna.phy.channel import AWGN
from sionna.phy.fec.conv import ConvEncoder, ViterbiDecoder
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper

from ... import backend
from ...backend import Tensor
from ...layers import checks
from ..sweeps.batches import Receiver
from ..sweeps.counts import Counts, count

MODULATIONS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
CODES = ("none", "conv", "ldpc")
CHANNELS = ("rayleigh", "umi", *(f"{kind}-{x}" for kind in ("tdl", "cdl") for x in "abcde"))
CSI = ("perfect", "ls", "lmmse")
# Sionna's codes loop over steps, which is slow in TensorFlow's eager mode.
_PLAIN_MODE = "eager" if backend.TORCH else "graph"

Detect = Callable[..., Tensor]


@dataclasses.dataclass(frozen=True)
class LinkSettings:
    """A built-in link. The flags of the commands have the same names."""

    channel: str = "rayleigh"
    streams: int = 4
    antennas: int = 4
    modulation: str = "16qam"
    code: str = "none"
    rate: float = 1.0
    correlation: float = 0.0
    evm: float = 0.0
    csi: str = "perfect"
    ebno: bool = False
    batch_size: int = 1

    def __post_init__(self) -> None:
        checks.option("channel", self.channel, CHANNELS)
        checks.count("streams", self.streams, checks.MAX_STREAMS)
        checks.count("antennas", self.antennas, 256)
        checks.option("modulation", self.modulation, MODULATIONS)
        checks.option("code", self.code, CODES)
        checks.number("correlation", self.correlation, 0, 0.999)
        checks.number("evm (0.125 is 12.5%)", self.evm, 0, 1)
        checks.option("csi", self.csi, CSI)
        checks.count("batch_size", self.batch_size, 2**20)
        if self.code == "ldpc":
            checks.number("rate (for code 'ldpc')", self.rate, 0.2, 0.92)
        elif self.rate not in ((1 / 2, 1 / 3) if self.code == "conv" else (1,)):
            allowed = "1/2 or 1/3" if self.code == "conv" else "1"
            raise ValueError(f"rate must be {allowed} for code {self.code!r}, got {self.rate:g}")
        if self.channel == "rayleigh" and self.csi != "perfect":
            raise ValueError(f"csi must be 'perfect' for channel 'rayleigh', got {self.csi!r}")
        if self.correlation and self.channel.startswith(("umi", "cdl")):
            raise ValueError(
                f"correlation must be 0 for channel {self.channel!r}, whose arrays set it, "
                f"got {self.correlation}"
            )

    @property
    def num_bits(self) -> int:
        """Bits per symbol."""
        return MODULATIONS[self.modulation]

    @property
    def x_label(self) -> str:
        """What a point of the link means."""
        return "Eb/N0 [dB]" if self.ebno else "SNR [dB]"

    def describe(self) -> str:
        """One line for titles."""
        channel = {"rayleigh": "Rayleigh", "umi": "UMi"}.get(self.channel, self.channel.upper())
        modulation = self.modulation.replace("qam", "-qam").upper()
        code = {"conv": "convolutional code", "ldpc": "LDPC"}.get(self.code)
        parts = [f"{self.streams}×{self.antennas} {modulation}", channel]
        parts.append(f"rate-{self.rate:.2g} {code}" if code else "uncoded")
        parts += [f"correlation {self.correlation:g}"] if self.correlation else []
        parts += [f"{100 * self.evm:g}% EVM"] if self.evm else []
        parts += [f"{self.csi.upper()} channel estimate"] if self.csi != "perfect" else []
        return ", ".join(parts)


class Draw(NamedTuple):
    """One batch: what a detector is given, the data bits and the bits that were mapped."""

    inputs: tuple[Tensor, ...]
    bits: Tensor
    sent: Tensor


class Link:
    """Sionna's source, code and mapper, for `blocks` codewords of `length` bits per trial.

    Subclasses add the channel. `vectors` is how many a detector sees in one batch.
    """

    def __init__(self, settings: LinkSettings, blocks: int, length: int, vectors: int) -> None:
        self.settings, self.vectors = settings, settings.batch_size * vectors
        self._source, self._awgn = BinarySource(), AWGN()
        self._mapper = Mapper("qam", settings.num_bits)
        data, encode, self._decode = _code(settings, length)
        self._loops = settings.code == "conv"
        self._encode = backend.compiled(encode, _PLAIN_MODE, True) if self._loops else encode
        self._shape = [settings.batch_size, blocks, data]

    def __call__(self, x: float, rng: np.random.Generator | None = None) -> Draw:
        """A batch at an SNR or Eb/N0 of `x` dB, from Sionna's generator."""
        bits = self._source(self._shape)
        sent = self._encode(bits)
        per_symbol = self.settings.num_bits * self.settings.rate
        power = self._overhead() / per_symbol if self.settings.ebno else self.settings.streams
        no = backend.follow(backend.convert(power / 10 ** (x / 10), backend.dtype_of(bits)), bits)
        return Draw(self._transmit(self._mapper(sent), no), bits, sent)

    def connect(self, detector: Detect) -> Detect:
        """Make a detector of `(y, h, s)` a function from `draw.inputs` to LLRs of `draw.sent`."""
        raise NotImplementedError

    def decoder(self, mode: str | None) -> Detect:
        """The function from LLRs to data bits, under XLA where that pays and `mode` allows."""
        xla = self.settings.code == "ldpc" and mode in (None, "xla") and not backend.TORCH
        return backend.compiled(self._decode, "xla" if xla else _PLAIN_MODE, self._loops)

    def receiver(self, detect: Detect, decode: Detect) -> Receiver:
        """Decode and count the output of `connect`. Bit information is the detector's."""

        def receive(x: float, draw: Draw) -> Counts:
            llr = detect(*draw.inputs)
            if self.settings.code == "none":
                return count(draw.bits, llr=llr)
            return count(draw.bits, decode(llr), llr=llr, llr_bits=draw.sent)

        return receive

    def _distorted(self, x: Tensor) -> Tensor:
        """`x` with the transmitter's distortion, of which the receiver is not told."""
        return self._awgn(x, self.settings.evm**2) if self.settings.evm else x

    def _overhead(self) -> float:
        """Symbols sent per data symbol."""
        return 1.0

    def _transmit(self, x: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        raise NotImplementedError


def _code(settings: LinkSettings, length: int) -> tuple[int, Detect, Detect]:
    """The number of data bits in a codeword, the encoder and the decoder."""
    if settings.code == "none":
        return length, lambda bits: bits, lambda llr: llr
    if settings.code == "ldpc":
        data = round(settings.rate * length)
        encoder = LDPC5GEncoder(data, length, num_bits_per_symbol=settings.num_bits)
        decoder = LDPC5GDecoder(encoder)
        return data, encoder, lambda llr: decoder(llr)
    encoder = ConvEncoder(rate=settings.rate, constraint_length=3, terminate=True)
    viterbi, interleaver = ViterbiDecoder(encoder=encoder), RandomInterleaver(seed=1)
    return (
        round(settings.rate * length) - 2,
        lambda bits: interleaver(encoder(bits)),
        lambda llr: viterbi(interleaver(llr, inverse=True)),
    )
