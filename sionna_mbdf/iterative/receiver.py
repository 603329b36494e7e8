"""Iterative detection and decoding."""

from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..core import lanes
from ..layers import checks
from ..layers.base import Layer, is_symbolic, register
from . import decoders, detectors, saved_blocks
from .interleavers import Interleaving

MAX_ITERATIONS = 1000

_PARTS = ("detector", "decoder", "interleaver")


@register
class IterativeReceiver(Layer):
    r"""A detector and a decoder that exchange extrinsic information.

    The transmitter encodes, interleaves, appends any padding and maps. Each iteration detects
    with the decoder's last extrinsic LLRs as the prior, deinterleaves and decodes. The layer is
    differentiable if the decoder has soft output, and the detector's weights are its own.

    Parameters
    ----------
    detector
        Any detector with soft bit output and a `prior` argument: those of this package, Sionna's
        `MMSEPICDetector` and `MaximumLikelihoodDetector`, their OFDM forms, or a layer of yours.
    decoder
        A `SISOConvDecoder`, or Sionna's `LDPC5GDecoder`, whose messages are kept from one
        iteration to the next. Sionna's `ViterbiDecoder` and `BCJRDecoder` serve a single pass.
        The decoder's `hard_out` decides between bits and LLRs.
    interleaver : optional
        The transmitter's `RandomInterleaver`, `RowColumnInterleaver` or `Turbo3GPPInterleaver`,
        or the permutation p with which it sends `c[..., p]`. Sionna 1's `RandomInterleaver`
        permutes differently under XLA: compile both ends of the link or neither, or give p.
    num_iter : int, optional
        Passes through detector and decoder: by default 5, or 1 if either cannot iterate.
    codewords : "per_stream" or "across_streams"
        One codeword [...,K,n] on each stream, or one codeword [...,n] whose symbols are dealt
        to the streams in turn.
    num_padding_bits : int
        Bits of any value after each interleaved codeword, which fill up its symbols.
    return_all : bool
        Return a list with the output of every iteration.
    feedback : "extrinsic" or "posterior"
        Which of the decoder's LLRs become the prior. MMSE-PIC often does better with the latter.
    prior_clip : float
        Bound on the magnitude of the prior.
    num_bits_per_symbol, detector_is_extrinsic : optional
        For a detector of your own. By default its output is taken to be extrinsic.
    precision : None, "single" or "double"
        That of all three parts, which must agree; `None` takes the decoder's.

    Input
    -----
    The detector's inputs without the prior, one by one or in a list, for the T vectors that
    carry a codeword:

    y [...,T,M], h [...,T,M,K], s [...,T,M,M]
        As far as the detector broadcasts, so do these.
    y [...,P+T,M], pilots [...,P,K]
        For an adaptive detector.
    y, h_hat, err_var, no
        For an OFDM detector. Then `...` is [batch_size,num_tx] and K is `num_streams_per_tx`.

    Output
    ------
    [...,K,k] for "per_stream" and [...,k] for "across_streams", float
        LLRs of the information bits, or hard bits.

    Examples
    --------
    >>> from sionna.phy.fec.conv import ConvEncoder
    >>> from sionna.phy.mapping import Mapper
    >>> from sionna_mbdf import MBDFDetector, SISOConvDecoder
    >>> encoder = ConvEncoder(gen_poly=("111", "101"), terminate=True)
    >>> x = np.array(Mapper("qam", 2)(encoder(np.array([[1.0, 0, 1], [0, 1, 1]]))))
    >>> h = np.array([[1, 0.5], [0.5, 1]])
    >>> detector = MBDFDetector("bit", "app", 2, "qam", 2)
    >>> receiver = IterativeReceiver(detector, SISOConvDecoder(encoder, hard_out=True), num_iter=2)
    >>> np.array(receiver((h @ x).T, h, 0.1 * np.eye(2))).tolist()
    [[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]]
    """

    _real_inputs = ("err_var", "no")

    def __init__(
        self,
        detector: Any,
        decoder: Any,
        interleaver: Any = None,
        num_iter: int | None = None,
        *,
        codewords: str = "per_stream",
        num_padding_bits: int = 0,
        return_all: bool = False,
        feedback: str = "extrinsic",
        prior_clip: float = 20.0,
        num_bits_per_symbol: int | None = None,
        detector_is_extrinsic: bool | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        detecting = detectors.adapt(detector, num_bits_per_symbol, detector_is_extrinsic)
        decoding = decoders.adapt(decoder)
        permute = Interleaving(interleaver)
        super().__init__(decoder.precision if precision is None else precision, **kwargs)
        for name, part in zip(_PARTS, (detector, decoder, interleaver), strict=True):
            if getattr(part, "precision", self.precision) != self.precision:
                raise ValueError(
                    f"{name} must have precision={self.precision!r}, got {part.precision!r}"
                )
        # Keras sees its own layers only: it would wrap Sionna 2's blocks and write them to files.
        self._detecting, self._decoding, self._permute = detecting, decoding, permute
        self._detector = detector if isinstance(detector, keras.layers.Layer) else None
        if not kwargs.get("trainable", True):
            self.trainable = False  # again, so that it reaches the detector

        why = "" if detecting.takes_prior else f"{type(detector).__name__} takes no prior"
        if why and type(detector).__module__.startswith("sionna_mbdf.ofdm"):
            why += " on a resource grid; use ofdm.MBDFDetectorWithPrior"
        if not decoding.iterates:
            why = f"{type(decoder).__name__} returns no coded bits"
        num_iter = (1 if why else 5) if num_iter is None else num_iter
        self.num_iter = checks.count("num_iter", num_iter, 1 if why else MAX_ITERATIONS, why=why)
        self.codewords = checks.option("codewords", codewords, ("per_stream", "across_streams"))
        self.num_padding_bits = checks.count("num_padding_bits", num_padding_bits, least=0)
        self.return_all = checks.flag("return_all", return_all)
        self.feedback = checks.option("feedback", feedback, ("extrinsic", "posterior"))
        self.prior_clip = checks.number("prior_clip", prior_clip, 0, above=True)
        if (
            decoding.length is not None
            and (decoding.length + num_padding_bits) % detecting.num_bits
        ):
            raise ValueError(
                f"the decoder's n={decoding.length} plus num_padding_bits={num_padding_bits} must "
                f"fill whole symbols of {detecting.num_bits} bits"
            )
        self._config.add(
            num_iter=self.num_iter,
            codewords=codewords,
            num_padding_bits=self.num_padding_bits,
            return_all=self.return_all,
            feedback=feedback,
            prior_clip=self.prior_clip,
            num_bits_per_symbol=detecting.num_bits,
            detector_is_extrinsic=detecting.extrinsic,
        )

    @property
    def detector(self) -> Any:
        """The detector, as it was given."""
        return self._detecting.detector

    @property
    def decoder(self) -> Any:
        """The decoder, as it was given."""
        return self._decoding.decoder

    @property
    def interleaver(self) -> Any:
        """The interleaver, or `None`."""
        return self._permute.interleaver

    @backend.unconverted
    def __call__(self, *inputs: Any, training: bool | None = None, **named: Any) -> Any:
        names = self._detecting.names
        given = list(
            inputs[0] if len(inputs) == 1 and isinstance(inputs[0], list | tuple) else inputs
        )
        if sorted(named) != sorted(names[len(given) :]) or len(given) > len(names):
            raise TypeError(
                f"the inputs must be ({', '.join(names)}), as for the detector without its prior, "
                f"got {len(given)} by position and {list(named)} by name"
            )
        given += [named[name] for name in names[len(given) :]]
        pairs = zip(names, given, strict=True)
        return super().__call__([x if is_symbolic(x) else self._cast(k, x) for k, x in pairs])

    def _check(self, inputs: Sequence[Any]) -> None:
        self._detecting.check(inputs)
        self._output_shape(self._detecting.shape(inputs))

    def _words_shape(self, shape: Sequence[Any]) -> tuple[Any, ...]:
        """From [...,T,K,m], the shape of the padded codewords."""
        *batch, slots, streams, bits = shape
        if self.codewords == "per_stream":
            return (*batch, streams, slots * bits)
        return (*batch, slots * streams * bits)

    def _output_shape(self, shape: Sequence[Any]) -> tuple[Any, ...]:
        *words, size = self._words_shape(shape)
        name = (
            f"the codeword length ({size} bits in {shape[-3]} vectors with "
            f"codewords={self.codewords!r}, less num_padding_bits={self.num_padding_bits})"
        )
        self._permute.check(size - self.num_padding_bits, name)
        return (*words, self._decoding.num_info_bits(size - self.num_padding_bits, name))

    def _to_decoder(self, llr: Tensor, shape: Sequence[Any]) -> Tensor:
        words = self._words_shape(shape)
        llr = ops.swapaxes(llr, -3, -2) if self.codewords == "per_stream" else llr
        return ops.reshape(llr, words)[..., : words[-1] - self.num_padding_bits]

    def _to_detector(self, llr: Tensor, shape: Sequence[Any]) -> Tensor:
        llr = ops.pad(llr, [(0, 0)] * (len(llr.shape) - 1) + [(0, self.num_padding_bits)])
        if self.codewords == "across_streams":
            return ops.reshape(llr, shape)
        *batch, slots, streams, bits = shape
        return ops.swapaxes(ops.reshape(llr, (*batch, streams, slots, bits)), -3, -2)

    def _step(self, first: Tensor, state: Sequence[Tensor], inputs: Sequence[Tensor]) -> Any:
        """One iteration: its output, then the next prior and the decoder's state."""
        shape, static = (self._detecting.shape(inputs, dynamic) for dynamic in (True, False))
        prior, *memory = state
        uses_prior = self.num_iter > 1 or self._detecting.needs_prior
        llr = self._detecting(inputs, prior if uses_prior else None)
        llr = self._permute(self._to_decoder(llr, shape), undo=True)
        info, learnt, memory = self._decoding.step(llr, memory, first)
        learnt = learnt + llr if self.feedback == "posterior" else learnt
        learnt = self._permute(ops.clip(learnt, -self.prior_clip, self.prior_clip), undo=False)
        prior = backend.with_shape(self._to_detector(learnt, shape), static)
        return [backend.with_shape(info, self._output_shape(static)), prior, *memory]

    def _iterate(self, inputs: Sequence[Tensor]) -> Tensor:
        """The outputs of all iterations, along a new first axis."""
        shape, static = (self._detecting.shape(inputs, dynamic) for dynamic in (True, False))
        nothing = backend.with_shape(ops.zeros(shape, self._rdtype), static)
        state = [nothing, *self._decoding.start(self._to_decoder(nothing, shape))]
        firsts = lanes.constant(np.arange(self.num_iter) == 0, nothing, 0, "bool")
        # A recomputed loop would hide from the gradient whatever else its parts read.
        if self.num_iter == 1 or not (self._detecting.closed and self._decoding.closed):
            outputs = []
            for i in range(self.num_iter):
                output, *state = self._step(firsts[i], state, inputs)
                outputs.append(output)
            return ops.stack(outputs)
        if not backend.under_xla():
            return backend.scan_recomputed(self._step, state, firsts, inputs, self._rdtype)
        weights = self.weights

        def step(first: Tensor, old: Sequence[Tensor], shared: Sequence[Tensor]) -> Any:
            with keras.StatelessScope(list(zip(weights, shared[len(inputs) :], strict=True))):
                return self._step(first, old, shared[: len(inputs)])

        values = [backend.convert(w, w.dtype) for w in weights]
        return backend.scan_recomputed(step, state, firsts, [*inputs, *values], self._rdtype)

    def call(self, inputs: Sequence[Tensor]) -> Any:
        """Detect and decode; the class docstring gives the shapes."""
        with backend.scope(inputs[0]):
            outputs = self._iterate([backend.follow(x, inputs[0]) for x in inputs])
            return [outputs[i] for i in range(self.num_iter)] if self.return_all else outputs[-1]

    def compute_output_spec(self, inputs: Sequence[Any]) -> Any:
        """The shape and dtype of the output, for functional models."""
        shape = self._output_shape(self._detecting.shape(inputs))
        specs = [keras.KerasTensor(shape, self._rdtype) for _ in range(self.num_iter)]
        return specs if self.return_all else specs[-1]

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with its detector, decoder and interleaver."""
        parts = {name: saved_blocks.serialize(getattr(self, name)) for name in _PARTS}
        return super().get_config() | parts

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """Undo `get_config`."""
        return cls(**(config | {name: saved_blocks.deserialize(config[name]) for name in _PARTS}))
